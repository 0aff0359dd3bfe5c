"""Contact details anywhere in a cell. The patterns are for Arrow, which reads millions a second.

One match stops a run, so each pattern leaves out what only might be one: "2 mm ST depression" is no
street, and a drug's code 0002-1433-80 no phone number.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.rows.arrays import is_bytes, leaf_arrays, plain, plain_type
from kanon_pipeline.values.text import ids

Titles = Sequence[tuple[str, ...]]  # the words of a column's name, and of its label

COORDINATE = "a coordinate"
_PHONE = "a phone or social security number"

_STREETS = "street|avenue|road|boulevard|lane|ave|blvd"
# These are also ordinary words, so they count only where each word has a capital.
_OTHER_STREETS = "|".join(
    """St Rd Dr Ln Ct Pl Hwy Pkwy Alley Annex Approach Arcade Bay Bridge Brook Burg Bypass Byway
    Camp Causeway Circle Close Common Corner Court Cove Crescent Crossing Crossroad Dale Dam Divide
    Drive Esplanade Estate Extension Ferry Flat Ford Forge Fork Fort Frontage Garden Gardens Gate
    Gateway Glen Green Grove Harbor Haven Heights Highlands Highway Hill Hollow Junction Key Knoll
    Landing Light Loaf Lock Lodge Loop Mall Manor Meadow Mews Mill Mission Neck Orchard Overpass
    Parade Park Parkway Passage Path Pathway Pike Place Plaza Port Promenade Quay Ramp Ranch Rapid
    Rest Ridge Route Row Rue Run Skyway Spur Square Station Stravenue Terrace Throughway Tower Trace
    Track Trafficway Trail Trailer Tunnel Turnpike Underpass Union Vale Viaduct View Village Ville
    Vista Walk Wall Way Well Wynd""".split()
)
_START, _END = r"(?:^|[^\w.+-])", r"(?:$|[^\w-])"
_HOUSE, _ORDINAL = rf"{_START}\d{{1,5}}[A-Za-z]?", r"\d+(?:st|nd|rd|th)"
_FORMS = {
    "an e-mail address": [r"\w@[\w-]+(?:\.[\w-]+)*\.[A-Za-z]{2,}"],
    _PHONE: [
        rf"{_START}(?:\+?1[ .-]?)?(?:\(\d{{3}}\) ?|\d{{3}}[ .-])\d{{3}}[.-]\d{{4}}{_END}",
        rf"{_START}\(?[2-9]\d\d\)? \d{{3}} \d{{4}}{_END}",
        rf"{_START}\d{{3}}-\d\d-\d{{4}}{_END}",
        rf"{_START}\+[1-9](?:[ ()-]{{0,2}}\d){{8,14}}{_END}",
        rf"{_START}0[1-9]\d{{1,3}}[ /-]\d{{3,4}} ?\d{{3,4}}{_END}",
        rf"{_START}0[1-9](?: \d\d){{4}}{_END}",
        r"(?i:\b(?:tel|phone|mobile|cell|call|fax|ssn)\b)\D{0,24}\d{3}(?:[ .-]\d{4}|\d{6})",
    ],
    "a street address": [
        rf"{_HOUSE},? (?:[A-Za-z][\pL'.-]* |{_ORDINAL} ){{1,3}}(?i:{_STREETS})\b",
        rf"{_HOUSE} (?:[NSEW]\.? )?(?:\p{{Lu}}[\pL']*\p{{Ll}} |{_ORDINAL} ){{1,3}}"
        rf"(?:{_OTHER_STREETS})(?:$|[.,;]| (?:Apt|Suite|Unit|road|#))",
        r"^\d{1,5} (?:[NSEW] )?(?:[A-Z]{3,} ){1,3}(?:ST|RD|DR|LN|CT|WAY|DRIVE|COURT)(?:$|,| APT)",
        r"(?i:\pL(?:stra(?:ß|ss)e|str\.|gasse|straat|laan) \d|\b\d+,? rue \pL|\bp\.? ?o\.? box \d)",
    ],
    COORDINATE: [r"\b\d\d?\.\d{4,}°?[NS]?, ?-?\d{1,3}\.\d{4,}|POINT ?\(-?\d+\.\d{4}"],
}
_PATTERNS = {what: "|".join(forms) for what, forms in _FORMS.items()}
_IN_EVERY_FORM = r"@|\D\d{3}|\d\W|\W\d|\d[A-Za-z]\W"
_NAMED_NUMBERS = {"phone", "telephone", "telefon", "telefono", "tel", "mobile", "fax", "ssn"}
_BARE_NUMBER = r"^[\s(+]*(?:\d[ ().-]*){7,15}$"
_AXES = {"lat", "latitude", "lon", "lng", "longitude"}
_EXACT_DEGREES = r"^\s*[-+]?(1[0-8]|\d)?\d[.,]\d{3}\d*[1-9]"  # a thousandth is 111 m


def may_be_in(kind: pa.DataType, titles: Titles) -> bool:
    """Whether `count` could find any in a column of this type, which may be nested."""
    kinds = (plain_type(leaf.type) for leaf in leaf_arrays(pa.nulls(0, kind)))
    return any(map(is_bytes, kinds)) or _is_named_for_numbers(titles)


def _is_named_for_numbers(titles: Titles) -> bool:
    return any(_NAMED_NUMBERS.intersection(title) for title in titles)


def count(cells: pa.Array, titles: Titles) -> dict[str, int]:
    """By kind, the flat cells that hold one. Bare digits count where the column's name says so."""
    patterns = _PATTERNS if is_bytes(plain_type(cells.type)) else {}
    quick = _IN_EVERY_FORM
    if _is_named_for_numbers(titles):
        patterns = patterns | {_PHONE: f"{_PATTERNS[_PHONE]}|{_BARE_NUMBER}"}
        quick += r"|\d{3}"
    if not patterns:
        return {}
    coded = cells if pa.types.is_dictionary(cells.type) else plain(cells).dictionary_encode()
    values = plain(coded.dictionary)
    values = values if is_bytes(values.type) else ids.as_text(values)
    rows = np.bincount(np.asarray(coded.indices.drop_null()), minlength=len(values))
    if values.type == pa.large_binary():
        values = pa.array(
            [(value or b"").decode(errors="replace") for value in values.to_pylist()], pa.string()
        )
    for sieve in (quick, "|".join(patterns.values())):  # the second is slow to compile
        matches = pc.match_substring_regex(values, sieve).fill_null(False)
        if not matches.true_count:
            return {}
        values, rows = values.filter(matches), rows[np.asarray(matches)]
    return {
        what: int(rows[np.asarray(pc.match_substring_regex(values, pattern))].sum())
        for what, pattern in patterns.items()
    }


def is_a_coordinate(titles: Titles) -> bool:
    return any(_AXES.intersection(title) or title == ("long",) for title in titles)


def exact_coordinates(cells: pa.Array) -> int:
    """How many of a coordinate's cells are finer than about 100 m."""
    cells = plain(cells)
    if pa.types.is_floating(cells.type):  # or 0.1 + 0.2 would have sixteen decimals
        thousandths = np.asarray(cells.cast(pa.float64()).fill_null(0)) * 1_000
        thousandths = thousandths[np.abs(thousandths) <= 180_000]
        return int(np.count_nonzero(np.abs(thousandths - thousandths.round()) > 0.02))
    return pc.match_substring_regex(ids.as_text(cells), _EXACT_DEGREES).true_count

"""Warnings, with columns and counts and never a value.

Each is harmless, or is a limit of the promise that the report's first page states. Whatever else
could do harm is in `hazards/`.
"""

from collections.abc import Iterable, Iterator, Sequence

from kanon_pipeline.core.errors import counted, quoted
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.grouping.kept import Kept
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.column_kinds import PLAIN, RANGE
from kanon_pipeline.recognition.recognise import looks_like_identifier
from kanon_pipeline.recognition.suitability import suits_ranges
from kanon_pipeline.release.metrics import Metrics

_MANY_BLANKS = 0.2


def on_people(exposed: int, terms: Terms) -> Iterator[str]:
    people = f"{counted(exposed, 'person', 'people')} apart among fewer than {terms.k}"
    cure = "set `known_rows: all` (not in a series), or release one row for each person"
    if exposed and terms.entity_is_kept:
        yield (
            f"{terms.entity!r} ties each person's rows together. Where those differ in a QI or in "
            f"number, or came or left apart, what they show together tells {people}. Drop that "
            f"column, {cure}."
        )
    elif exposed:
        yield (
            f"Taken together, a person's rows tell {people}. A reader who knows several of them "
            f"can lay their classes over each other. To prevent that, {cure}."
        )


def on_kept(kept: Kept, keys: Sequence[str]) -> Iterator[str]:
    filled = {name: rows for name, rows in kept.filled.items() if name not in keys}
    unique = [n for n, rows in filled.items() if looks_like_identifier(kept.distinct[n], rows)]
    if unique:
        yield (
            f"{quoted(unique)}: a kept column that is unique in nearly every row identifies a "
            "person to anyone who knows the value, and links releases. Drop it, or make it a QI."
        )


def on_groups(encoding: Encoding) -> Iterator[str]:
    rows, spec = encoding.groups.rows, encoding.spec
    yield from spec.warnings
    suspects = [
        name
        for name, distinct in encoding.alphabets.items()
        if looks_like_identifier(distinct, rows) and encoding.terms.kind(name) is PLAIN
    ]
    if suspects:
        yield (
            f"{quoted(suspects)}: a different value in nearly every row looks like an identifier, "
            "and will be almost wholly suppressed. Drop it, or give it `bins` or `ranges`."
        )


def on_blanked_measures(encoding: Encoding, metrics: Metrics) -> Iterator[str]:
    if metrics.follows_others:  # it is too late to change its terms
        return
    lost = {
        name: cells / max(1, metrics.rows) for name, cells in metrics.values_lost_by_column.items()
    }
    names = could_be_ranges(encoding, [name for name in lost if lost[name] > _MANY_BLANKS])
    if names:
        shares = ", ".join(f"{lost[name]:.0%} of {name!r}" for name in names)
        yield (
            f"Blanks took {shares}. With `ranges` (--ranges), each class would show its least and "
            "greatest value there, and lose far less."
        )


def could_be_ranges(encoding: Encoding, names: Iterable[str]) -> list[str]:
    """Those that are measurements or dates, unless another option stands in the way."""
    terms = encoding.terms
    named, replaced = terms.demanded("qi"), {"bins", "hierarchies"}
    taken = {name for option in named.keys() - RANGE.handles - replaced for name in named[option]}
    taken |= {name for name, recoding in terms.recode.items() if not recoding.shift}
    return [n for n in names if n not in taken and suits_ranges(n, encoding.spec.values[n])]

"""Which files of a folder are the table: every row once, or a refusal that names the cause."""

import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.storage.location import Location, stamp_of

# What writers, file managers and editors are known to leave beside the data.
_LEFTOVER = re.compile(
    r"""
      _SUCCESS | _(common_)?metadata | _temporary | _(started|committed)_.* | _spark_metadata
    | _(task_)?tmp([._].*)? | _impala_insert_staging | _symlink_format_manifest | _DONE
    | \.(spark|hive)-staging.* | \.staging | \.part-.*\.inprogress\..* | .*_\$folder\$ | .*\.crc
    | \.DS_Store | \._.* | __MACOSX | Thumbs\.db | \.ipynb_checkpoints | \.git | lost\+found
    | \.Trash.* | \.snapshots? | \.nfs[0-9a-f]+ | \..*\.kanon | resolution_vectors\.parquet
    """,
    re.VERBOSE,
)
_UNFINISHED = (".tmp", ".part", ".bak", ".inprogress", "._copying_", "~")
_PARQUET = (".parquet", ".parq", ".pq")
_OTHER_TABLES = re.compile(
    r".*\.(csv|tsv|tab|orc|avro|jsonl|ndjson|feather|arrow|xlsx?|ods|sav|dta|sas7bdat|gz|zst|zip)"
)
_TEXT = re.compile(r".*\.(csv|tsv|tab)(\.(gz|zst|zip))?")
_NULL_PARTITIONS = ("_NULL_", "__HIVE_DEFAULT_PARTITION__")  # Snowflake's, and Hive's
_TABLE_FORMATS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
_INSTEAD = {
    "Delta Lake": "Give the folder that holds `_delta_log`",
    "Iceberg": "Give its current .metadata.json file, or iceberg://catalog/namespace.table",
    "Hudi": "Export the table to Parquet first",
}
_ICEBERG = re.compile(r"(.*/)?metadata/[^/]*\.metadata\.json(\.gz)?")


class Listing(NamedTuple):
    files: dict[str, str]  # each with its stamp; a single file is named ""
    skipped: list[str]
    is_text: bool = False


def shown(name: str) -> str:
    """A path for a message. A partition's value is a cell value, and is left out."""
    *folders, base = name.split("/")
    return "/".join([*(re.sub("=.*", "=…", folder) for folder in folders), base])


def list_data(location: Location) -> Listing:
    if location.kind() != "directory":
        if files := location.files():
            return Listing(files, [])
        raise InputError(f"There is no Parquet file in {location}. Check the path.")
    found = dict(_walk(Path(location.path), "", {}) if location.local else _stored(location))
    _refuse_table_formats(location, found)
    _refuse_unfinished_releases(location, found)
    plain = [name for name in sorted(found) if found[name]]
    data, is_text = [name for name in plain if _is_parquet(location, name)], False
    if not data:  # an empty file is what Spark writes for an empty partition
        data = [n for n in plain if _TEXT.fullmatch(n.lower()) and (location / n).size]
        is_text = True
    if not data:
        raise InputError(f"There is no Parquet file or CSV file in {location}. Check the path.")
    for name in filter(_is_hidden, data):
        raise InputError(
            f"{location} holds {shown(name)}, which is a table under a hidden name. It may be "
            "rows or a copy of them. Rename it without the leading _ or dot, or move it away."
        )
    files = {name: found[name] for name in data}
    for name in sorted(set(plain) - files.keys()):
        if (
            _OTHER_TABLES.fullmatch(name.lower())
            and not _is_hidden(name)
            and (location / name).size
        ):
            raise InputError(
                f"{location} holds {shown(name)} beside files of another format, and those rows "
                "would be left out. Convert it, or move it away."
            )
    skipped = {_base(name) for name in found.keys() - files.keys()}
    return Listing(files, sorted(skipped), is_text)


def _base(name: str) -> str:
    return re.sub("=.*", "=…", name.rpartition("/")[2])


def _is_leftover(part: str) -> bool:
    return part in _TABLE_FORMATS or bool(_LEFTOVER.fullmatch(part))


def _is_hidden(name: str) -> bool:
    """Whether readers such as Spark and pyarrow pass over this path."""
    *folders, base = name.split("/")
    named = [base, *(folder for folder in folders if "=" not in folder)]
    return any(part[0] in "._" and part not in _NULL_PARTITIONS for part in named)


def _stored(location: Location) -> Iterator[tuple[str, str]]:
    """Each object with its stamp, or the leftover that it lies in with none."""
    for name, stamp in location.files().items():
        parts = name.split("/")
        depth = next((i for i, part in enumerate(parts, 1) if _is_leftover(part)), None)
        yield (name, stamp) if depth is None else ("/".join(parts[:depth]), "")


def _walk(root: Path, folder: str, seen: dict[tuple[int, int], str]) -> Iterator[tuple[str, str]]:
    """The same on a disk, following links. `seen` has the name under which each inode was met."""
    try:
        parts = sorted(path.name for path in (root / folder).iterdir())
    except PermissionError:
        where = shown(folder) or root
        raise InputError(f"No permission to list {where}. Grant it, or move it away.") from None
    for part in parts:
        name = folder + part
        if _is_leftover(part) or (_is_hidden(name) and not os.access(root / name, os.R_OK)):
            yield name, ""
            continue
        status = _status(root, name)
        is_folder = stat.S_ISDIR(status.st_mode)
        if (
            is_folder
            or part.lower().endswith(_PARQUET)
            or _TEXT.fullmatch(part.lower())
            or "." not in part
        ):
            _refuse_twice(root, name + "/" * is_folder, status, seen)
        if is_folder:
            yield from _walk(root, f"{name}/", seen)
        else:
            yield name, stamp_of(status) if stat.S_ISREG(status.st_mode) else ""


def _status(root: Path, name: str) -> os.stat_result:
    try:
        return (root / name).stat()
    except OSError:
        if not (root / name).is_symlink():
            raise
        raise InputError(
            f"{shown(name + '/')[:-1]} in {root} is a link that leads nowhere, so rows may be "
            "missing. Mend or remove it."
        ) from None


def _refuse_twice(
    root: Path, name: str, status: os.stat_result, seen: dict[tuple[int, int], str]
) -> None:
    if status.st_ino and (first := seen.setdefault((status.st_dev, status.st_ino), name)) != name:
        raise InputError(
            f"{shown(first)} and {shown(name)} in {root} are one and the same, through a link, so "
            "its rows would count twice. Remove the link, or give one of the two as the input."
        )


def _is_parquet(location: Location, name: str) -> bool:
    if name.lower().endswith(_UNFINISHED) or _OTHER_TABLES.fullmatch(name.lower()):
        return False
    return name.lower().endswith(_PARQUET) or (location / name).head(4) == b"PAR1"


def _refuse_unfinished_releases(location: Location, found: Iterable[str]) -> None:
    """Of a release, only `data/` is read. It is whole only if its metrics are there."""
    for name in found:
        folder, _, base = name.rpartition("/")
        metrics = f"{folder}/metrics.json".lstrip("/")
        if base == "resolution_vectors.parquet" and metrics not in found:
            raise InputError(f"{location} holds a release that is not finished. Run its job again.")


def _refuse_table_formats(location: Location, found: Iterable[str]) -> None:
    for name in found:
        product = "Iceberg" if _ICEBERG.fullmatch(name) else _TABLE_FORMATS.get(_base(name))
        if product:
            raise _belongs_to(location, product)


def refuse_part_of_a_table(location: Location, folders: Iterable[Location]) -> None:
    """Look above the folders that hold the data, for the log of a table that they belong to."""
    above = set()
    for folder in folders if location.local else [location]:
        path = Path(folder.path).resolve() if location.local else Path(folder.path)
        above |= {path, *path.parents} - {Path()}
    for path in sorted(above):
        folder = Location(location.fs, str(path).rstrip("/"))
        with suppress(PermissionError):  # a bucket's policy may show only the input
            for mark, product in _TABLE_FORMATS.items():
                if (folder / mark).kind() == "directory":
                    raise _belongs_to(location, product)
            if path / "data" in above and any(
                _ICEBERG.fullmatch(f"metadata/{name}") for name in (folder / "metadata").files()
            ):
                raise _belongs_to(location, "Iceberg")


def _belongs_to(location: Location, product: str) -> InputError:
    return InputError(
        f"{shown(f'{location}/')[:-1]} belongs to a {product} table, whose files may hold deleted "
        f"rows. {_INSTEAD[product]}."
    )

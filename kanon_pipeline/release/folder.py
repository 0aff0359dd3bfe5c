"""The files of a release: writing them, and reading them back."""

import json
import re
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from kanon_pipeline.core.errors import InputError, KanonError, VerificationError, quoted
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.linked import only
from kanon_pipeline.policy.values import UNNAMED
from kanon_pipeline.release.annex import TOTALS_SCHEMA, Annex, Codebook, Total, as_table
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.source import FORMAT_VERSION, Source
from kanon_pipeline.sources.parquet_source import ParquetSource
from kanon_pipeline.storage.location import Location, sha256

DRAFTS = "drafts"  # beside a release that is being written
DATA, VECTORS, METRICS = "data", "resolution_vectors.parquet", "metrics.json"
CODEBOOK = "codebook.json"  # only with labels, bins or a hierarchy
TOTALS = "totals.parquet"  # only with `totals`
TABLES = "tables"  # has a folder for each linked table, laid out as a release is
PART = re.compile(r"data/part-\d+\.parquet")
_IN_A_TABLE = re.compile(rf"^{TABLES}/[^/]+/")
# What a file manager leaves in any folder that it shows, and how each of those files begins.
LITTER = {
    ".DS_Store": b"\0\0\0\1Bud1",
    "._.DS_Store": b"\0\5\x16\7",
    "Thumbs.db": b"\xd0\xcf\x11\xe0",
}
_TOO_SHORT_FOR_A_TABLE = 8  # bytes
_BATCH_ROWS = 2**16


@dataclass(frozen=True)
class Written:
    """A release as the verifier sees it."""

    data: Source
    vectors: Source
    metrics: Metrics
    files: dict[str, Location] = field(default_factory=dict)  # those to publish, by name
    opened: Terms | None = None  # its terms, with their files and mappings where they are now

    @property
    def terms(self) -> Terms:
        return self.opened or Terms.model_validate(self.metrics.policy)

    @property
    def codebook(self) -> Codebook | None:
        if CODEBOOK not in self.files:
            return None
        try:
            return Codebook.model_validate_json(self.files[CODEBOOK].read())
        except ValueError:
            raise VerificationError(f"{CODEBOOK} is damaged. Run the job again.") from None

    @property
    def totals(self) -> list[Total] | None:
        if TOTALS not in self.files:
            return None
        with suppress(pa.ArrowException):
            if (table := self._whole(TOTALS)).schema == TOTALS_SCHEMA:
                return [Total(**row) for row in table.to_pylist()]
        raise VerificationError(f"{TOTALS} is damaged. Run the job again.")

    @cached_property
    def annex(self) -> Annex:
        return Annex(self._whole(VECTORS), self.codebook, self.totals)

    def batches(self) -> Iterator[pa.Table]:
        """Its rows in their own types. There is at least one batch, which may be empty."""
        for name in filter(PART.fullmatch, self.files):
            with self.files[name].arrow() as stream:
                part = pq.ParquetFile(stream)
                groups = map(part.read_row_group, range(part.num_row_groups))
                for table in groups if part.num_row_groups else [part.schema_arrow.empty_table()]:
                    for start in range(0, max(1, len(table)), _BATCH_ROWS):
                        yield table[start : start + _BATCH_ROWS]

    def _whole(self, name: str) -> pa.Table:
        with self.files[name].arrow() as stream:
            return pq.ParquetFile(stream).read()


@dataclass(frozen=True)
class WrittenTables:
    """A whole release, with its tables as `Terms.layout` names them."""

    tables: dict[str, Written]
    metrics: Metrics

    @property
    def terms(self) -> Terms:
        return (
            Terms.model_validate(self.metrics.policy)
            if self.metrics.tables
            else only(self.tables).terms
        )

    @property
    def files(self) -> list[Location]:
        return [file for name in sorted(self.tables) for file in self.tables[name].files.values()]


def table_folder(release: Location, name: str) -> Location:
    return release / TABLES / name if name else release


def within_its_table(name: str) -> str:
    """A path below a release, as it would be if that had one table."""
    return _IN_A_TABLE.sub("", name)


def public_names(metrics: Metrics) -> list[str]:
    """For a message: the files that may be sent."""
    beside = [name for name in (CODEBOOK, TOTALS) if any(f.endswith(name) for f in metrics.files)]
    folder = f"{TABLES}/*/" if metrics.tables else ""
    return [folder + name for name in (f"{DATA}/", VECTORS, *beside)]


def private_name(metrics: Metrics) -> str:
    return f"each {METRICS}" if metrics.tables else METRICS


def begin_table(
    release: Location, name: str, annex: Annex
) -> Callable[[int, Iterator[pa.Table]], None]:
    """Write all but its rows. The function that it gives takes those, a part at a time."""
    (folder := table_folder(release, name)).make_folder()
    write_parquet(folder / VECTORS, [annex.vectors])
    if annex.codebook is not None:
        (folder / CODEBOOK).write(annex.codebook.model_dump_json(indent=2).encode() + b"\n")
    if annex.totals is not None:
        write_parquet(folder / TOTALS, [as_table(annex.totals)])
    return partial(write_part, release, name)


def write_part(release: Location, table: str, number: int, row_groups: Iterator[pa.Table]) -> None:
    """A part takes its name only once whole: a cluster may write the same one twice at once."""
    (release.parent / DRAFTS).make_folder()
    folder = table_folder(release, table)
    draft = release.parent / DRAFTS / f"part-{uuid.uuid4().hex}"
    write_parquet(draft, row_groups)
    (folder / DATA).make_folder()
    draft.move(folder / DATA / f"part-{number:05}.parquet")


def write_parquet(file: Location, row_groups: Iterable[pa.Table]) -> None:
    first = next(row_groups := iter(row_groups))
    with (
        file.arrow("wb") as stream,
        pq.ParquetWriter(stream, first.schema, use_compliant_nested_type=False) as writer,
    ):
        for table in chain([first], row_groups):
            writer.write_table(table)


def with_digests(metrics: Metrics, folder: Location) -> Metrics:
    """The metrics with the SHA-256 of each file to publish."""
    files = {name: sha256([folder / name]) for name in _to_publish(folder)}
    tables = {}
    for name, table in metrics.tables.items():
        start = f"{TABLES}/{name}/"
        its_files = {n.removeprefix(start): files[n] for n in files if n.startswith(start)}
        tables[name] = table.model_copy(update={"files": its_files})
    return metrics.model_copy(update={"files": files, "tables": tables})


def _to_publish(folder: Location) -> list[str]:
    return [name for name in release_files(folder)[0] if within_its_table(name) != METRICS]


def joint_digest(folder: Location) -> str:
    """One SHA-256 of the files to publish, joined in name order."""
    return sha256(folder / name for name in _to_publish(folder))


def write_metrics(folder: Location, metrics: Metrics) -> None:
    for name, table in metrics.tables.items():
        write_metrics(table_folder(folder, name), table)
    (folder / METRICS).write(json.dumps(metrics.model_dump(), indent=2).encode() + b"\n")


def is_release(folder: Location) -> bool:
    """Whether it is meant for one. It need not be whole."""
    return any((folder / name).kind() for name in (METRICS, VECTORS, TABLES))


def read_metrics(folder: Location) -> Metrics:
    if (folder / METRICS).kind() != "file":
        raise VerificationError(
            f"{folder} has no {METRICS}, so it is not a finished release. Run the job again. "
            "To check a table from another tool, give --k and --qi."
        )
    try:
        stored = json.loads((folder / METRICS).read())
        newer = stored["format_version"] > FORMAT_VERSION
        if not newer:
            metrics = Metrics.model_validate(stored)
            if Terms.model_validate(metrics.policy).tables.keys() != metrics.tables.keys():
                raise ValueError
            return metrics
    except (KeyError, TypeError, ValueError):
        raise VerificationError(f"{folder / METRICS} is damaged. Run the job again.") from None
    raise InputError(f"{folder} is in a newer release format. Upgrade kanon-pipeline.")


def standing(folder: Location) -> Metrics | None:
    """The metrics of the release that is in a folder now, if there is one."""
    with suppress(KanonError, FileNotFoundError):
        return read_metrics(folder)
    return None


def _is_litter(file: Location) -> bool:
    """Whether a file manager left it. Its content decides, as it may be a table of that name."""
    if file.name not in LITTER or file.kind() != "file":
        return False
    if file.size <= _TOO_SHORT_FOR_A_TABLE:
        return True
    is_workbook = b"W\0o\0r\0k\0b\0o\0o\0k\0" in (content := file.read())
    return content.startswith(LITTER[file.name]) and not is_workbook


def release_files(folder: Location) -> tuple[list[str], list[str]]:
    """The files in a folder that belong to a release, and those that do not."""
    names = [name for name in folder.files() if not _is_litter(folder / name)]
    ours = [name for name in names if _is_a_releases(within_its_table(name))]
    if folder.local:  # a run writes only plain files
        paths = {name: Path(folder.path, name) for name in ours}
        ours = [name for name in ours if stat.S_ISREG(paths[name].lstat().st_mode)]
    return ours, [name for name in names if name not in ours]


def _is_a_releases(name: str) -> bool:
    return name in (VECTORS, METRICS, CODEBOOK, TOTALS) or PART.fullmatch(name) is not None


def read_tables(folder: Location, metrics: Metrics | None = None) -> WrittenTables:
    """`read_release` for a release that may have several tables."""
    metrics = metrics or (read_metrics(folder) if folder.kind() else None)
    if metrics is None or not metrics.tables:
        written = read_release(folder, metrics)
        return WrittenTables({UNNAMED: written}, written.metrics)
    starts = tuple(f"{TABLES}/{name}/" for name in metrics.tables)
    ours, strays = release_files(folder)
    if strays := strays + [n for n in ours if n != METRICS and not n.startswith(starts)]:
        raise VerificationError(f"{folder} holds {quoted(strays)}, which this release does not.")
    tables = {}
    for name, table in metrics.tables.items():
        place = table_folder(folder, name)
        is_changed = (place / METRICS).kind() and read_metrics(place) != table
        if is_changed or not place.kind():
            raise VerificationError(
                f"The table {name!r} in {folder} is not whole. Run the job again."
            )
        tables[name] = read_release(place, table)
    return WrittenTables(tables, metrics)


def with_the_other_tables(release: WrittenTables, folder: Location) -> tuple[WrittenTables, str]:
    """If it is one table's folder: the release that says which columns are keys, and its name."""
    metrics = release.metrics
    if metrics.linked is None or metrics.people is not None:
        return release, UNNAMED
    around = standing(folder.parent.parent)
    if around is None or around.tables.get(folder.name) != metrics:
        raise InputError(
            f"{folder} is one table of a linked release, and a `recipient` gets keys of their own. "
            "Export it from its place in that release's folder."
        )
    return read_tables(folder.parent.parent, around), folder.name


def read_release(folder: Location, metrics: Metrics | None = None) -> Written:
    """`metrics` stands in for the file of a release that is about to be given one."""
    if folder.kind() is None:
        raise InputError(f"{folder} does not exist. Check the path.")
    metrics = metrics or read_metrics(folder)
    if metrics.tables:
        raise InputError(
            f"{folder} has linked tables, and this takes one. Name a folder in {TABLES}/."
        )
    ours, strays = release_files(folder)
    if strays := strays + [name for name in ours if name != within_its_table(name)]:
        raise VerificationError(f"{folder} holds {quoted(strays)}, which no release does.")
    try:
        data, vectors = ParquetSource(folder / DATA), ParquetSource(folder / VECTORS)
    except InputError as error:
        raise VerificationError(f"The release in {folder} is not whole. {error}") from None
    return Written(
        data, vectors, metrics, {name: folder / name for name in ours if name != METRICS}
    )

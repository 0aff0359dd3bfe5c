"""What a package says of its table: to an analyst in a README, and to programs in a descriptor."""

import json
import re
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from pyarrow import types

from kanon_pipeline.core.text import as_markdown
from kanon_pipeline.exports.csv_files import as_headers
from kanon_pipeline.exports.rows import AllRows
from kanon_pipeline.filling import Filled
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import FROZEN_SINCE, SUPPRESSED, VECTOR_ID, WEIGHT
from kanon_pipeline.policy.values import Table
from kanon_pipeline.release.folder import Written
from kanon_pipeline.release.metrics import WAYS, Fidelity
from kanon_pipeline.rows.arrays import plain_type
from kanon_pipeline.storage.location import Location, sha256

_OWN = {
    WEIGHT: "How much the row counts: 1, or less for a frozen row.",
    FROZEN_SINCE: "Empty, or the number of the release in which the row froze.",
    SUPPRESSED: "The names of the columns that were blanked in this row.",
}
_ROWS_FOR_ADVICE = 1_000
_FIELD_TYPES = {
    types.is_boolean: "boolean",
    types.is_integer: "integer",
    types.is_floating: "number",
    types.is_decimal: "number",
    types.is_date: "date",
    types.is_timestamp: "datetime",
    types.is_time: "time",
}


class DescribedColumn(NamedTuple):
    name: str
    type: str  # as Frictionless names it
    title: str | None
    meaning: str
    blanks: int


@dataclass(frozen=True)
class DescribedTable:
    name: str  # that of its files
    written: Written
    columns: list[DescribedColumn]
    links: Table
    filled: Filled | None

    @classmethod
    def of(cls, name: str, rows: AllRows) -> "DescribedTable":
        written, links = rows.written, rows.links
        terms, metrics, columns = written.terms, written.metrics, []
        variables = codebook.root if (codebook := written.codebook) else {}
        origin = {shown: qi for qi in [*metrics.qi, *terms.keep] for shown in terms.shown_as(qi)}
        fixed = _OWN | dict.fromkeys(links.key_columns, "A made-up number for this row.")
        fixed |= {c: f"The key of a row of {other}." for cs, other in links.links for c in cs}
        for column in (column for column in written.data.names if column != VECTOR_ID):
            title = variables[column].title if column in variables else None
            is_fixed = column not in origin or column in links.keys
            meaning = fixed[column] if is_fixed else _meaning(column, origin[column], terms)
            blanks = metrics.suppressed_by_column.get(origin.get(column, column), 0)
            kind = _field_type(written.data.type_of(column))
            columns.append(DescribedColumn(column, kind, title, meaning, blanks))
        columns.append(DescribedColumn(SUPPRESSED, "array", None, _OWN[SUPPRESSED], 0))
        return cls(name or "data", written, columns, links, rows.filled)

    @property
    def filled_name(self) -> str:
        """No table's own name has an @."""
        return f"{self.name}@filled" if self.links.keys else "filled"

    @property
    def totals_file(self) -> str:
        return self.filled_name.removesuffix("filled") + "totals.parquet"

    @property
    def advice(self) -> tuple[str, str] | None:
        """An outcome, and how to treat blanks for it: in no way, if none can be trusted.

        Of few rows, that might tell of one.
        """
        metrics = self.written.metrics
        if metrics.outcome is None or metrics.rows < _ROWS_FOR_ADVICE:
            return None
        return metrics.outcome.column, WAYS[metrics.outcome.best] * metrics.outcome.is_trusted

    @property
    def fidelity(self) -> Fidelity | None:
        metrics = self.written.metrics
        return metrics.fidelity if metrics.rows >= _ROWS_FOR_ADVICE else None

    @property
    def csv(self) -> str:
        return f"{self.name}.csv"

    @property
    def parquet(self) -> str:
        return f"{self.name}.parquet"


@dataclass(frozen=True)
class Description:
    tables: list[DescribedTable]

    @classmethod
    def of(cls, tables: dict[str, AllRows]) -> "Description":
        return cls([DescribedTable.of(name, rows) for name, rows in tables.items()])

    def readme(self) -> str:
        import jinja2

        environment = jinja2.Environment(
            trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True
        )
        environment.filters["text"] = as_markdown
        template = (files(__package__) / "package_readme.md").read_text("utf-8")
        written = [table.written for table in self.tables]
        metrics = written[0].metrics
        return environment.from_string(template).render(
            tables=self.tables,
            first=self.tables[0],
            rows=sum(table.metrics.rows for table in written),
            smallest=metrics.achieved_k,
            kinds={table.terms.kind(name).name for table in written for name in table.metrics.qi},
            freezes=metrics.freezes,
            number=metrics.series and metrics.series.release,
            withholds=any(table.metrics.withheld_rows for table in written),
        )

    def descriptor(self, folder: Path) -> str:
        """A Frictionless Data Package, by version 1 of its specification."""
        about = {
            "name": "release",
            "title": "Anonymized data. See README.md.",
            "profile": "tabular-data-package",
            "resources": [self._resource(table, folder / table.csv) for table in self.tables],
        }
        return json.dumps(about, indent=2, ensure_ascii=False) + "\n"

    def _resource(self, table: DescribedTable, csv: Path) -> dict[str, object]:
        fields = [
            {"name": as_header(column.name), "type": column.type, "description": column.meaning}
            | ({"title": column.title} if column.title else {})
            for column in table.columns
        ]
        schema: dict[str, object] = {"fields": fields, "missingValues": [""]}
        key = table.links.key_columns
        if key and set(key) <= {column.name for column in table.columns}:
            schema["primaryKey"] = list(map(as_header, key))
        if table.links.links:
            schema["foreignKeys"] = [self._foreign_key(*one) for one in table.links.links]
        return {
            "name": self._resource_name(table.name),
            "path": csv.name,
            "format": "csv",
            "bytes": csv.stat().st_size,
            "hash": f"sha256:{sha256([Location.of(csv)])}",
            "profile": "tabular-data-resource",
            "mediatype": "text/csv",
            "encoding": "utf-8",
            "dialect": {"delimiter": ",", "lineTerminator": "\n", "skipInitialSpace": False},
            "schema": schema,
        }

    def _foreign_key(self, columns: list[str], other: str) -> dict[str, object]:
        key = next(table.links.key_columns for table in self.tables if table.name == other)
        reference = {"resource": self._resource_name(other), "fields": list(map(as_header, key))}
        return {"fields": list(map(as_header, columns)), "reference": reference}

    def _resource_name(self, name: str) -> str:
        """The specification allows only lower case and ASCII."""
        allowed = re.sub(r"[^-a-z0-9._]", "-", name.lower())
        place = [table.name for table in self.tables].index(name)
        return allowed if allowed == name.lower() else f"{allowed}-{place}"


def as_header(name: str) -> str:
    """A name as a reader of the CSV file takes it."""
    return as_headers([name])[0].strip()


def _field_type(kind: pa.DataType) -> str:
    return next(
        (name for is_kind, name in _FIELD_TYPES.items() if is_kind(plain_type(kind))), "string"
    )


def _meaning(column: str, name: str, terms: Terms) -> str:
    recoding, meaning = terms.recode.get(name), terms.kind(name).meanings[column.removeprefix(name)]
    sentences = ["Never blanked." if name in terms.keep else meaning]
    if recoding and recoding.pseudonym:
        sentences.append("A made-up code stands for each value, always the same one.")
    elif recoding and recoding.shift:
        sentences.append("Dates were moved by a hidden number of days.")
    elif recoding and recoding.since:
        sentences.append(f"It is the number of days since {recoding.since!r}, and no date.")
    elif recoding and recoding.round is not None:
        sentences.append(f"Values were first rounded to multiples of {10.0**-recoding.round:g}.")
    elif recoding:
        sentences.append(
            "Extreme values were capped."
            if recoding.only_caps
            else "Values were first made coarser."
        )
    return " ".join(sentences)

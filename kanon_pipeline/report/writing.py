"""The report as a web page, and its summary as Markdown."""

import uuid
from datetime import UTC, datetime
from typing import Any

from kanon_pipeline import __version__
from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.core.text import as_markdown
from kanon_pipeline.monitoring.html import render
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.policy_file import as_written
from kanon_pipeline.policy.roles import is_file
from kanon_pipeline.report.findings import Findings, Subject
from kanon_pipeline.report.plain_words import TO_WEIGH, Section, summary
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.storage.location import Location, sha256
from kanon_pipeline.storage.places import Place

_TITLE, _OPENING_BYTES = b"<title>Release report: ", 2_000


def check_report_location(report: Location | None, destination: Location, source: Place) -> None:
    if report is None:
        return
    if report.overlaps(destination) or report.overlaps(source) or report.kind() == "directory":
        raise InputError(
            f"The report cannot go to {report}. Name a file outside the input and the release."
        )
    report.require_a_place("report")
    if report.kind() and report.size:
        with report.open() as page:
            if _TITLE not in page.read(_OPENING_BYTES):
                raise InputError(
                    f"{report} is no report of kanon's, so it will not be replaced. Name another "
                    "file, or remove that one first."
                )


class Report:
    def __init__(self, subject: Subject, engine: Engine) -> None:
        self.subject, self.digest = subject, sha256(subject.release.files)
        self._tables = [Findings.of(name, subject, engine) for name in subject.release.tables]
        self._summary = summary(subject, self._tables)

    def html(self, secret: Secret, values: bool = False) -> str:
        """One page that loads nothing. With `values`, it lists the loss for each value."""
        subject, release, files = self.subject, self.subject.release, self.subject.stored.files
        terms = release.terms
        return render(
            "report.html",
            __package__,
            name=subject.name,
            metrics=release.metrics,
            verdict=subject.verdict,
            about=subject.policy.about or terms.about,
            summary=self._summary,
            to_weigh=TO_WEIGH,
            tables=self._tables,
            policy={option: as_written(value) for option, value in _policy(terms).items()},
            values=values,
            source_name=subject.stored.title,
            source_digest=secret.keyed(sha256(files)) if files else None,
            secret_id=secret.id,
            today=datetime.now(UTC),
            version=__version__,
            digest=self.digest,
        )

    def markdown(self) -> str:
        """Its opening page."""
        about, blocks = self.subject.policy.about, []
        sections = (
            [Section("What it is for", [f"{a}: {b}" for a, b in about.lines])] if about else []
        )
        sections += [
            *self._summary,
            Section("Warnings of the run", self.subject.release.metrics.warnings),
        ]
        for heading, sentences, _ in sections:
            items = [f"- {as_markdown(sentence)}" for sentence in sentences]
            blocks += [f"### {heading}", "\n".join(items)] * bool(items)
        return "\n\n".join([*blocks, f"SHA-256 of the files: `{self.digest}`"])


def write_report(to: Location, page: str) -> None:
    draft = to.parent / f".{to.name}.{uuid.uuid4().hex}"
    to.parent.make_folder()
    try:
        draft.write(page.encode())
        draft.move(to)
    finally:
        draft.remove()


def _policy(terms: Terms) -> dict[str, Any]:
    """The policy to show: without paths, or the cell values that a mapping of labels lists."""

    def named(where: str, table: Any) -> str:
        if is_file(table):
            return table.rpartition("/")[2]
        return "(a database)" if where.startswith("population") else "(written in the policy)"

    return terms.with_lookups(named).model_dump(
        exclude={"about"}, exclude_defaults=True, mode="json"
    )

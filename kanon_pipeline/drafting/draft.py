"""Draft a policy for one table, and say what it will cost."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jinja2

from kanon_pipeline.core.errors import DemandError, InputError
from kanon_pipeline.drafting.numeric_recodings import in_quotes
from kanon_pipeline.drafting.remedies import Drafting
from kanon_pipeline.drafting.sketch import Changes, Sketch
from kanon_pipeline.drafting.trial import Trial, Trials
from kanon_pipeline.monitoring.figures import mostly_lost
from kanon_pipeline.policy import Policy
from kanon_pipeline.recognition.keys import columns_of, likeliest_key
from kanon_pipeline.rows.source import Source

TEMPLATES = {"safe-harbor": 5, "public-cases": 11}  # each with its k
_ROWS_TO_COMPARE = 1_000
_NOISE = 0.2  # over the root of the rows: how far another draw may move fidelity
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("kanon_pipeline.policy"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["in_quotes"] = in_quotes


@dataclass(frozen=True)
class Request:
    policy: Policy  # what the user has said already
    template: str | None = None
    folder: Path = Path()  # where the draft will lie, beside any file that the template needs
    ledger: str | None = None  # for a job that repeats

    @property
    def repeats(self) -> bool:
        return bool(self.ledger)

    @property
    def known_rows(self) -> str:
        """The safer promise, unless people will come back with more rows."""
        return self.policy.known_rows or ("one" if self.ledger else "all")

    def body(self, facts: dict[str, Any]) -> str:
        return rendered(f"{self.template or 'default'}.yaml", facts)

    def for_repeating(self) -> str:
        line = f"ledger: {json.dumps(self.ledger)}  # private: each run needs what the last left\n"
        return line * bool(self.ledger)


def draft_policy(source: Source, request: Request) -> str:
    policy, known_rows = request.policy, request.known_rows
    series = request.for_repeating() + (_row_key(source, policy) if request.ledger else "")
    sketch = Sketch(source, policy, request.template, request.folder)
    if sketch.rows < policy.k:
        raise DemandError(
            f"No draft is written, since k={policy.k} needs {policy.k:,} rows, and the table has "
            f"{sketch.rows:,}. Lower it, or wait for more data."
        )

    def attempt(changes: Changes) -> Trial:
        body = request.body(sketch.facts(changes, known_rows))
        return Trials(source).as_written(body, request.folder)

    first = Changes(counts_information=policy.objective == "information")
    drafting = Drafting([sketch], known_rows, attempt, first)
    drafting.lose_under_half(may_coarsen=request.template is None)
    drafting.require_worth_having(policy.k)
    first_fidelity = drafting.trial.fidelity
    _take_the_truest(drafting, policy)

    facts = sketch.facts(drafting.changes, known_rows)
    setting, questions = drafting.trial.answers()
    opening = facts | costs(drafting) | {"first_fidelity": first_fidelity, "questions": questions}
    return rendered("opening.yaml", opening) + request.body(facts) + setting + series


def _take_the_truest(drafting: Drafting, policy: Policy) -> None:
    """Of the choices that protect as well as the first draft does."""
    if (metrics := drafting.trial.metrics) is None or metrics.rows < _ROWS_TO_COMPARE:
        return

    def is_truer(trial: Trial) -> bool:
        return (trial.fidelity or 0) >= (drafting.trial.fidelity or 0) + _NOISE / metrics.rows**0.5

    if "objective" not in policy.model_fields_set:
        drafting.tried(replace(drafting.changes, counts_information=True), is_truer)
    if metrics.policy.get("ranges"):
        drafting.tried(replace(drafting.changes, has_ranges=False), is_truer)


def _row_key(source: Source, policy: Policy) -> str:
    columns = columns_of(Path(source.title).stem, source)
    if not (key := policy.row_key or likeliest_key(columns)):
        raise InputError(
            "A series knows its rows again by a key, and no column is an id that differs in every "
            "row. A row's number will not do, since it moves. Add such a column, or give several "
            "as `row_key` in --policy."
        )
    return f"row_key: [{', '.join(map(in_quotes, key))}]  # it must stay the same for each row\n"


def costs(drafting: Drafting) -> dict[str, Any]:
    """What every opening says of a trial."""
    trial = drafting.trial
    return {
        "trial": trial,
        "mostly_lost": mostly_lost(trial.metrics) if trial.metrics else {},
        "first_loss": drafting.first_loss,
        "dropped": sorted(drafting.too_dear),
        "coarsened": sorted(drafting.changes.coarsened),
    }


def rendered(name: str, facts: dict[str, Any]) -> str:
    return re.sub(r"(?<=\w) }", "}", _TEMPLATES.get_template(name).render(facts))

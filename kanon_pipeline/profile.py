"""Look at a table before releasing it: its shape, what each k would cost, and a first policy."""

import json
import re
from dataclasses import replace
from typing import Any

from kanon_pipeline.errors import DemandError
from kanon_pipeline.rows.fingerprint import Hasher
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.run import Run
from kanon_pipeline.solvers import select
from kanon_pipeline.solvers.problem import Budget
from kanon_pipeline.stages import advice
from kanon_pipeline.stages.encode import encode

_SAMPLE_ROWS = 100_000
_PERSONAL = {"name", "firstname", "lastname", "surname", "fullname", "username", "email", "mail"}
_PERSONAL |= {"phone", "telephone", "mobile", "address", "street", "ssn", "passport", "iban", "ip"}
_KEYS = {"id", "uuid", "guid", "key", "number", "nbr", "no", "mrn"}
_COSTS = {"suppressed_cells", "suppression_rate", "suppressed_by_column", "cost", "lower_bound"}


def profile(run: Run, ks: list[int], solve: bool) -> dict[str, Any]:
    """The table's shape and the solver for the first k, with a case for each k."""
    groups = run.group()
    shape = encode(groups, run.terms, run.secret)
    sizes = shape.qi_sizes
    cases = [
        {"k": k, "rows_under_k": int(sizes[sizes < k].sum()), **_case(run, groups, k, solve)}
        for k in ks
    ]
    return {
        "rows": groups.rows,
        "groups": len(sizes),
        "m": len(shape.alphabets),
        "sigma": max(shape.alphabets.values()),
        "values_by_column": shape.alphabets,
        "warnings": [*run.warnings, *advice.on_groups(shape)],
        **cases[0],
        "cases": cases,
    }


def _case(run: Run, groups: Groups, k: int, solve: bool) -> dict[str, Any]:
    run = replace(run, policy=run.policy.model_copy(update={"k": k}))
    try:
        encoding = run.encode(groups)
    except DemandError as error:
        return {"impossible": str(error)}
    choice = select.choose(encoding.problem, run.policy.solver, Budget(run.policy.effort))
    case: dict[str, Any] = {"solver": choice.solver, "solver_reason": choice.reason}
    if solve:
        metrics = run.solve(encoding, choice)[1]
        costliest, cells = max(metrics.suppressed_by_column.items(), key=lambda item: item[1])
        case |= metrics.model_dump(include=_COSTS) | {"costliest_qi": costliest if cells else None}
    return case


def draft_policy(source: Source, k: int, qi: list[str] | None) -> str:
    """A policy file to edit, from the table's first rows. It errs towards releasing less."""
    samples: dict[str, list[Groups]] = {
        name: [Groups.empty(source, [name])] for name in source.names
    }
    rows, hasher = 0, Hasher.fresh()
    for batch in source.all_batches(source.names):
        for name, parts in samples.items():
            parts.append(Groups.of_batch(batch, [name], hasher))
        if (rows := rows + batch.rows) >= _SAMPLE_ROWS:
            break
    roles: dict[str, list[str]] = {"qi": [], "keep": [], "drop": []}
    for name, parts in samples.items():
        distinct = len(Groups.merged(parts).keys)
        why = "the pandas index" if name in source.index else _suspicion(name, distinct, rows)
        chosen = not why if qi is None else name in qi
        note = f"{distinct:,} values" + f"; likely identifier: {why}" * bool(why)
        text = json.dumps(name, ensure_ascii=not name.isprintable())
        roles["qi" if chosen else "drop"].append(f"  - {text}  # {note}")
    lines = [
        f"# A draft from the first {rows:,} rows. Review every column: move to `keep` only those",
        "# that an outsider could not know about a person. They are released as they are.",
        f"k: {k}",
    ]
    for role, entries in roles.items():
        lines += [f"{role}:", *entries]
    return "\n".join(lines) + "\n"


def _suspicion(name: str, distinct: int, rows: int) -> str:
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    if advice.looks_like_identifier(distinct, rows):
        return "different in nearly every row"
    return "by its name" if words & _PERSONAL or (words & _KEYS and distinct > rows / 20) else ""

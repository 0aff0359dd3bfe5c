"""The flags. Each has the name of a policy option, and is validated with the policy."""

import argparse
import csv
from functools import cache
from typing import Any, NamedTuple

from kanon_pipeline import __version__
from kanon_pipeline.core.registry import LISTENERS, SOLVERS, Registry
from kanon_pipeline.policy.options import About, Policy


def _names(text: str) -> list[str]:
    """A list with commas. As in CSV, a name that has a comma goes in double quotes."""
    try:
        return [name for name in next(csv.reader([text]), []) if name]
    except csv.Error:
        return text.split(",")


class _Limits(argparse.Action):
    """`0.2` for every column, or `age=0.2,zip=0.5`."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        pairs = [item.rpartition("=") for item in _names(values)]
        before = getattr(namespace, self.dest)
        if len(pairs) == 1 and not pairs[0][1] and before is None:
            setattr(namespace, self.dest, values)
        elif all(sign for _, sign, _ in pairs) and not isinstance(before, str):
            setattr(namespace, self.dest, (before or {}) | {name: rate for name, _, rate in pairs})
        else:
            parser.error(f"{flag} takes either one rate, or COLUMN=RATE pairs")


class _Group(NamedTuple):
    title: str
    options: str  # their names, with spaces between
    note: str | None = None


_COLUMNS = _Group(
    "what to protect",
    "max_risk qi keep drop others known_rows resist_minimality accept",
    'Put a name that has a comma in "double quotes".',
)
_NARROWING = _Group("keep more than blanks would", "ranges means objective nulls")
_ANSWERS = _Group("give the analyst right answers", "fill totals outcome")
_SURVEY = _Group("measure a survey's risk", "survey_weight household")
_READING = _Group(
    "read the input", "source_table source_query missing sheet encoding delimiter skip_rows columns"
)
_SENDING = _Group(
    "hand the release on", "export export_table export_columns recipient labels blank report"
)
_SERIES = _Group(
    "release again and again", "ledger row_key timing departures erase erasures secret_file"
)
_WATCHING = _Group(
    "stop a release that loses too much",
    "max_loss max_column_rate max_rate max_rise max_cells max_withheld max_frozen min_fidelity "
    "on_gate",
    "Rates are fractions: 0.2 is 20%.",
)
_HISTORY = _Group("keep a history", "history dataset run_id listeners")
_SOLVING = _Group("trade time for cells", "effort time_limit solver seed blocks")
_ENGINE = _Group("run on a cluster", "engine spark_master")
_LIST: dict[str, Any] = {"type": _names, "action": "extend"}
_INSTALLED = {"solver": SOLVERS, "listeners": LISTENERS}
EXAMPLES = {
    "anonymize": "kanon anonymize visits.csv release --k 5 --qi age,sex --others drop",
    "verify": "kanon verify release --source visits.csv",
    "profile": "kanon profile visits.csv --draft policy.yaml",
    "report": "kanon report release --source visits.csv --out report.html",
    "export": "kanon export release release.xlsx --blank hidden",
    "adopt": "kanon ledger adopt release --source visits.csv --ledger private --row-key id",
    "amend": "kanon ledger amend private --k 10",
    "rekey": "kanon ledger rekey private --secret-file old --new-secret-file new",
    "show": "kanon ledger show private",
    "audit": "kanon audit week1 week2 --link bill",
    "compile": "kanon compile",
    "plugins": "kanon plugins",
    "history": "kanon history runs.db --dataset visits",
}
_POLICY = "YAML or JSON with any option; a flag overrides it"


@cache
def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        prog="kanon",
        description="Release tables in which every row looks like at least k-1 others.",
        epilog="Exit status: 0 done; 2 bad input; 3 stopped by a hazard, demand, gate or check.",
    )
    root.add_argument("--version", action="version", version=f"kanon {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, purpose: str, *groups: _Group, under: Any = commands
    ) -> argparse.ArgumentParser:
        sub = under.add_parser(
            name,
            help=purpose,
            description=purpose,
            epilog=f"example:\n  {EXAMPLES[name]}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        sub.add_argument("--json", action="store_true", dest="as_json", help="print JSON")
        for group in groups:
            section = sub.add_argument_group(group.title, group.note)
            for option in group.options.split():
                _add_option(section, option)
        return sub

    groups = (
        _COLUMNS,
        _NARROWING,
        _ANSWERS,
        _SURVEY,
        _READING,
        _SENDING,
        _SERIES,
        _WATCHING,
        _HISTORY,
        _SOLVING,
        _ENGINE,
    )
    sub = command("anonymize", "Suppress as few cells as possible, verify, and publish.", *groups)
    sub.add_argument(
        "input",
        metavar="INPUT",
        help="a file or folder, a database's URL, or a Delta Lake or Iceberg table",
    )
    sub.add_argument("output", metavar="OUTPUT", help="the release folder, replaced whole")
    sub.add_argument("--policy", metavar="FILE", help=_POLICY)
    _add_option(sub, "k")
    sub.add_argument("--verbose", action="store_true", help="also give the solver's reasons")

    sub = command("verify", "Check a release, or with --k and --qi any table.", _READING, _ENGINE)
    sub.add_argument("output", metavar="OUTPUT", help="a release folder, or a table")
    sub.add_argument("--source", metavar="INPUT", help="also compare it with its source")
    _add_option(sub, "k")
    _add_option(sub, "max_risk")
    _add_option(sub, "qi")
    sub.add_argument("--policy", metavar="FILE", help="hold it to this policy, not its own")
    _add_option(sub, "ledger", help="also check that this ledger made it, with its frozen rows")
    _add_option(sub, "secret_file")
    purpose = "Describe a table, compare values of k, or draft a policy."
    sub = command("profile", purpose, _COLUMNS, _NARROWING, _SURVEY, _READING, _SOLVING, _ENGINE)
    _add_option(sub, "secret_file")
    _add_option(sub, "totals")
    _add_option(sub, "outcome", help="a column that the analyst will explain; a draft keeps it")
    sub.add_argument("input", metavar="INPUT")
    sub.add_argument("--policy", metavar="FILE", help=_POLICY)
    sub.add_argument("--k", type=_names, metavar="K[,K…]", help="with several, what each costs")
    sub.add_argument(
        "--cost",
        action="store_true",
        help="also solve, and compare blanks with ranges and with information",
    )
    sub.add_argument("--draft", metavar="FILE", nargs="?", const="-", help="draft a policy file")
    purpose = "draft for linked tables, of which this one has a row for each person"
    sub.add_argument("--people", metavar="TABLE", help=purpose)
    purpose = "draft for a job that runs again and again, with a ledger and row keys"
    sub.add_argument("--repeats", action="store_true", help=purpose)
    purpose = "start the draft from a regulator's rule"
    sub.add_argument("--template", choices=["safe-harbor", "public-cases"], help=purpose)

    sub = command("report", "Write an HTML report on a release.", _READING, _ENGINE)
    sub.add_argument("output", metavar="OUTPUT", help="a release folder")
    sub.add_argument("--source", metavar="INPUT", required=True)
    sub.add_argument("--out", metavar="FILE", help="default: OUTPUT-report.html")
    sub.add_argument(
        "--values", action="store_true", help="list the loss by value, which is private"
    )
    sub.add_argument("--policy", metavar="FILE", help="hold it to this policy, not its own")
    _add_option(sub, "ledger", help="also check that this ledger made it, with its frozen rows")
    _add_option(sub, "secret_file")
    sub = command("export", "Write a verified release as one file, or to a database.", _READING)
    sub.add_argument("output", metavar="RELEASE", help="a release folder")
    sub.add_argument(
        "file",
        metavar="FILE",
        help=".csv, .tsv, .csv.gz, .xlsx, .parquet, .sav, .dta, .zip, a plug-in's suffix, or a URL",
    )
    _add_option(sub, "export_table")
    _add_option(sub, "labels")
    _add_option(sub, "blank")
    _add_option(sub, "export_columns")
    _add_option(sub, "recipient")
    _add_option(sub, "secret_file")
    _add_option(sub, "ledger", help="with --recipient, for a series that has had a new secret")
    _add_option(sub, "accept", help="empty, to let a release without rows replace a full export")
    _add_option(sub, "fill")
    _add_option(sub, "seed", help="with --fill: another seed gives another draw")
    sub.add_argument("--source", metavar="INPUT", help="also compare the release with its source")

    sub = command("audit", "Link several releases, and count what that gives away.", _READING)
    sub.add_argument(
        "releases", metavar="RELEASE", nargs="+", help="folders or tables, oldest first"
    )
    sub.add_argument(
        "--link", metavar="A,B", help="link rows by these (default: all kept)", **_LIST
    )
    sub.add_argument("--timing", metavar="known|secret", help="default: the series' own, or known")
    _add_option(sub, "k", help="for plain tables: the fewest rows in a class")
    _add_option(sub, "qi", help="for plain tables: the quasi-identifiers")
    sub.add_argument(
        "--policy", metavar="FILE", help="for plain tables: k, the QIs and the demands"
    )
    purpose = "Start a ledger from a published release, change one, or look at one."
    ledger = commands.add_parser(
        "ledger", help=purpose, description=purpose, epilog=f"example: {EXAMPLES['show']}"
    )
    actions = ledger.add_subparsers(required=True, metavar="ACTION")
    sub = command("adopt", "Start a ledger from a published release.", _READING, under=actions)
    sub.set_defaults(command="ledger_adopt")
    sub.add_argument("release", metavar="RELEASE", help="the latest that was published")
    sub.add_argument("--source", metavar="INPUT", required=True, help="what it was made from")
    _add_option(sub, "ledger", required=True)
    _add_option(sub, "row_key")
    sub.add_argument("--policy", metavar="FILE", help="for linked tables, to give each `row_key`")
    _add_option(sub, "timing")
    _add_option(sub, "departures")
    _add_option(sub, "secret_file")
    sub = command("amend", "Raise a series' k, or add a quasi-identifier.", under=actions)
    sub.set_defaults(command="ledger_amend")
    sub.add_argument("ledger", metavar="PATH")
    _add_option(sub, "k", help="the new k, which cannot be lower")
    sub.add_argument("--add-qi", metavar="A,B", help="columns that were never released", **_LIST)
    purpose = "for an older ledger: vouch that those columns were never released"
    sub.add_argument("--vouch", action="store_true", help=purpose)
    purpose = "take back the amendments that no release has been made under"
    sub.add_argument("--undo", action="store_true", help=purpose)
    sub = command("rekey", "Give a ledger a new secret.", under=actions)
    sub.set_defaults(command="ledger_rekey")
    sub.add_argument("ledger", metavar="PATH")
    _add_option(sub, "secret_file")
    sub.add_argument("--new-secret-file", metavar="FILE", required=True)
    sub = command("show", "Give a ledger's counts, its last run and its amendments.", under=actions)
    sub.set_defaults(command="ledger_show")
    sub.add_argument("ledger", metavar="PATH")

    command("compile", "Compile the solvers now, so that no run has to. Use it in an image.")

    command("plugins", "List the installed solvers, privacy models, formats and listeners.")

    sub = command("history", "List the recorded runs, oldest first.")
    sub.add_argument("url", metavar="URL", help="a database URL, or a SQLite file")
    sub.add_argument("--dataset", metavar="NAME")
    return root


def _add_option(group: Any, name: str, **parsing: Any) -> None:
    """The flag of a policy option, with the option's own description."""
    about = Policy.marked(About)[name]
    text = about.text.replace("`", "").replace("%", "%%")
    flag: dict[str, Any] = {"metavar": about.value, "help": text}
    if name == "resist_minimality":  # the one that is true by default
        flag["action"] = argparse.BooleanOptionalAction
    elif about.value is None:
        flag |= {"action": "store_const", "const": True}
    elif about.value == "A,B":
        flag |= _LIST
    elif about.value.startswith("[COLUMN=]"):
        flag["action"] = _Limits
    action = group.add_argument(f"--{name.replace('_', '-')}", **flag | parsing)
    if name in _INSTALLED:
        action.help = f"{text} Installed: %(installed)s."
        action.installed = _Listed(_INSTALLED[name])


class _Listed(NamedTuple):
    """Looks for plug-ins only if the help is printed."""

    registry: Registry

    def __str__(self) -> str:
        return ", ".join(self.registry.names())

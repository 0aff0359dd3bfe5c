"""The flags. Each has the name of a policy option, and is validated with the policy."""

import argparse
import csv
from collections.abc import Sequence
from typing import Any

from kanon_pipeline import __version__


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


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        prog="kanon",
        description="Release tables in which every row looks like at least k-1 others.",
        epilog="Exit status: 0 done; 2 bad input; 3 a demand, a gate or verification failed.",
    )
    root.add_argument("--version", action="version", version=f"kanon {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *groups: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.add_argument("--json", action="store_true", dest="as_json", help="print JSON")
        for add_group in groups:
            add_group(sub)
        return sub

    groups = (_columns, _solving, _watching, _text, _engine)
    sub = command("anonymize", "Suppress as few cells as possible, verify, and publish.", *groups)
    sub.add_argument("input", metavar="INPUT", help="a Parquet file or folder, or a CSV file")
    sub.add_argument("output", metavar="OUTPUT", help="the release folder, replaced whole")
    sub.add_argument("--k", help="the fewest rows in a class")

    sub = command("verify", "Check a release, or with --k and --qi any table.", _text, _engine)
    sub.add_argument("output", metavar="OUTPUT", help="a release folder, or a table")
    sub.add_argument("--source", metavar="INPUT", help="also compare it with its source")
    sub.add_argument("--k", help="the fewest rows in a class")
    _add_names(sub, "--qi", "the quasi-identifiers (default: every column)")
    sub.add_argument("--policy", metavar="FILE", help="hold it to this policy, not its own")

    purpose = "Describe a table, compare values of k, or draft a policy."
    sub = command("profile", purpose, _columns, _solving, _text, _engine)
    sub.add_argument("input", metavar="INPUT")
    sub.add_argument("--k", type=_names, metavar="K[,K…]", help="with several, what each costs")
    sub.add_argument("--cost", action="store_true", help="also solve for a single k")
    sub.add_argument("--draft", metavar="FILE", nargs="?", const="-", help="draft a policy file")

    sub = command("report", "Write an HTML report on a release.", _text, _engine)
    sub.add_argument("output", metavar="OUTPUT", help="a release folder")
    sub.add_argument("--source", metavar="INPUT", required=True)
    sub.add_argument("--out", metavar="FILE", help="default: OUTPUT-report.html")
    sub.add_argument("--policy", metavar="FILE", help="hold it to this policy, not its own")

    sub = command("history", "List the recorded runs, oldest first.")
    sub.add_argument("url", metavar="URL", help="a database URL, or a SQLite file")
    sub.add_argument("--dataset", metavar="NAME")
    return root


def _add_names(group: Any, flag: str, purpose: str) -> None:
    group.add_argument(flag, type=_names, action="extend", metavar="A,B", help=purpose)


def _add(group: Any, *flags: Sequence[str]) -> None:
    for flag, metavar, purpose in flags:
        group.add_argument(flag, metavar=metavar, help=purpose)


def _columns(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("columns", 'Put a name that has a comma in "double quotes".')
    _add(group, ("--policy", "FILE", "YAML or JSON with any option; a flag overrides it"))
    _add_names(group, "--qi", "the quasi-identifiers (default: all not kept or dropped)")
    _add_names(group, "--keep", "released as they are")
    _add_names(group, "--drop", "not released")
    _add(group, ("--others", "keep|drop", "what becomes of the columns not named"))


def _solving(sub: argparse.ArgumentParser) -> None:
    _add(
        sub.add_argument_group("solving"),
        ("--solver", "auto|fpt|milp|approx|forest", "default: auto"),
        ("--effort", "fast|default|high", "more work for fewer cells"),
        ("--seed", "N", "the same seed gives the same release"),
        ("--time-limit", "SECONDS", "then take the best release so far"),
        ("--blocks", "N", "solve in this many blocks (default: as needed)"),
    )


def _watching(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("gates and records", "Rates are fractions: 0.2 is 20%.")
    purpose = "the most suppression in a column"
    group.add_argument("--max-column-rate", action=_Limits, metavar="[COLUMN=]RATE", help=purpose)
    _add(
        group,
        ("--max-rate", "RATE", "the most suppression in the whole table"),
        ("--max-rise", "RATE", "the most that it may rise over recent runs"),
        ("--max-cells", "N", "the most suppressed cells"),
        ("--on-gate", "fail|warn", "with warn, publish even past a rate"),
        ("--history", "URL", "record the run in this database or SQLite file"),
        ("--dataset", "NAME", "its name there (default: the output folder's)"),
        ("--run-id", "ID", "a retry with the same id replaces its row"),
        ("--report", "FILE", "also write the HTML report"),
    )


def _text(sub: argparse.ArgumentParser) -> None:
    _add(
        sub.add_argument_group("CSV input"),
        ("--encoding", "NAME", "needed for a code page, such as cp1252"),
        ("--delimiter", "CHAR", "needed where it is ambiguous; `tab` for tabs"),
        ("--skip-rows", "N", "lines above the header"),
    )


def _engine(sub: argparse.ArgumentParser) -> None:
    _add(
        sub.add_argument_group("engine"),
        ("--engine", "local|spark", "default: local"),
        ("--spark-master", "URL", "default: that of spark-submit"),
    )

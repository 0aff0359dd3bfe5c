"""The four kinds of QI, as a policy knows them. `Terms.kind` gives a column's.

What each costs and shows is in `grouping/columns.py`, and how it is checked in
`verify/shown_columns.py`.
"""

from dataclasses import dataclass, field

_ON_ANY = frozenset({"weights", "never_suppress"})
_ON_LABELS = _ON_ANY | {"links", "rules", "population"}


@dataclass(frozen=True)
class ColumnKind:
    name: str
    handles: frozenset[str]  # the other options that may name such a column
    # By the ending of each of its released columns: what that column means to an analyst.
    meanings: dict[str, str] = field(hash=False)
    is_measure: bool = False  # whether it is read as numbers or dates, and narrowed
    takes_dates: bool = True
    has_labels: bool = False  # whether it is released as text, at one of several levels
    shows_true_values: bool = True  # whether what it shows is some row's value, in its type


PLAIN = ColumnKind("plain", _ON_LABELS, {"": "The value, or a blank."})
LEVELS = ColumnKind(
    "levels",
    _ON_LABELS,
    {"": "The value, a wider band or category that holds it, or a blank."},
    has_labels=True,
    shows_true_values=False,
)
RANGE = ColumnKind(
    "range",
    _ON_ANY,
    {
        "_min": "One end of a range: the least value in the row's group.",
        "_max": "One end of a range: the greatest value in the row's group.",
    },
    is_measure=True,
)
MEAN = ColumnKind(
    "mean",
    _ON_ANY,
    {"": "A mean: the average over the row's group, and not the person's own value."},
    is_measure=True,
    takes_dates=False,
    shows_true_values=False,
)
KIND_BY_OPTION = {"ranges": RANGE, "means": MEAN, "bins": LEVELS, "hierarchies": LEVELS}

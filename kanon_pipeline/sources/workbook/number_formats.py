"""Excel's formats for codes: those that put zeros before a whole number, as `00000` does."""

import operator
import re
from functools import cache
from typing import Any

_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)(-?\d+)\]")
_COMPARISONS = {
    **{"<=": operator.le, ">=": operator.ge, "<>": operator.ne},
    **{"<": operator.lt, ">": operator.gt, "=": operator.eq},
}
_UNSEEN = r"\[[^]]*\]|[_*]."  # colours, locales, and blank space
_TOKEN = re.compile(rf'{_UNSEEN}|"([^"]*)"|\\(.)|(.)')
_DIGIT = ("0", "#", "?")
Token = tuple[bool, str]  # whether it is the place of a digit, and its text


def pads(code: str) -> bool:
    return any(_tokens(section) for section in code.split(";")[:2])


def as_shown(cell: Any, code: str) -> Any:
    """The text that a whole number is shown as. Any other cell stays as it is."""
    if type(cell) not in (int, float) or cell < 0 or cell % 1:
        return cell
    tokens, digits = _tokens(_section(code, cell)), list(str(int(cell)))
    if not tokens:
        return cell
    first, shown = next(i for i, (is_digit, _) in enumerate(tokens) if is_digit), ""
    for i, (is_digit, text) in reversed(list(enumerate(tokens))):
        if is_digit and digits:
            text = "".join(digits) if i == first else digits.pop()
        elif is_digit:
            text = text.strip("#?")
        shown = text + shown
    return shown.strip()


def _section(code: str, number: float) -> str:
    """The first whose condition holds, or that has none."""
    for section in code.split(";"):
        condition = _CONDITION.search(section)
        if condition is None or _COMPARISONS[condition[1]](number, int(condition[2])):
            return section
    return ""


@cache
def _tokens(section: str) -> list[Token]:
    """Empty unless it has a zero before its last digit, and no decimals, thousands or date."""
    tokens = []
    for quoted, escaped, bare in _TOKEN.findall(section):
        if bare and bare not in (*_DIGIT, *" -()/+"):
            return []
        tokens.append((bare in _DIGIT, quoted or escaped or bare))
    places = [text for is_digit, text in tokens if is_digit]
    return tokens if "0" in places[:-1] else []

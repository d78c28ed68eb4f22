"""Numbers as people write them."""

import re
from collections.abc import Iterable

from ...errors import warn

#: Spellings of a missing value, in lower case.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil", "nd", "n.d.", "missing"}
    | {"-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "?", "\\n", "#nv", "#value!", "#div/0!", "#num!", "#null!"}
)
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"


def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), f"[{',' if decimal == '.' else '.'}{_SPACES}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return re.compile(
        rf"[-+\N{{MINUS SIGN}}]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?|inf|infinity)", re.I
    )


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_PLAIN = {
    decimal: str.maketrans({**dict.fromkeys(_SPACES + ".,"), decimal: ".", "\N{MINUS SIGN}": "-"}) for decimal in ".,"
}


def is_missing(cell: str) -> bool:
    """Whether a cell stands for no value."""
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def parse(cell: str, decimal: str) -> float | None:
    """The number, NaN if it is missing, and None for anything else."""
    if is_missing(cell):
        return float("nan")
    return float(cell.translate(_PLAIN[decimal])) if _PATTERNS[decimal].fullmatch(cell) else None


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """The decimal mark of some cells, each with its line. 1,234 alone does not tell."""
    votes = dict.fromkeys(".,", 0)
    doubtful: dict[str, tuple[int, str]] = {}
    n_plain = n_marked = 0
    for line, cell in cells:
        n_plain += cell.isdecimal() and cell != "0"
        marks = [decimal for decimal, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            votes[marks[0]] += 1
        elif marks and (mark := re.search("[.,]", cell)):
            doubtful.setdefault(mark.group(), (line, cell))
            n_marked += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    found = doubtful.get(",") or doubtful.get(".")
    message = found and (
        f"line {found[0]}: {found[1]!r} may have a decimal mark or a thousands separator. "
        "Set decimal (--decimal) to '.' or ','."
    )
    if message and ("," in doubtful or delimiter == ";"):
        raise ValueError(message)
    # Three decimals seldom come out whole. Counts with points between their thousands often do, as 987 beside 1.234.
    if message and n_plain > max(0.02 * n_marked, n_marked > 20):
        warn(f"A point is read as a decimal mark, but in {message}")
    return "."

"""Tell a table's values from its names."""

from __future__ import annotations

import re

from torchrcc.tables.numbers import is_number

MISSING = re.compile(r"(?im)^(?:n/?a|n\.[ad]\.|nan|null|none|-+|\u2014|\?|#[a-z0-9/]+[!?]?)$")

_DATE_OR_TIME = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d|\d{4}[-/]\d\d$")
_MISTYPED = re.compile(r"(?i)\W*(\d[\d\W]*|inf(inity)?)$")  # or beyond a detection limit


def is_figure(cell: str) -> bool:
    """Whether the cell is a number, a date or a time."""
    return is_number(cell) or bool(_DATE_OR_TIME.match(cell.strip()))


def is_value(cell: str) -> bool:
    """Whether the cell is a figure, or stands in for one."""
    cell = cell.strip()
    return is_figure(cell) or bool(_MISTYPED.match(cell)) or (cell != "-" and bool(MISSING.match(cell)))


def is_name(cell: str) -> bool:
    return cell.strip() not in ("", "-") and not is_value(cell)

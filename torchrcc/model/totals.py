"""Find the rows of a table that sum up other rows, such as "Total January" or "Subtotal"."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

_STEMS = ("total", "sum", "gesamt", "average", "avg", "mean", "mittel", "schnitt")
_WORD = (
    r"(?:(?:grand|sub)[ -]?)?totals?|sum|(?:zwischen|gesamt)?summe|(?:ins)?gesamt"
    r"|averages?|avg|mean|mittelwert|durchschnitt"
)
# The word alone, and a label that starts or ends with it.
BARE_TOTAL = re.compile(rf"(?im)^(?:{_WORD}):?$")
TOTAL = re.compile(rf"(?im)^(?:[^\w\n]*(?:{_WORD})(?![a-z_]).*|.*\b(?:{_WORD})[^\w\n]*)$")
_NEVER_A_CATEGORY = re.compile(r"(?i)(?:grand|sub)[ -]?total|(?:zwischen|gesamt)summe")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")
_UNDATED = re.compile(rf"(?m)^(?!{_DATE.pattern})")
# A total of unrounded values differs a little from the sum of those shown.
_ROUNDING = 1e-3
# This many cells show what a column holds.
_SAMPLE = 200


class Labelled(NamedTuple):
    row: int
    column: int
    label: str


def may_mark_totals(lines: str) -> bool:
    """A quick test of one column, which may also say yes where there are none."""
    lowered = lines.lower()
    return any(stem in lowered for stem in _STEMS) or (_are_dates(lines) and bool(_UNDATED.search(lines)))


def _are_dates(lines: str) -> bool:
    cells = lines.split("\n", _SAMPLE)[:_SAMPLE]
    return sum(bool(_DATE.match(cell)) for cell in cells) > len(cells) / 2


def find_totals(columns: Sequence[str]) -> tuple[list[Labelled], list[Labelled]]:
    """The rows that are totals, and those that only look like one, as an "average" day does.

    Each column is one string, with a line for each row.
    """
    suspects = [at for at, lines in enumerate(columns) if may_mark_totals(lines)]
    if not suspects:
        return [], []
    cells = [lines.split("\n") for lines in columns]
    totals: list[Labelled] = []
    others: list[Labelled] = []
    for column in suspects:
        labels = set(filter(TOTAL.match, distinct := set(cells[column])))
        if labels == distinct:  # a table of monthly totals has those as its observations
            labels = set(filter(BARE_TOTAL.match, labels)) if len(distinct) > 1 else set()
        # Among dates, a total may have a label in any language, or none.
        undated = set(filter(_UNDATED.match, distinct - labels)) if _are_dates(columns[column]) else set()
        labels |= undated
        rows: dict[str, list[int]] = defaultdict(list)
        for row, cell in enumerate(cells[column]):
            if cell in labels:
                rows[cell].append(row)
        table = _Table(cells, column, labels)
        for label, places in rows.items():
            named = label not in undated and table.are_totals(label, places)
            for row in places:
                is_total = named or (label in undated and table.adds_up(row))
                (totals if is_total else others).append(Labelled(row, column, label))
    by_row = {item.row: item for item in sorted(totals, reverse=True)}
    return sorted(by_row.values()), sorted(item for item in others if item.row not in by_row)


class _Table:
    """The evidence on the `labels` in one column."""

    def __init__(self, cells: list[list[str]], column: int, labels: set[str]) -> None:
        self.cells, self.own, self.labels = cells, cells[column], labels
        self.before = cells[:column]
        usual = [row for row, cell in enumerate(self.own) if cell not in labels][:_SAMPLE]
        self.among_dates = sum(bool(re.search(r"\d", self.own[row])) for row in usual) > len(usual) / 2
        self.dates = [
            each for each in cells if sum(bool(_DATE.match(each[row])) for row in usual) > len(usual) / 2
        ]

    def are_totals(self, label: str, rows: list[int]) -> bool:
        if self.among_dates or _NEVER_A_CATEGORY.search(label) or all(map(self.adds_up, rows)):
            return True
        if self.dates:
            return not any(_DATE.match(dates[row]) for dates in self.dates for row in rows)
        # A label that rows share is a category, and one that follows the numbers is a remark.
        leads = not any(_readings(cells[rows[0]]) for cells in self.before)
        closes = rows[0] == len(self.own) - 1 and bool(BARE_TOTAL.match(label))
        return len(rows) == 1 and (leads or closes)

    def adds_up(self, row: int) -> bool:
        """Whether some number is the sum of those above it, back to the last such label."""
        start = row
        while start and self.own[start - 1] not in self.labels:
            start -= 1
        if row - start < 2:
            return False
        for cells in self.cells:
            readings = [_readings(cell) for cell in cells[start : row + 1]]
            for *parts, whole in zip(*readings, strict=False):
                # Small counters add up by chance: days 1, 2 and 3.
                if whole and whole != parts[-1] + 1 and math.isclose(sum(parts), whole, rel_tol=_ROUNDING):
                    return True
        return False


def _readings(cell: str) -> tuple[float, ...]:
    """The cell's value with a decimal point and with a decimal comma, or nothing if it is no number."""
    bare = re.sub(r"[ '%$€£¥]", "", cell)
    try:
        return float(bare.replace(",", "")), float(bare.replace(".", "").replace(",", "."))
    except ValueError:
        return ()

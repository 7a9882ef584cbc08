"""Find where a file's first table ends: at a footer, or at the title or header of another table.

An empty row alone ends nothing. Rows are left out only on clear evidence, and never without a note.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from torchrcc.tables.cells import is_figure, is_name, is_value
from torchrcc.tables.grid import Row
from torchrcc.tables.names import fold, listed, tidy

_SAMPLE = 9  # rows that show which columns hold figures, though some have gaps
# A quick test that passes nearly every cell of a long table, and no name.
_SURELY_A_VALUE = re.compile(r"\W*\d[\W\deET]*").fullmatch


def shown(row: Row) -> str:
    number, cells = row
    return f"row {number} ({listed([tidy(cell) for cell in cells if cell.strip()], 3)})"


class Extent:
    """Follows the rows under a header, given the `first` few of them.

    Once `rows` is spent, `ending` says what was left out. `doubtful` has the rows that were kept though
    they may start another table, by their numbers.
    """

    def __init__(self, names: list[str], first: Sequence[Row]) -> None:
        self.names = _folded(names)
        self.is_wide = len(names) > 1
        sample = [found for _, cells in first[:_SAMPLE] if (found := _figures(cells))]
        counts = Counter(column for found in sample for column in found)
        self.columns = sorted(column for column, count in counts.items() if 2 * count >= len(sample))
        self.ending = ""
        self.doubtful: dict[int, Row] = {}

    def rows(self, rows: Iterable[Row]) -> Iterator[Row]:
        left, right = (self.columns[0], self.columns[-1]) if self.columns else (0, 0)
        words: list[Row] = []  # held back until what follows shows what they are
        last = 0  # the number of the last row of values
        for row in rows:
            number, cells = row
            if not (len(cells) > right and _SURELY_A_VALUE(cells[right]) and _SURELY_A_VALUE(cells[left])):
                if last and self._is_words(cells):
                    words.append(row)
                    continue
                if last and not words and number > last + 1 and self._misplaced(cells):
                    self.doubtful[number] = row
            if words:
                start = self._next_table(words, last, _figures(cells))
                yield from self._kept(words[:start], last)
                if start is not None:
                    self.ending = (
                        f"a second table starts at {shown(words[start])}, and only the first was read. "
                        "To read another, save it as a file or a sheet of its own."
                    )
                    return
                words = []
            last = number
            yield row
        start = self._footer(words, last)
        yield from self._kept(words[:start], last)
        if start is not None:
            self.ending = f"{shown(words[start])} and all below it were taken as a footer, and left out."

    def _is_words(self, cells: list[str]) -> bool:
        """A header may have a name such as NA or <= 0 among the others."""
        if any(map(is_figure, cells)):
            return False
        values = sum(map(is_value, cells))
        return not values or (bool(self._misplaced(cells)) and sum(map(is_name, cells)) > values)

    def _misplaced(self, cells: list[str]) -> set[str]:
        """The names that stand where the table has figures."""
        return _names_over(cells, self.columns)

    def _next_table(self, words: list[Row], last: int, figures: list[int]) -> int | None:
        """Where in `words` a table starts, if they end in a header that something sets apart."""
        start = None
        has_title = False
        for at, (number, cells) in enumerate(words):
            is_title = self.is_wide and _is_alone(cells)
            if start is None and (is_title or number > last + at + 1):
                start = at
            # One word alone may be a remark in place of a number, or the label of a month's rows.
            is_header = (
                _folded(cells) == self.names
                or len(_names_over(cells, figures)) > 1
                or (has_title and not is_title and _names_over(cells, figures[-1:]))
            )
            if start is not None and is_header:
                return start
            has_title = has_title or is_title
        return None

    def _footer(self, words: list[Row], last: int) -> int | None:
        for at, (number, cells) in enumerate(words):
            # In a column of labels, a phrase may be the label of a row whose numbers are missing.
            is_phrase = _is_alone(cells) and not cells[0].strip().isalnum()
            if (is_phrase and self.is_wide and 0 in self.columns) or number > last + at + 1:
                return at
        return None

    def _kept(self, words: list[Row], last: int) -> Iterator[Row]:
        for row in words:
            number, cells = row
            if number > last + 1 or _folded(cells) == self.names or len(self._misplaced(cells)) > 1:
                self.doubtful[number] = row
            last = number
            yield row


def _figures(cells: list[str]) -> list[int]:
    return [column for column, cell in enumerate(cells) if is_figure(cell)]


def _names_over(cells: list[str], columns: Iterable[int]) -> set[str]:
    return {fold(cells[column]) for column in columns if column < len(cells) and is_name(cells[column])}


def _folded(cells: list[str]) -> list[str]:
    return [fold(cell) for cell in cells if cell.strip()]


def _is_alone(cells: list[str]) -> bool:
    """Whether only the first cell is filled."""
    return not "".join(cells[1:]).strip()

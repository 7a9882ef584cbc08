"""Turn columns of text into numbers, and settle whether `1,234` has a decimal comma."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchrcc.errors import InputError
from torchrcc.tables.cells import MISSING
from torchrcc.tables.names import quoted
from torchrcc.tables.numbers import (
    MARKS,
    OTHER_NEGATIVE,
    SYMBOLS,
    first_misfit,
    has_other_negatives,
    is_number,
    to_floats,
    without_symbols,
)

_MARK_NAMES = {".": "decimal point", ",": "decimal comma"}


@dataclass(frozen=True)
class NumberColumn:
    path: str
    name: str
    lines: str  # one cell a line
    row_numbers: np.ndarray
    has_options: bool = True  # whether its reader takes the options that messages can point to

    def remedy(self, by_editing: str, by_option: str) -> str:
        return f"{by_editing}, or {by_option}" if self.has_options else by_editing

    @cached_property
    def bare(self) -> str:
        return without_symbols(self.lines)

    @cached_property
    def misfits(self) -> dict[str, int | None]:
        return {mark: first_misfit(self.bare, mark) for mark in MARKS}

    @property
    def marks(self) -> list[str]:
        """The decimal marks under which every cell is a number."""
        return [mark for mark in MARKS if self.misfits[mark] is None]

    def place(self, index: int) -> str:
        return f"{self.path}, row {self.row_numbers[index]}, column {quoted(self.name)}"

    def cell(self, index: int) -> str:
        return self.lines.split("\n", index + 1)[index]

    def first(self, pattern: str) -> int | None:
        """The index of the first cell that matches."""
        match = re.search(pattern, self.lines, re.MULTILINE)
        return match and self.lines.count("\n", 0, match.start())


def to_numbers(
    columns: Sequence[NumberColumn], delimiter: str | None, decimal: str | None, notes: list[str]
) -> list[np.ndarray]:
    """The values of each column, with NaN for an empty cell."""
    if decimal not in (None, *MARKS):
        raise InputError(f"decimal is {decimal!r}; give '.' or ','.")
    for column in columns:
        _check_cells(column, decimal)
    evident = {column.marks[0] for column in columns if len(column.marks) == 1}
    results = []
    for column in columns:
        values = to_floats(column.bare, decimal or _mark_of(column, evident, delimiter, notes))
        for index in np.flatnonzero(np.isinf(values))[:1]:
            raise InputError(f"{column.place(index)}: {quoted(column.cell(index))} is too large a number.")
        if has_other_negatives(column.lines) and (at := column.first(OTHER_NEGATIVE.pattern)) is not None:
            notes.append(
                f"{column.place(at)}: {quoted(column.cell(at))} and cells like it were read as negative."
            )
        results.append(values / _divisor(column, notes))
    return results


def _check_cells(column: NumberColumn, decimal: str | None) -> None:
    misfits = [column.misfits[mark] for mark in (MARKS if decimal is None else [decimal])]
    if None in misfits:
        return
    index = max(index for index in misfits if index is not None)
    cell = column.cell(index)
    if MISSING.match(cell):
        cause = "is not a number. " + column.remedy("Fill it in", "set the option 'missing' to 'drop'")
    elif not is_number(cell):
        cause = "is not a number. " + column.remedy("Correct it", "read another column")
    elif decimal:
        cause = f"is not a number with a {_MARK_NAMES[decimal]}"
    else:
        cause = "has another decimal mark than the cells above it. Use one mark throughout"
    raise InputError(f"{column.place(index)}: {quoted(cell)} {cause}.")


def _mark_of(column: NumberColumn, evident: set[str], delimiter: str | None, notes: list[str]) -> str:
    points_expected = evident == {"."} or (delimiter == "," and not evident)
    if len(column.marks) == 1:
        mark = column.marks[0]
        # Alone, such a cell could be read either way. The mark that goes with the delimiter needs no remark.
        doubtful = "[,]" if mark == "." else "[.]" if delimiter == ";" else "[.,]"
        present = any(separator in column.lines for separator in doubtful[1:-1])
        index = (
            column.first(rf"^[^\w\n.,]*[1-9][0-9]{{0,2}}{doubtful}[0-9]{{3}}[^\w\n.,]*$") if present else None
        )
        reason = "other cells of the column show"
    elif (index := column.first("[.,]")) is None or ("," not in column.lines and points_expected):
        return "."
    elif len(evident) == 1:
        (mark,), reason = evident, "other columns show"
    elif "," not in column.lines and delimiter != ";" and not evident:
        mark, reason = ".", "nothing speaks against"
    else:
        cell = column.cell(index)
        remedy = column.remedy(
            "Write it with four decimals or with no separator", "set the option 'decimal' to '.' or ','"
        )
        raise InputError(
            f"{column.place(index)}: {quoted(cell)} could be {re.sub('[.,]', '', cell)} or "
            f"{cell.replace(',', '.')}. {remedy}."
        )
    if index is not None:
        cell = column.cell(index)
        (value,) = to_floats(without_symbols(cell), mark)
        notes.append(
            f"{column.place(index)}: {quoted(cell)} was read as {value:g}, "
            f"since {reason} a {_MARK_NAMES[mark]}."
        )
    return mark


def _divisor(column: NumberColumn, notes: list[str]) -> int:
    symbols = [symbol for symbol in SYMBOLS if symbol in column.lines]
    if not symbols:
        return 1
    indices = [column.first(re.escape(symbol)) or 0 for symbol in symbols]
    odd = max(indices) if len(symbols) > 1 else column.first(r"^[^%\n]+$") if symbols == ["%"] else None
    if odd is not None:
        raise InputError(
            f"{column.place(odd)}: {quoted(column.cell(odd))} is not in the unit of "
            f"{quoted(column.cell(min(indices)))}. Use one unit throughout."
        )
    done = "were divided by 100" if symbols == ["%"] else "were read without their currency sign"
    notes.append(f"{column.place(indices[0])}: {quoted(column.cell(indices[0]))} and cells like it {done}.")
    return 100 if symbols == ["%"] else 1

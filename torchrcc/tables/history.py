"""Read a table of past observations. docs/histories.md lists the forms that are understood."""

from __future__ import annotations

import itertools
import os
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.model.observations import DATE_HEADING
from torchrcc.model.totals import find_totals
from torchrcc.tables.cells import MISSING, is_name
from torchrcc.tables.columns import Columns, read_columns, second_table_error
from torchrcc.tables.dates import dates_of
from torchrcc.tables.extent import shown
from torchrcc.tables.frames import IN_MEMORY, columns_in_memory
from torchrcc.tables.grid import read_grid
from torchrcc.tables.marks import NumberColumn, to_numbers
from torchrcc.tables.names import find, fold, quoted, suggestion, tidy
from torchrcc.tables.numbers import is_number
from torchrcc.tables.text import FilePath

ROWS_NAMED = 12  # a year's subtotals


class History(dict[str, Tensor]):
    """Columns by name, found in any letter case. `notes` says what was left out or had to be decided.

    `dates` has each row's date as the table gives it, or is empty if the table has none.
    """

    def __init__(
        self,
        columns: Mapping[str, Tensor],
        notes: Sequence[str] = (),
        row_numbers: np.ndarray | None = None,
        dates: Sequence[str] = (),
        source: str = IN_MEMORY,
    ) -> None:
        super().__init__(columns)
        self.notes = tuple(notes)
        self.row_numbers = row_numbers
        self.dates = dates
        self.source = source

    def __missing__(self, name: str) -> Tensor:
        if not isinstance(name, str) or (found := find(name, self)) is None:
            raise KeyError(name)
        return self[found]


def read_history(
    path: FilePath,
    columns: Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    missing: str = "error",
) -> History:
    """A CSV, TSV or xlsx table, as a dict of float64 tensors by column name.

    Whatever is left out or had to be decided draws a warning.

    Args:
        columns: the names to read; by default, every column of numbers.
        sheet: of a workbook; by default, the first that has numbers.
        decimal: "." or ",", for a table that does not show which it uses.
        delimiter: one character, where the one found is wrong.
        encoding: for a file that is not UTF-8, UTF-16 or Windows-1252.
        missing: "drop" leaves out rows that have an empty or "n/a" cell, which are otherwise an error.
    """
    history = load_history(
        path, columns, sheet=sheet, decimal=decimal, delimiter=delimiter, encoding=encoding, missing=missing
    )
    for note in history.notes:
        warnings.warn(note, stacklevel=2)
    return history


def load_history(
    source: Any,
    columns: Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    missing: str = "error",
    all_needed: bool = True,
) -> History:
    """`read_history`, for a caller that shows the notes itself, and may do with only some of `columns`.

    `source` is a path, a dict of columns, or a DataFrame.
    """
    from_file = isinstance(source, str | os.PathLike)
    path = source if from_file else source.source if isinstance(source, History) else IN_MEMORY
    if missing not in ("error", "drop"):
        raise InputError(f"{path}: missing is {missing!r}; choose 'error' or 'drop'.")
    wanted = [columns] if isinstance(columns, str) else list(columns or ())
    if (columns is not None and not wanted) or not all(isinstance(name, str) for name in wanted):
        raise InputError(f"columns must be a list of one or more names, not {columns!r}.")
    if from_file:
        grid = read_grid(path, sheet, delimiter, encoding)
        whole, notes, delimiter = read_columns(path, grid, wanted), grid.notes, grid.delimiter
    else:
        read = source if isinstance(source, History) else History({})
        whole = columns_in_memory(source, wanted, read.row_numbers, read.dates)
        notes, delimiter, decimal = list(read.notes), None, "."
    table = _without_totals(path, whole, notes)
    if not all_needed:
        present = set(map(fold, table.names))
        wanted = [name for name in wanted if fold(name) in present] or wanted
    positions = {name: _position(path, table, name) for name in wanted} or _numeric(path, table, notes)
    doubt = _doubt(path, table, positions.values())
    chosen = [
        NumberColumn(str(path), table.names[at], _blanked(table.lines[at], missing), table.row_numbers)
        for at in positions.values()
    ]
    # In a table of one column, an empty row may be an observation that is missing.
    if len(table.names) == 1 and (gaps := np.flatnonzero(np.diff(whole.row_numbers) > 1)).size:
        notes.append(
            f"{path}, row {whole.row_numbers[gaps[0]] + 1}, column {quoted(table.names[0])} is empty. "
            "Empty rows were left out."
        )
    values = np.stack(to_numbers(chosen, delimiter, decimal, notes))
    if not from_file:
        notes.extend(_comma_notes(chosen))
    complete = _complete_rows(chosen, values, missing, notes, doubt)
    if doubt:
        notes.append(f"{path}: {doubt}")
    values, row_numbers = values[:, complete], table.row_numbers[complete]
    if (
        len(row_numbers) > 3
        and values[:, -1].all()
        and np.allclose(values[:, :-1].sum(1), values[:, -1], atol=0)
    ):
        notes.append(
            f"{path}, row {row_numbers[-1]} is the sum of the rows above it. If it is a total, delete it."
        )
    tensors = {name: torch.from_numpy(column.copy()) for name, column in zip(positions, values, strict=True)}
    dates = list(itertools.compress(dates_of(table, positions.values()), complete))
    return History(tensors, list(dict.fromkeys(notes)), row_numbers, dates, str(path))


def _blanked(lines: str, missing: str) -> str:
    return MISSING.sub("", lines) if missing == "drop" else lines


def _comma_notes(columns: Sequence[NumberColumn]) -> Iterator[str]:
    """pandas leaves numbers with decimal commas as text, and in memory a comma separates thousands."""
    for column in columns:
        if "," in column.lines and "," in column.marks and (at := column.first(",")) is not None:
            yield (
                f"{column.place(at)}: {quoted(column.cell(at))} is text, and its comma was taken to separate "
                "thousands. If it is a decimal comma, convert the column to numbers."
            )


def _without_totals(path: FilePath, table: Columns, notes: list[str]) -> Columns:
    totals, others = find_totals(table.lines)
    for row, column, label in others[:1]:
        heading = f", column {quoted(name)}" if (name := table.names[column]) else ""
        notes.append(
            f"{path}, row {table.row_numbers[row]}{heading} "
            + (f"says {quoted(label)}" if label else "has no date")
            + ", and was kept as an observation. If such rows are subtotals, delete them."
        )
    if not totals:
        return table
    rows = [total.row for total in totals]
    numbers = table.row_numbers[rows].tolist()
    more = ", ".join(map(str, numbers[1:ROWS_NAMED])) + (", ..." if numbers[ROWS_NAMED:] else "")
    label = totals[0].label
    sign = f"is labelled {quoted(label)}" if label else "has no date but the sum of the rows above it"
    notes.append(
        f"{path}, row {numbers[0]} {sign}, and was left out."
        + (f" Totals were left out in {len(rows):,} rows: {numbers[0]}, {more}." if more else "")
    )
    if len(rows) == len(table.row_numbers):
        raise InputError(f"{notes[-1]} No observation remains.")
    kept = np.ones(len(table.row_numbers), dtype=bool)
    kept[rows] = False
    lines = ["\n".join(itertools.compress(column.split("\n"), kept)) for column in table.lines]
    return replace(table, lines=lines, row_numbers=table.row_numbers[kept])


def _doubt(path: FilePath, table: Columns, read: Collection[int]) -> str:
    """A remark on the first row that may start a second table. Words that are `read` are refused."""
    numbers = np.intersect1d(list(table.doubtful), table.row_numbers) if table.doubtful else ()
    rows = [table.doubtful[number] for number in numbers]
    for row in rows:
        if any(is_name(cell) for at, cell in enumerate(row[1]) if at in read):
            raise second_table_error(path, row)
    if not rows:
        return ""
    return f"{shown(rows[0])} may start a second table. If it does, delete it and all below it."


def _position(path: FilePath, table: Columns, name: str) -> int:
    alike = [at for at, written in enumerate(table.names) if fold(written) == fold(name)]
    alike = [at for at in alike if table.names[at] == tidy(name)] or alike
    if not alike:
        raise InputError(
            f"{path} has no column {quoted(name)}. {suggestion(name, list(filter(None, table.names)))}"
            + (f" Note that {table.ending}" if table.ending else "")
        )
    if len(alike) > 1:
        raise InputError(
            f"{path}: columns {alike[0] + 1} and {alike[1] + 1} are both named {quoted(name)}; rename one."
        )
    return alike[0]


def _numeric(path: FilePath, table: Columns, notes: list[str]) -> dict[str, int]:
    """The columns in which at least half of the cells that say anything are numbers."""
    positions = {}
    for at, (name, lines) in enumerate(zip(table.names, table.lines, strict=True)):
        cells = lines.split("\n")
        sample = (
            cells[:: max(1, len(cells) // 1000)] if all(cells) else [cell for cell in cells if cell][:1000]
        )
        sample = [cell for cell in sample if not MISSING.match(cell)]
        words = [cell for cell in sample if not is_number(cell)]
        label = f"{path}, column {quoted(name) if name else at + 1}"
        if len(words) > len(sample) / 2:
            row = table.row_numbers[cells.index(words[0])]
            notes.append(
                f"{label} was left out, as it holds text or dates ({quoted(words[0])} in row {row})."
            )
        elif sample and DATE_HEADING.fullmatch(name):
            notes.append(f"{label} was left out, as its name says that it holds dates.")
        elif name and sample:
            positions[name] = _position(path, table, name)
        elif name or sample:
            notes.append(f"{label} was left out, as it has no {'numbers' if name else 'name'}.")
    if not positions:
        raise InputError(f"{path} has no named column of numbers. {' '.join(notes[-1:])}")
    return positions


def _complete_rows(
    columns: list[NumberColumn], values: np.ndarray, missing: str, notes: list[str], doubt: str
) -> np.ndarray:
    gaps = np.isnan(values)
    complete = ~gaps.any(0)
    if not complete.all():
        index = int(complete.argmin())
        place = columns[gaps[:, index].argmax()].place(index)
        if missing == "error":
            raise InputError(
                f"{place} is empty. Fill it in, or set the option 'missing' to 'drop' to leave such rows out."
                + (f" Note that {doubt}" if doubt else "")
            )
        if not complete.any():
            raise InputError(f"{place} has no number, and no row is complete. Choose fewer columns.")
        notes.append(
            f"{place} has no number. Rows with such gaps were left out: "
            f"{(~complete).sum():,} of {len(complete):,}."
        )
    return complete

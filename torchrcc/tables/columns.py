"""Find a table's header, and gather the cells under each name."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from torchrcc.errors import InputError
from torchrcc.tables.cells import is_name, is_value
from torchrcc.tables.extent import Extent, shown
from torchrcc.tables.grid import Grid, Row
from torchrcc.tables.names import fold, quoted, tidy
from torchrcc.tables.numbers import plain
from torchrcc.tables.text import FilePath

HEADER_ROWS = 100  # how far down the header may be
_LEAST_ROWS = 2  # of a table above another: one row of values may be part of a title

_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|.{0,5}[/%$€£°].{0,5}|-|k?[tg]|l|m[3³]|bbl|ppm|eur|usd|gbp|units?|ton(ne)?s?|"
)


@dataclass(frozen=True)
class Columns:
    """Each column is one string with a line for each row, so that one pattern can check a million cells."""

    names: list[str]
    lines: list[str]
    row_numbers: np.ndarray
    ending: str = ""  # what was left out below the table
    doubtful: Mapping[int, Row] = field(default_factory=dict)  # rows that may start another table


def read_columns(path: FilePath, grid: Grid, wanted: Collection[str] = ()) -> Columns:
    top = list(itertools.islice(grid.rows, HEADER_ROWS))
    header, first = _header_and_first_row(path, top, wanted)
    names = top[header][1]
    if header:
        note = f"{path}: {shown(top[header])} was taken as the header, and all above as a title."
        if sum(any(map(is_value, cells)) for _, cells in top[:header]) >= _LEAST_ROWS:
            note += " If that holds another table which you want, list its names with the option 'columns'."
        grid.notes.append(note)
    if first > header + 1:
        grid.notes.append(f"{path}: row {top[header + 1][0]} was taken as units, and left out.")
    extent = Extent(names, top[first:])
    rows = extent.rows(itertools.chain(top[first:], grid.rows))
    if grid.delimiter is None:
        own = list(itertools.islice(rows, HEADER_ROWS))
        names = names + [""] * (max(len(cells) for _, cells in top[:first] + own) - len(names))
        rows = itertools.chain(own, rows)
    pieces: list[list[str]] = [[] for _ in names]
    numbers = []
    # Small batches keep the garbage collector from walking millions of rows.
    while batch := list(itertools.islice(rows, 500)):
        row_numbers, cells = zip(*batch, strict=True)
        numbers.append(np.array(row_numbers))
        if max(map(len, cells)) > len(names):
            _refuse_overflow(path, batch, len(names), extent.doubtful)
        columns = itertools.chain(
            itertools.zip_longest(*cells, fillvalue=""), itertools.repeat([""] * len(batch))
        )
        for piece, column in zip(pieces, columns, strict=False):
            lines = "\n".join(map(str.strip, column))
            if lines.count("\n") >= len(batch):
                lines = "\n".join(cell.strip().replace("\n", " / ") for cell in column)
            piece.append(plain(lines))
    if extent.ending:
        grid.notes.append(f"{path}: {extent.ending}")
    joined = ["\n".join(piece) for piece in pieces]
    return Columns(list(map(tidy, names)), joined, np.concatenate(numbers), extent.ending, extent.doubtful)


def second_table_error(path: FilePath, row: Row) -> InputError:
    return InputError(
        f"{path}: {shown(row)} has words in place of numbers, and may start a second table. If it does, "
        "save each table as a file or a sheet of its own. If not, correct or delete the row."
    )


def _refuse_overflow(path: FilePath, batch: list[Row], width: int, doubtful: Mapping[int, Row]) -> None:
    for number, cells in batch:
        if extra := [cell for cell in cells[width:] if cell.strip()]:
            if above := [start for start in doubtful if start <= number]:
                raise second_table_error(path, doubtful[max(above)])
            raise InputError(
                f"{path}, row {number}: {quoted(extra[0])} lies beyond the header's {width} columns. "
                "Name its column or, if it is part of a number with a comma, put that number in quotes."
            )


def _header_and_first_row(path: FilePath, top: list[Row], wanted: Collection[str]) -> tuple[int, int]:
    """The header is the row of names that covers most of the values in the row under it.

    Of several tables it is the first one's, unless only a later one has the `wanted` names.
    """
    values = [{at for at, cell in enumerate(cells) if is_value(cell)} for _, cells in top]
    if not any(values):
        raise InputError(
            f"{path} has no rows of numbers"
            + (f" in its first {HEADER_ROWS} rows." if top[HEADER_ROWS - 1 :] else ".")
        )
    folded = set(map(fold, wanted))
    for at, (_, cells) in enumerate(top[:-1]):
        if folded and folded <= set(map(fold, cells)) and any(values[at + 1 :]):
            return at, at + 1 + (not values[at + 1] and _are_units(top[at + 1][1]))
    covered = {
        at: sum(bool(cell.strip()) for column, cell in enumerate(cells) if column in values[at + 1])
        for at, (_, cells) in enumerate(top[:-1])
        if not values[at]
    }
    tables = (at for at, count in covered.items() if count and _heads_a_table(top, values, at, count))
    widest = max(covered, key=covered.__getitem__, default=0)
    header = min(next(tables, widest), widest)
    if not covered.get(header) or any(len(above) >= max(2, covered[header]) for above in values[:header]):
        number = next(number for (number, _), found in zip(top, values, strict=True) if found)
        raise InputError(
            f"{path}, row {number}: there is no header above these numbers. Add a row of names or, "
            "if the names are themselves numbers, list them with the option 'columns'."
        )
    if header and not values[header - 1] and _are_units(top[header][1]):
        above = top[header - 1][1]
        if sum(bool(cell.strip()) for cell in above) >= covered[header]:
            return header - 1, header + 1
    return header, header + 1


def _heads_a_table(top: list[Row], values: list[set[int]], at: int, covered: int) -> bool:
    """A title may have rows of a label and one value, such as a site's latitude and longitude."""
    below = range(at + 1, at + 1 + _LEAST_ROWS)
    return below[-1] < len(top) and all(
        values[row] and (min(covered, len(values[row])) > 1 or not any(map(is_name, top[row][1])))
        for row in below
    )


def _are_units(cells: list[str]) -> bool:
    units = [bool(_UNIT.fullmatch(cell.strip())) for cell in cells]
    return sum(units) > len(units) / 2

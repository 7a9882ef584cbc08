"""Find a table's header, and gather the cells under each name."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from torchrcc.errors import InputError
from torchrcc.tables.grid import Grid, Row
from torchrcc.tables.names import fold, listed, quoted, tidy
from torchrcc.tables.numbers import is_number, plain
from torchrcc.tables.text import FilePath

HEADER_ROWS = 100  # how far down the header may be
MISSING = re.compile(r"(?im)^(?:n/?a|n\.[ad]\.|nan|null|none|-+|\u2014|\?|#[a-z0-9/]+[!?]?)$")

# Dates, times, and numbers that are mistyped or beyond a detection limit.
_NOT_A_NAME = re.compile(r"(?i)\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d|\W*(\d[\d\W]*|inf(inity)?)$")
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|.{0,5}[/%$€£°].{0,5}|-|k?[tg]|l|m[3³]|bbl|ppm|eur|usd|gbp|units?|ton(ne)?s?|"
)


@dataclass(frozen=True)
class Columns:
    """Each column is one string with a line for each row, so that one pattern can check a million cells."""

    names: list[str]
    lines: list[str]
    row_numbers: np.ndarray


def read_columns(path: FilePath, grid: Grid, wanted: Collection[str] = ()) -> Columns:
    top = list(itertools.islice(grid.rows, HEADER_ROWS))
    header, first = _header_and_first_row(path, top, wanted)
    number, names = top[header]
    if header:
        shown = listed([tidy(name) for name in names if name.strip()], 3)
        grid.notes.append(
            f"{path}: row {number} ({shown}) was taken as the header, and all above as a title."
        )
    if first > header + 1:
        grid.notes.append(f"{path}: row {top[header + 1][0]} was taken as units, and left out.")
    if grid.delimiter is None:
        names = names + [""] * (max(len(cells) for _, cells in top) - len(names))
    pieces: list[list[str]] = [[] for _ in names]
    numbers = []
    rows = itertools.chain(top[first:], grid.rows)
    # Small batches keep the garbage collector from walking millions of rows.
    while batch := list(itertools.islice(rows, 500)):
        row_numbers, cells = zip(*batch, strict=True)
        numbers.append(np.array(row_numbers))
        if max(map(len, cells)) > len(names):
            _refuse_overflow(path, batch, len(names))
        columns = itertools.chain(
            itertools.zip_longest(*cells, fillvalue=""), itertools.repeat([""] * len(batch))
        )
        for piece, column in zip(pieces, columns, strict=False):
            lines = "\n".join(map(str.strip, column))
            if lines.count("\n") >= len(batch):
                lines = "\n".join(cell.strip().replace("\n", " / ") for cell in column)
            piece.append(plain(lines))
    return Columns(list(map(tidy, names)), ["\n".join(piece) for piece in pieces], np.concatenate(numbers))


def _refuse_overflow(path: FilePath, batch: list[Row], width: int) -> None:
    for number, cells in batch:
        if extra := [cell for cell in cells[width:] if cell.strip()]:
            raise InputError(
                f"{path}, row {number}: {quoted(extra[0])} lies beyond the header's {width} columns. "
                "Name its column or, if it is part of a number with a comma, put that number in quotes."
            )


def _is_value(cell: str) -> bool:
    cell = cell.strip()
    return is_number(cell) or bool(_NOT_A_NAME.match(cell)) or (cell != "-" and bool(MISSING.match(cell)))


def _header_and_first_row(path: FilePath, top: list[Row], wanted: Collection[str]) -> tuple[int, int]:
    """The header is the row of names that covers most of the values in the row under it."""
    values = [{at for at, cell in enumerate(cells) if _is_value(cell)} for _, cells in top]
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
    header = max(covered, key=covered.__getitem__, default=0)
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


def _are_units(cells: list[str]) -> bool:
    units = [bool(_UNIT.fullmatch(cell.strip())) for cell in cells]
    return sum(units) > len(units) / 2

"""The rows of a CSV, TSV or xlsx file, as text."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

from torchrcc.errors import InputError
from torchrcc.tables.names import quoted
from torchrcc.tables.numbers import is_number
from torchrcc.tables.text import MEGABYTE, FilePath, decode, read_bytes

MAX_TABLE_BYTES = 1000 * MEGABYTE  # of an xlsx, once unpacked
MAX_ROWS = 20_000_000
MAX_COLUMNS = 16_384

# For a table of one column: a character that no cell holds.
NO_DELIMITER = "\0"

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Grid:
    rows: Iterator[Row]  # those that are not empty, numbered as a spreadsheet would
    delimiter: str | None  # None for a workbook
    notes: list[str]


def read_grid(
    path: FilePath, sheet: str | None = None, delimiter: str | None = None, encoding: str | None = None
) -> Grid:
    content = read_bytes(path, MAX_TABLE_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected workbook; save it as plain xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        from torchrcc.tables.workbook import sheet_rows  # importing openpyxl is slow

        notes: list[str] = []
        return Grid(_filled(path, sheet_rows(path, content, sheet, MAX_TABLE_BYTES, notes)), None, notes)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet {quoted(str(sheet))}.")
    text, notes = decode(path, content, encoding)
    if text.count("\n") > MAX_ROWS:
        raise _too_large(path)
    if declared := re.match(r'(?i)"?sep=(.)"?\n', text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter or _likeliest_delimiter(text)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\n\r':
        raise InputError(f"{path}: delimiter is {delimiter!r}; give one character, or 'tab'.")
    return Grid(_filled(path, enumerate(_text_rows(path, text, delimiter), 1)), delimiter, notes)


def _too_large(path: FilePath) -> InputError:
    return InputError(f"{path} is beyond the limit of {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns.")


def _filled(path: FilePath, rows: Iterator[Row]) -> Iterator[Row]:
    for number, cells in rows:
        if len(cells) > MAX_COLUMNS or number > MAX_ROWS:
            raise _too_large(path)
        if "".join(cells).strip():
            yield number, cells


def _likeliest_delimiter(text: str) -> str:
    """The one that leaves most digits in cells that are numbers."""
    lines = [line for line in text[:200_000].split("\n") if line.strip()][:200]
    candidates = [mark for mark in "\t;|" if sum(mark in line for line in lines) >= min(2, len(lines))]
    # In a table of one column with decimal commas, the header has no comma.
    first_number = next((at for at, line in enumerate(lines) if is_number(line)), 0)
    if not first_number or "," in lines[first_number - 1]:
        candidates.append(",")

    def digits(delimiter: str) -> int:
        rows = (
            next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True)) for line in lines
        )
        return sum(sum(map(str.isdigit, cell)) for cells in rows for cell in cells if is_number(cell))

    return max(dict.fromkeys([*candidates, NO_DELIMITER, ","]), key=digits)


def _text_rows(path: FilePath, text: str, delimiter: str) -> Iterator[list[str]]:
    if '" ' in text:
        text = re.sub(rf'" ++(?={re.escape(delimiter)}|\n|\Z)', '"', text)
    # Strict, or one stray quote would swallow the rows after it.
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    last_good = 0
    try:
        for cells in reader:
            yield cells
            last_good = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{path}, line {last_good + 1}: a cell cannot be read ({error}). Check its quotation marks."
        ) from None


def _lines(text: str) -> Iterator[str]:
    """The lines, a megabyte at a time: one `StringIO` would take four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + MEGABYTE) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end

"""The rows of a CSV, TSV or xlsx file, as text."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torchrcc.errors import InputError
from torchrcc.tables.names import find, quoted, suggestion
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
        notes: list[str] = []
        return Grid(_filled(path, _sheet_rows(path, content, sheet, notes)), None, notes)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet {quoted(str(sheet))}.")
    text, notes = decode(path, content, encoding)
    if declared := re.match(r'(?i)"?sep=(.)"?\n', text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter or _likeliest_delimiter(text)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\n\r':
        raise InputError(f"{path}: delimiter is {delimiter!r}; give one character, or 'tab'.")
    return Grid(_filled(path, _text_rows(path, text, delimiter)), delimiter, notes)


def _filled(path: FilePath, rows: Iterator[list[str]]) -> Iterator[Row]:
    for number, cells in enumerate(rows, 1):
        if len(cells) > MAX_COLUMNS or number > MAX_ROWS:
            raise InputError(f"{path} is beyond the limit of {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns.")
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


def _sheet_rows(path: FilePath, content: bytes, name: str | None, notes: list[str]) -> Iterator[list[str]]:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_TABLE_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {MAX_TABLE_BYTES // MEGABYTE} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for values in _chosen_sheet(path, workbook, name, notes).iter_rows(values_only=True):
            yield [_cell_text(value) for value in values]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways, in zipfile, XML and openpyxl
        raise InputError(f"{path} cannot be read as an xlsx workbook ({error!r}); save it again.") from None


def _chosen_sheet(path: FilePath, workbook: Any, name: str | None, notes: list[str]) -> Any:
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs record too small a size, which would cut rows off
    if name is not None:
        if (title := find(str(name), sheets)) is None:
            raise InputError(f"{path} has no sheet {quoted(str(name))}. {suggestion(str(name), sheets)}")
        return sheets[title]
    with_numbers = [
        sheet
        for sheet in sheets.values()
        if any(
            is_number(_cell_text(value))
            for row in sheet.iter_rows(max_row=200, values_only=True)
            for value in row
        )
    ]
    chosen = min(with_numbers or sheets.values(), key=lambda sheet: sheet.sheet_state != "visible")
    if len(with_numbers) > 1:
        notes.append(
            f"{path} has {len(with_numbers)} sheets with numbers, and only {quoted(chosen.title)} was read. "
            "Choose another with the option 'sheet'."
        )
    return chosen


def _cell_text(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    # With no decimal mark, a stored number reads the same whichever mark the text cells beside it use.
    mantissa, _, exponent = repr(value).partition("e")
    whole, _, fraction = mantissa.partition(".")
    return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}"

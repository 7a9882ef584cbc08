"""The rows of one sheet of an xlsx workbook, as text.

openpyxl reads the workbook's structure and styles. The cells are read here, since its own loop takes over a
minute for a million rows, and the faster libraries turn a cell such as #DIV/0! into an empty one.
"""

from __future__ import annotations

import io
import itertools
import warnings
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import apply_stylesheet
from openpyxl.utils.cell import column_index_from_string
from openpyxl.utils.datetime import from_excel

from torchrcc.errors import InputError
from torchrcc.tables.names import find, quoted, suggestion
from torchrcc.tables.numbers import is_number
from torchrcc.tables.text import MEGABYTE, FilePath

Row = tuple[int, list[str]]

ROWS_SAMPLED = 200
UNCALCULATED = "#UNCALCULATED"  # a formula whose value the file does not store


def sheet_rows(
    path: FilePath, content: bytes, name: str | None, max_bytes: int, notes: list[str]
) -> Iterator[Row]:
    try:
        reader = ExcelReader(io.BytesIO(content), read_only=True, keep_links=False)
        if sum(part.file_size for part in reader.archive.infolist()) > max_bytes:
            raise InputError(f"{path} unpacks to more than the limit of {max_bytes // MEGABYTE} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            reader.read_manifest()
            reader.read_strings()
            reader.read_workbook()
            apply_stylesheet(reader.archive, reader.wb)
        yield from _Cells(reader).rows(_chosen_part(path, reader, name, notes))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways, in zipfile, XML and openpyxl
        raise InputError(f"{path} cannot be read as an xlsx workbook ({error!r}); save it again.") from None


def _chosen_part(path: FilePath, reader: Any, name: str | None, notes: list[str]) -> str:
    sheets = sorted(reader.parser.find_sheets(), key=lambda pair: pair[0].state != "visible")
    parts = {sheet.name: link.target for sheet, link in sheets if "chartsheet" not in link.Type}
    if name is not None:
        if (title := find(str(name), parts)) is None:
            raise InputError(f"{path} has no sheet {quoted(str(name))}. {suggestion(str(name), parts)}")
        return parts[title]
    with_numbers = [
        title
        for title, part in parts.items()
        if any(
            any(map(is_number, cells))
            for _, cells in itertools.islice(_Cells(reader).rows(part), ROWS_SAMPLED)
        )
    ]
    chosen = next(iter(with_numbers or parts))
    if len(with_numbers) > 1:
        notes.append(
            f"{path} has {len(with_numbers)} sheets with numbers, and only {quoted(chosen)} was read. "
            "Choose another with the option 'sheet'."
        )
    return parts[chosen]


class _Cells:
    """Follows a sheet's XML: each `row` holds cells, `c`, with a value in `v` or text in `t`."""

    def __init__(self, reader: Any) -> None:
        self.reader = reader
        self.date_styles = set(map(str, reader.wb._date_formats))
        self.finished: list[Row] = []
        self.number = 0
        self.cells: list[str] = []
        self.attributes: dict[str, str] = {}
        self.text = ""
        self.in_value = self.in_pronunciation = self.has_formula = False

    def rows(self, part: str) -> Iterator[Row]:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._characters
        with self.reader.archive.open(part) as file:
            while chunk := file.read(2**16):
                parser.Parse(chunk)
                yield from self.finished
                self.finished.clear()
        parser.Parse(b"", True)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "c":
            self.attributes, self.text, self.has_formula = attributes, "", False
        elif tag in ("v", "t"):
            self.in_value = not self.in_pronunciation
        elif tag == "row":
            self.number, self.cells = int(attributes.get("r", self.number + 1)), []
        elif tag == "f":
            self.has_formula = True
        elif tag == "rPh":
            self.in_pronunciation = True
        elif ":" in tag:
            self._start(tag.rpartition(":")[2], attributes)

    def _characters(self, text: str) -> None:
        if self.in_value:
            self.text += text

    def _end(self, tag: str) -> None:
        self.in_value = False
        if tag == "c":
            self._add_cell()
        elif tag == "row":
            self.finished.append((self.number, self.cells))
            self.cells = []
        elif tag == "rPh":
            self.in_pronunciation = False
        elif ":" in tag:
            self._end(tag.rpartition(":")[2])

    def _add_cell(self) -> None:
        cells, text, kind = self.cells, self.text, self.attributes.get("t", "n")
        if not text:
            text = UNCALCULATED if self.has_formula and kind != "str" else ""
        elif kind == "n":
            text = self._date(text) if self.attributes.get("s", "0") in self.date_styles else _unmarked(text)
        elif kind == "s":
            text = self.reader.shared_strings[int(text)]
        elif kind == "b":
            text = "TRUE" if text == "1" else "FALSE"
        reference = self.attributes.get("r")
        column = column_index_from_string(reference.rstrip("0123456789")) if reference else len(cells) + 1
        if reference and not text:
            return  # only formatted
        if column == len(cells) + 1:
            cells.append(text)
        else:
            cells += [""] * (column - len(cells))
            cells[column - 1] = text

    def _date(self, serial: str) -> str:
        try:
            return str(from_excel(float(serial), self.reader.wb.epoch))
        except (OverflowError, ValueError):
            return "#VALUE!"


def _unmarked(number: str) -> str:
    """With no decimal mark, a stored number reads the same whichever mark the text cells beside it use."""
    whole, point, rest = number.partition(".")
    if not point:
        return number
    fraction, _, exponent = rest.lower().partition("e")
    return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}"

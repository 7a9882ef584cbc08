"""Plans as files: a table of names and values, a JSON or YAML mapping, or an earlier result.json."""

from __future__ import annotations

import csv
import json
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import yaml
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.model.labels import axes_of
from torchrcc.model.layout import Layout, entry_names
from torchrcc.model.totals import BARE_TOTAL, TOTAL
from torchrcc.tables.columns import HEADER_ROWS
from torchrcc.tables.document import described, read_document
from torchrcc.tables.grid import Row, read_grid
from torchrcc.tables.marks import NumberColumn, to_numbers
from torchrcc.tables.names import fold, listed, quoted, suggestion, tidy
from torchrcc.tables.numbers import is_number, parse_number, plain
from torchrcc.tables.text import MEGABYTE, FilePath

MAX_RESULT_BYTES = 200 * MEGABYTE
HEADER = ("name", "value")
DOCUMENTS = (".json", ".yaml", ".yml")

# A spreadsheet runs a cell that starts like a formula. An apostrophe before it keeps it text.
_NEEDS_GUARD = re.compile(r"\s*[=+\-@'＝＋－＠]|[\t\r\n]")

Entry = tuple[str, str, float]  # where it was found, its name and its value


def write_plan(path: FilePath, x: Mapping[str, Any]) -> None:
    """Write one named value for each entry, in the format that the suffix names (by default, CSV)."""
    arrays = {name: torch.as_tensor(value, dtype=torch.float64) for name, value in x.items()}
    rows = [
        (entry, value)
        for name, array in arrays.items()
        for entry, value in zip(
            entry_names(name, tuple(array.shape)), array.reshape(-1).tolist(), strict=True
        )
    ]
    suffix = Path(path).suffix.lower()
    if suffix == ".xlsx":
        _write_workbook(path, rows)
    elif suffix in DOCUMENTS:
        nested = {name: array.tolist() for name, array in arrays.items()}
        text = json.dumps(nested, indent=1) if suffix == ".json" else yaml.safe_dump(nested, sort_keys=False)
        Path(path).write_text(text, encoding="utf-8")
    else:
        # Excel needs a byte-order mark to see UTF-8; other readers are better off without one.
        encoding = "utf-8" if all(name.isascii() for name, _ in rows) else "utf-8-sig"
        with open(path, "w", encoding=encoding, newline="") as file:
            delimiter = "\t" if suffix == ".tsv" else ","
            file.write(delimiter.join(HEADER) + "\r\n")
            # Quoted, so that a spreadsheet that splits at semicolons finds no formula inside a name.
            writer = csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerows(
                ("'" + name if _NEEDS_GUARD.match(name) else name, _as_typed(value)) for name, value in rows
            )


def _as_typed(value: float) -> float:
    """A whole number has no ".0"."""
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _write_workbook(path: FilePath, rows: list[tuple[str, float]]) -> None:
    import openpyxl

    workbook = openpyxl.Workbook()
    for row in (HEADER, *rows):
        workbook.active.append(row)
    for cell in workbook.active["A"]:
        cell.data_type = "s"
    workbook.save(path)


def read_plan(path: FilePath, variables: Layout) -> dict[str, Tensor]:
    """The value of every variable. An array is given whole, or entry by entry as `flow[2]`."""
    names = variables.names
    if Path(path).suffix.lower() in DOCUMENTS:
        document = read_document(path, MAX_RESULT_BYTES)
        entries = mapping_entries(str(path), document["x"] if is_result(document) else document)
    else:
        entries = table_entries(path, names)
    values = matched(str(path), entries, names)
    if absent := [name for name in names if name not in values]:
        raise InputError(f"{path} gives no value for {listed(absent)}.")
    return dict(variables.unpack(torch.tensor([values[name] for name in names], dtype=torch.float64)))


def is_result(document: Any) -> bool:
    return isinstance(document, dict) and isinstance(document.get("x"), dict)


def mapping_entries(source: str, mapping: Any) -> Iterator[Entry]:
    if not isinstance(mapping, Mapping):
        raise InputError(f"{source} must map names to values, but it is {described(mapping)}.")
    for name, value in mapping.items():
        yield from _array_entries(source, str(name), value, ())


def arc_entries(source: str, plan: Any) -> Iterator[Entry]:
    """Flows by "A -> B" or by ("A", "B"), in a dict or a Series; or in the columns of a DataFrame or dict."""
    if not callable(getattr(plan, "items", None)):
        raise InputError(f"{source} is a {type(plan).__name__}; give the flows by arc, or a file's path.")
    pairs = list(plan.items())
    columns = {fold(str(name)): column for name, column in pairs}
    heading = next((name for name in ("flow", HEADER[1]) if name in columns), None)
    keys = ["from", "to"] if "from" in columns and "to" in columns else [HEADER[0]]
    if heading and (keys[0] in columns or hasattr(plan, "columns")):
        headings = [fold(str(name)) for name, _ in pairs]
        warn_of_rivals(source, headings, last_headed(headings, heading))
    if heading and keys[0] in columns:
        rows = _rows(source, {key: columns[key] for key in (*keys, heading)})
        pairs = [(row[0] if len(keys) == 1 else row[:-1], row[-1]) for row in rows]
    elif hasattr(plan, "columns"):
        if heading is None and len(pairs) != 1:
            raise InputError(
                f"{source} needs the columns 'from', 'to' and 'flow', or one column indexed by arc."
            )
        pairs = list((columns[heading] if heading else pairs[0][1]).items())
    for arc, flow in pairs:
        name = " -> ".join(map(str, arc)) if isinstance(arc, tuple) else str(arc)
        yield from _array_entries(source, name, flow, ())


def _rows(source: str, columns: Mapping[str, Any]) -> Iterator[tuple[Any, ...]]:
    cells = []
    for name, column in columns.items():
        single = isinstance(column, str | Mapping) or getattr(column, "ndim", 1) == 0
        if single or not isinstance(column, Iterable):
            raise InputError(
                f"{source}: {name!r} is {described(column)}; give a list, with an entry for each arc."
            )
        cells.append(list(column))
    if len(set(map(len, cells))) > 1:
        counts = ", ".join(f"{name!r} has {len(each):,}" for name, each in zip(columns, cells, strict=True))
        raise InputError(f"{source}: its columns differ in length ({counts}); give one row for each arc.")
    return zip(*cells, strict=True)


def last_headed(headings: Sequence[str], heading: str) -> int:
    return max(at for at, each in enumerate(headings) if each == heading)


def warn_of_rivals(source: FilePath, headings: Sequence[str], chosen: int) -> None:
    """Say which column was read, if the heading of another could mean the plan too."""
    for other in [at for at, each in enumerate(headings) if each in (HEADER[1], "flow") and at != chosen][:1]:
        warnings.warn(
            f"{source}: the plan was read from column {chosen + 1}, {headings[chosen]!r}, and not from "
            f"column {other + 1}, {headings[other]!r}. Rename the one that is not the plan.",
            stacklevel=2,
        )


def _array_entries(source: str, name: str, value: Any, index: tuple[int, ...]) -> Iterator[Entry]:
    entry = f"{name}[{', '.join(map(str, index))}]" if index else name
    if axes_of(f"{source}: the value of {quoted(entry)}", value):
        raise InputError(f"{source}: the value of {quoted(entry)} has labels of its own; give plain numbers.")
    value = value.tolist() if isinstance(value, Tensor | np.ndarray | np.generic) else value
    if isinstance(value, list | tuple) and value and len(index) < 32:
        for at, item in enumerate(value):
            yield from _array_entries(source, name, item, (*index, at))
    elif isinstance(value, str | int | float | Decimal):
        yield source, entry, parse_number(str(value), f"{source}: the value of {quoted(entry)}")
    else:
        raise InputError(
            f"{source}: the value of {quoted(entry)} must be a number, but it is {described(value)}."
        )


def _loose(name: str) -> str:
    return fold(name).replace("→", "->").replace(" ", "")


class _Names:
    """Finds a name in any letter case or spacing."""

    def __init__(self, names: Collection[str]) -> None:
        self.exact = {tidy(name): name for name in names}
        self.loose: dict[str, list[str]] = {}
        for name in names:
            self.loose.setdefault(_loose(name), []).append(name)

    def find(self, written: str) -> str | None:
        alike = self.loose.get(_loose(written), [])
        return self.exact.get(tidy(written), alike[0] if len(alike) == 1 else None)


def matched(source: str, entries: Iterable[Entry], names: Collection[str]) -> dict[str, float]:
    """The values by their proper names. An unknown or repeated name is an error."""
    known, values = _Names(names), {}
    for place, written, value in entries:
        if (name := known.find(written)) is None:
            raise InputError(
                f"{place}: the problem has nothing named {quoted(written)}. {suggestion(written, names)}"
            )
        if name in values:
            raise InputError(f"{place}: {quoted(name)} is given twice; keep one.")
        values[name] = value
    if not values:
        raise InputError(f"{source} holds no plan. Give a value for each of {listed(names)}.")
    return values


class _Listed(NamedTuple):
    number: int
    name: str
    cells: list[str]  # that could be its value
    heading: str = HEADER[1]


def table_entries(path: FilePath, names: Collection[str]) -> Iterator[Entry]:
    """A row for each name, or for each arc's two ends; or the names across, over one row."""
    grid, known = read_grid(path), _Names(names)
    rows_read = [
        (number, cells if grid.delimiter is None else _rejoined(list(map(_unguarded, cells)), known))
        for number, cells in grid.rows
    ]
    rows = _only_entries(path, _as_named_rows(path, rows_read, known), known, grid.notes)
    for number, name, cells, heading in rows:
        if len(cells) != 1:
            found = f"{len(cells)} numbers" if cells else "no number"
            raise InputError(
                f"{path}, row {number}: {quoted(name)} has {found}. "
                f"Give one, in a column headed {quoted(heading)}."
            )
    if not rows:
        return
    lines = "\n".join(plain(row.cells[0]).strip().replace("\n", " / ") for row in rows)
    column = NumberColumn(str(path), rows[0].heading, lines, np.array([row.number for row in rows]), False)
    (values,) = to_numbers([column], grid.delimiter, None, grid.notes)
    for note in grid.notes:
        warnings.warn(note, stacklevel=2)
    for row, value in zip(rows, values.tolist(), strict=True):
        yield f"{path}, row {row.number}", row.name, value


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _NEEDS_GUARD.match(cell, 1) else cell


def _rejoined(cells: list[str], known: _Names) -> list[str]:
    """A row copied from a summary has spaces before its value, and no quotes round `grid[0, 1]`."""
    if any(map(known.find, cells)):
        return cells
    name, _, value = ", ".join(cells).strip().rpartition(" ")
    name = name.strip().removesuffix(",")
    return [name, value] if known.find(name) and is_number(value) else cells


def _only_entries(path: FilePath, rows: list[_Listed], known: _Names, notes: list[str]) -> list[_Listed]:
    """Without a first row of units, or rows of totals."""
    if rows and not rows[0].name.strip(" ->") and not any(map(is_number, rows[0].cells)):
        notes.append(f"{path}, row {rows[0].number} was taken as units, and left out.")
        rows = rows[1:]
    # Where the problem's own names look like totals, an unknown one is more likely a slip.
    total = BARE_TOTAL if any(map(TOTAL.match, known.exact)) else TOTAL
    entries = []
    for row in rows:
        if not known.find(row.name) and (label := total.match(row.name.strip(" ->"))):
            notes.append(f"{path}, row {row.number} is labelled {quoted(label[0])}, and was left out.")
        else:
            entries.append(row)
    return entries


def _name_columns(cells: list[str], known: _Names) -> list[int]:
    """The cell that holds a name, or two side by side that hold the ends of an arc."""
    for at, cell in enumerate(cells):
        if known.find(cell):
            return [at]
        if known.find(" -> ".join(cells[at : at + 2])):
            return [at, at + 1]
    return []


def _as_named_rows(path: FilePath, rows: list[Row], known: _Names) -> list[_Listed]:
    for at, (_, cells) in enumerate(rows[:HEADER_ROWS]):
        header, body = list(map(fold, cells)), rows[at + 1 :]
        whole = [column for column, cell in enumerate(cells) if known.find(cell)]
        named = _name_columns(cells, known)
        numeric = [
            column for column, cell in enumerate(cells) if is_number(cell) and column not in whole + named
        ]
        if "from" in header and "to" in header:
            return _by_columns(path, body, [header.index("from"), header.index("to")], header)
        if all(title in header for title in HEADER) and (body[1:] or len(whole) < 2):
            return _by_columns(path, body, [header.index(HEADER[0])], header)
        if whole and not numeric and len(body) == 1 and not any(map(known.find, body[0][1])):
            number, values = body[0]
            for extra in list(filter(is_number, values[len(cells) :]))[:1]:
                warnings.warn(
                    f"{path}, row {number}: {quoted(extra)} lies beyond the header, and was left out. "
                    "If the numbers have decimal commas, they were misread; use a decimal point.",
                    stacklevel=2,
                )
            across = [(name, values[column : column + 1]) for column, name in enumerate(cells)]
            return [_Listed(number, name, value) for name, value in across if name.strip()]
        if named and numeric:
            # Rows above that have a number there are entries with a wrong name, not a title.
            while at and any(map(is_number, rows[at - 1][1][numeric[0] : numeric[0] + 1])):
                at -= 1
            return _by_columns(path, rows[at:], named, list(map(fold, rows[at - 1][1])) if at else [])
        if named and len(cells) > 1:
            return _by_columns(path, rows[at:], named, [])
    return []


def _by_columns(path: FilePath, rows: list[Row], name_columns: list[int], header: list[str]) -> list[_Listed]:
    # Beside an arc's two ends and its flow, a "value" is more likely to be money.
    headings = ("flow", HEADER[1]) if len(name_columns) > 1 else (HEADER[1], "flow")
    headed = [header.index(name) for name in headings if name in header][:1]
    heading = header[headed[0]] if headed else HEADER[1]
    if headed:
        warn_of_rivals(path, header, headed[0])
    entries = []
    for number, cells in rows:
        if headed and "".join(cells[len(header) :]).strip():
            raise InputError(f"{path}, row {number} has more cells than the header. Use a decimal point.")
        cells = cells + [""] * (max(name_columns + headed) + 1 - len(cells))
        others = [cell for at, cell in enumerate(cells) if at not in name_columns and is_number(cell)]
        values = [cells[at] for at in headed if cells[at].strip()] if headed else others
        entries.append(_Listed(number, " -> ".join(cells[at] for at in name_columns), values, heading))
    return entries

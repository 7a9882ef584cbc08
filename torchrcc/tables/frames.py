"""A history in a dict or a DataFrame, written out as the cells of a table.

It is then read as a file is, so that totals, gaps and dates are treated alike in both.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.model.labels import Labels, axes_of, is_numbering, order_of
from torchrcc.tables.columns import Columns
from torchrcc.tables.names import fold, quoted, tidy
from torchrcc.tables.numbers import plain

IN_MEMORY = "the history"
_GAPS = ("nan", "None", "<NA>", "NaT")


def is_pandas(value: Any) -> bool:
    """Known by its attributes, so that pandas is not needed."""
    return hasattr(type(value), "axes") and hasattr(type(value), "iloc")


def labelled_entry(name: str, labels: Sequence[Hashable]) -> str:
    """The column of one entry of an array, such as `returns[AAPL]` or `loads[0]`."""
    return f"{name}[{', '.join(map(str, labels))}]" if labels else name


def columns_in_memory(
    table: Any, wanted: Collection[str], row_numbers: np.ndarray | None = None, dates: Sequence[str] = ()
) -> Columns:
    """The first column has no name, and holds the rows' labels. Rows are numbered as Python indexes them."""
    given = [(name, *_array(name, column, is_pandas(table))) for name, column in _named(table)]
    indexes = [axes[0] for _, _, axes in given if axes[0] is not None]
    index = (
        tuple(table.index) if is_pandas(table) else next((i for i in indexes if not is_numbering(i)), None)
    )
    count = len(given[0][1])
    if row_numbers is None or len(row_numbers) != count:
        numbered = index is not None and all(type(label) is int for label in index)
        row_numbers, dates = np.array(index) if numbered else np.arange(count), ()
        dates = dates if numbered or index is None else list(map(_row_label, index))
    names, lines, folded = [""], [_lines(dates or [""] * count)], set(map(fold, wanted))
    for name, array, (rows, *axes) in given:
        if len(array) != count:
            raise InputError(
                f"In {IN_MEMORY}, {quoted(name)} has {len(array):,} rows and {quoted(given[0][0])} has "
                f"{count:,}; give one row for each occasion."
            )
        if rows is not None and index is not None:
            array = array[order_of(f"In {IN_MEMORY}, {quoted(name)}", rows, index)]
        for entry, cells in _entries(name, array, axes):
            names.append(tidy(entry))
            # Numbers that nobody asked for are not worth writing out.
            unused = folded and fold(entry) not in folded and cells.dtype.kind in "biuf"
            if cells.dtype.kind == "O" and fold(entry) in folded:
                cells = _with_flags_as_numbers(cells)
            lines.append("\n" * (count - 1) if unused else _cells(cells))
    return Columns(names, lines, row_numbers)


def _named(table: Any) -> list[tuple[str, Any]]:
    if is_pandas(table) and table.ndim == 1:
        if table.name is None:
            raise InputError("history is a Series with no name; give it its parameter's, with .rename().")
        return [(str(table.name), table)]
    if not isinstance(table, Mapping) and not is_pandas(table):
        raise InputError(
            f"history is a {type(table).__name__}; give a file's path, a dict of columns by name, "
            "or a DataFrame."
        )
    if not (named := [(_label(name), column) for name, column in table.items()]):
        raise InputError("history has no columns; give one for each uncertain parameter.")
    return named


def _array(name: str, column: Any, aligned: bool) -> tuple[np.ndarray, tuple[Labels | None, ...]]:
    """A column's cells, and the labels of each of its dimensions. `aligned` rows need none."""
    what = f"In {IN_MEMORY}, {quoted(name)}"
    if isinstance(column, Mapping):
        raise InputError(f"{what} is a dict; give a list or a Series, with one row for each occasion.")
    try:
        if isinstance(column, Tensor):
            column = column.detach().cpu().double().numpy()
        array = np.asarray(column) if is_pandas(column) else np.ma.asarray(column)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} is not an array with one row for each occasion.") from None
    if not array.ndim or not array.size:
        raise InputError(f"{what} has no rows; give one for each occasion.")
    axes = () if aligned else axes_of(what, column)
    return array, (None,) * (array.ndim - len(axes)) + axes


def _entries(name: str, array: np.ndarray, axes: Sequence[Labels | None]) -> Iterator[tuple[str, np.ndarray]]:
    labels = [own or range(length) for own, length in zip(axes, array.shape[1:], strict=True)]
    for place, cells in zip(itertools.product(*labels), array.reshape(len(array), -1).T, strict=True):
        yield labelled_entry(name, place), cells


def _label(label: Any) -> str:
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _row_label(label: Any) -> str:
    return "" if (text := _label(label)) in _GAPS else text


def _with_flags_as_numbers(cells: np.ndarray) -> np.ndarray:
    """One gap turns a column of booleans into one of objects."""
    cells = cells.copy()
    for at, cell in enumerate(cells):
        if isinstance(cell, bool | np.bool_):
            cells[at] = int(cell)
    return cells


def _cells(cells: np.ndarray) -> str:
    if cells.dtype.kind == "M":
        cells = cells.astype("datetime64[s]")
    elif cells.dtype.kind == "m":  # which `tolist` may turn into a count of nanoseconds
        cells = cells.astype(str)
    texts = map(str, (cells.astype(int) if cells.dtype.kind == "b" else cells).tolist())
    return _lines(["" if text in _GAPS else text for text in texts])


def _lines(texts: Sequence[str]) -> str:
    return plain("\n".join(text.strip().replace("\n", " / ") for text in texts))

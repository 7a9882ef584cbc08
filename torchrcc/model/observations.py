"""Samples as people hold them, in a dict or a DataFrame, made into arrays of observations."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.model.declarations import to_floats
from torchrcc.model.labels import Axes, Labels, axes_of, is_numbering, order_of, shown
from torchrcc.model.totals import find_totals, may_mark_totals

# A column of this name holds dates even if they are saved as numbers, such as 20240131.
DATE_HEADING = re.compile(r"(?i)\s*(?:date|datum|date[ _]?time|time[ _]?stamp)\s*")
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class Observations(NamedTuple):
    arrays: dict[str, np.ndarray]  # one observation a row
    axes: dict[str, Axes]  # the labels of an array parameter's entries
    rows: np.ndarray  # where each observation was given, from 1
    notes: list[str]  # on what was left out


class _Column(NamedTuple):
    cells: np.ndarray
    masked: np.ndarray  # by row
    row_labels: Labels | None
    axes: Axes

    def taken(self, rows: Any) -> _Column:
        index = self.row_labels and tuple(self.row_labels[row] for row in rows)
        return _Column(self.cells[rows], self.masked[rows], index, self.axes)


def observations(samples: Any, needed: Collection[str], paired: bool) -> Observations:
    """The `needed` columns are never left out. `paired` says that it matters which values share a row."""
    columns = _columns(samples)
    if paired:
        columns = _in_one_order(columns)
    notes: list[str] = []
    kept = ~_totals(columns, notes)
    wanted = {tuple(str(name).casefold().split()) for name in needed}
    for name, column in list(columns.items()):
        dated = not isinstance(samples, Mapping) and DATE_HEADING.fullmatch(str(name))
        if (dated or _is_text(column.cells[kept])) and tuple(str(name).casefold().split()) not in wanted:
            notes.append(f"The column {name!r} of the samples was left out, as it holds text or dates.")
            del columns[name]
    if not columns:
        raise InputError(f"samples has no column of numbers. {notes[-1]}")
    if masked := [name for name, column in columns.items() if column.masked[kept].any()]:
        gaps = kept & np.any([columns[name].masked for name in masked], axis=0)
        notes.append(
            f"Rows in which {shown(masked)} is masked were left out: {gaps.sum():,} of {len(gaps):,}. "
            f"The first is observation {gaps.argmax() + 1}."
        )
        kept &= ~gaps
    rows = np.flatnonzero(kept) + 1
    arrays = {name: _numbers(name, column.cells[kept], rows, notes) for name, column in columns.items()}
    return Observations(arrays, {name: column.axes for name, column in columns.items()}, rows, notes)


def _columns(samples: Any) -> dict[str, _Column]:
    columns: dict[str, _Column] = {}
    # A frame's columns share one index, which is slow to list.
    frame = axes_of("samples", samples)[:1]
    for name, given in samples.items() if hasattr(samples, "items") else ():
        if name in columns:
            raise InputError(f"samples has two columns named {name!r}; rename one.")
        columns[name] = _column(name, given, frame)
        first = next(iter(columns))
        if len(columns[name].cells) != len(columns[first].cells):
            raise InputError(
                f"{name!r} has {len(columns[name].cells)} observations and {first!r} has "
                f"{len(columns[first].cells)}; give one row for each occasion."
            )
    if not columns:
        raise InputError("samples must be a dict of observations by name, such as read_history returns.")
    return columns


def _column(name: str, given: Any, frame: Axes) -> _Column:
    what = f"A sample of {name!r}"
    try:
        # pandas has a mask of its own, which NumPy would misread.
        plain = np.asarray(given) if hasattr(given, "iloc") else given
        array = np.ma.asarray(to_floats(what, given) if isinstance(given, Tensor) else plain)
    except (TypeError, ValueError, RuntimeError):
        array = np.ma.asarray(to_floats(what, given))
    if array.ndim == 0 or len(array) < 2 or not array.size:
        raise InputError(f"{name!r} needs at least two observations.")
    axes = frame or axes_of(what, given)
    index, *entries = (None,) * (array.ndim - len(axes)) + axes
    masked = np.asarray(np.ma.getmaskarray(array).reshape(len(array), -1).any(1))
    return _Column(np.asarray(array.data), masked, index, tuple(entries))


def _in_one_order(columns: dict[str, _Column]) -> dict[str, _Column]:
    """Rows are matched by their labels, where they have any."""
    indexes = [column.row_labels for column in columns.values() if column.row_labels]
    first = next((index for index in indexes if not is_numbering(index)), None)
    return {
        name: column.taken(order_of(f"The sample of {name!r}", column.row_labels, first))
        if first and column.row_labels and column.row_labels is not first
        else column
        for name, column in columns.items()
    }


def _totals(columns: dict[str, _Column], notes: list[str]) -> np.ndarray:
    """Which rows sum up others, by their index or by a column of text."""
    indexes = {id(column.row_labels): column.row_labels for column in columns.values() if column.row_labels}
    labels = [index for index in indexes.values() if not all(isinstance(label, int) for label in index)]
    cells = [entry for column in columns.values() for entry in column.cells.reshape(len(column.cells), -1).T]
    found = np.zeros(len(cells[0]), dtype=bool)
    words = [*labels, *(each for each in cells if each.dtype.kind in "OU")]
    texts = (_lines(cell if isinstance(cell, str | tuple) else "" for cell in each) for each in words)
    if not any(map(may_mark_totals, texts)):
        return found
    totals, others = find_totals([_lines(each) for each in (*labels, *cells)])
    found[[total.row for total in totals]] = True
    if totals:
        notes.append(
            f"Rows of the samples that sum up others were left out: {len(totals):,}, "
            f"labelled {shown(list(dict.fromkeys(total.label for total in totals)))}."
        )
    if others:
        notes.append(
            f"Observation {others[0].row + 1} is labelled {shown([others[0].label])}, and was kept. "
            "If such rows are subtotals, remove them."
        )
    return found


def _lines(cells: Iterable[Any]) -> str:
    """A cell a line. A label of several levels is joined by spaces."""
    texts = (" ".join(map(str, cell)) if isinstance(cell, tuple) else str(cell) for cell in cells)
    return "\n".join(" ".join(text.split()) for text in texts)


def _is_text(cells: np.ndarray) -> bool:
    """A column with any number in it is one of numbers, and a word among them is an error."""
    if cells.dtype.kind in "OUS":
        return not any(map(_is_number, cells.flat))
    return cells.dtype.kind in "mM"


def _is_number(cell: Any) -> bool:
    try:
        return not isinstance(cell, _TIMES) and not np.isnan(float(cell))
    except (TypeError, ValueError):
        return False


def _numbers(name: str, cells: np.ndarray, rows: np.ndarray, notes: list[str]) -> np.ndarray:
    if len(cells) < 2:
        raise InputError(" ".join([f"{name!r} needs at least two observations.", *notes[-1:]]))
    if cells.dtype.kind in "OUS":
        for row, entries in zip(rows, cells.reshape(len(cells), -1).tolist(), strict=True):
            for cell in entries:
                if not _is_number(cell) and not isinstance(cell, numbers.Real):
                    raise InputError(
                        f"Observation {row} of {name!r} is {shown([cell])}, which is not a number; "
                        "correct it, or remove that row or column."
                    )
    array = to_floats(f"A sample of {name!r}", cells)
    for place in np.argwhere(~np.isfinite(array))[:1]:
        fault = "NaN" if np.isnan(array[tuple(place)]) else "infinite"
        raise InputError(
            f"Observation {rows[place[0]]} of {name!r} is {fault}; correct it or remove that row."
        )
    return array

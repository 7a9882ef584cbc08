"""A history's rows, as scenarios of one problem."""

from __future__ import annotations

import itertools
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.formulation.problem import Problem
from torchrcc.formulation.traced import TracedProblem
from torchrcc.model.layout import Layout, entry_names
from torchrcc.network.problem import NetworkProblem
from torchrcc.results.checksums import checksums
from torchrcc.tables.dates import period_of
from torchrcc.tables.frames import labelled_entry
from torchrcc.tables.history import History, load_history
from torchrcc.tables.names import listed


@dataclass(frozen=True)
class Past:
    source: str
    scenarios: Tensor  # flat, one a row
    row_numbers: np.ndarray
    dates: Sequence[str] = ()
    notes: tuple[str, ...] = ()
    files: dict[str, str] = field(default_factory=dict)  # its checksum by its path, if it is a file

    @cached_property
    def period(self) -> tuple[str, str] | None:
        return period_of(self.dates)

    def row_name(self, at: int) -> str:
        """Its date, with its number only where the date does not tell it from other rows."""
        date, number = self.dates[at] if self.dates else "", f"row {self.row_numbers[at]}"
        return number if not date else date if self.dates.count(date) == 1 else f"{date} ({number})"


def read_past(problem: Problem, traced: TracedProblem, source: Any = None) -> Past | None:
    """`source` is a path, a dict or a DataFrame. By default, it is a network's own history."""
    layout = traced.support.stated
    if source is not None and not layout.size:
        raise InputError("The problem has nothing uncertain, so a history has nothing to test.")
    headings = _headings(problem, layout)
    if (history := _loaded(problem, source, list(itertools.chain(*headings)))) is None:
        return None
    assert history.row_numbers is not None
    scenarios, absent = traced.support.centre.repeat(len(history.row_numbers), 1), []
    for at, alike in enumerate(headings):
        if column := next((heading for heading in alike if heading in history), None):
            scenarios[:, at] = history[column]
        else:
            absent.append(alike[0])
    notes = list(history.notes)
    if absent:
        notes.append(
            f"The table has no column for {listed(absent)}. Each was held at its mean, so the failures "
            "that it causes are not counted."
        )
    past = Past(Path(history.source).name, scenarios, history.row_numbers, history.dates)
    outside = (scenarios < layout.lower) | (scenarios > layout.upper)
    if outside.any():
        row, at = outside.nonzero()[0].tolist()
        notes.append(
            f"Rows outside the stated ranges, which the guarantee does not cover: "
            f"{int(outside.any(1).sum()):,}. The first is {past.row_name(row)}, "
            f"where {listed([layout.names[at]])} is {scenarios[row, at]:g}."
        )
    return replace(past, notes=tuple(notes), files=checksums([source]))


def _headings(problem: Problem, layout: Layout) -> list[list[str]]:
    """For each parameter, the headings that its column may have: its network's, its labels, or its name."""
    if isinstance(problem, NetworkProblem):
        return [list(dict.fromkeys([problem.network.columns.get(name, name), name])) for name in layout.names]
    headings, uses = [], Counter(map(str, layout.labels))
    for name, shape in layout.shapes.items():
        axes = (None,) * (len(shape) - len(layout.axes[name])) + layout.axes[name]
        places = itertools.product(*(labels or range(size) for labels, size in zip(axes, shape, strict=True)))
        for entry, place in zip(entry_names(name, shape), places, strict=True):
            bare = [str(place[0])] if len(place) == 1 and uses[str(place[0])] == 1 else []
            # Where labels are numbers, `name[2]` could be a label or a position, and the label is meant.
            by_position = [] if any(isinstance(label, int) for label in place) else [entry]
            headings.append(list(dict.fromkeys([labelled_entry(name, place), *bare, *by_position])))
    return headings


def _loaded(problem: Problem, source: Any, columns: list[str]) -> History | None:
    if not isinstance(problem, NetworkProblem):
        return None if source is None else load_history(source, columns, all_needed=False)
    network, own = problem.network, problem.network.history
    if source is None:
        return network.table
    from_file = isinstance(source, str | os.PathLike)
    is_own = own and from_file and Path(os.path.expanduser(source)).resolve() == own.resolve()
    options = {key: text for key, text in network.history_options.items() if is_own or key == "missing"}
    return load_history(source, columns, all_needed=False, **options)

"""The uncertain values of a network file, gathered into one set of distributions."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchrcc.ambiguity.moments.declaration import MomentSet
from torchrcc.ambiguity.samples.declaration import SampleSet
from torchrcc.ambiguity.sets import Uncertainty
from torchrcc.errors import InputError
from torchrcc.model.declarations import Between, Uncertain
from torchrcc.network.fields import Fields, checked_number
from torchrcc.network.plant import Value
from torchrcc.tables.dates import first_step_back
from torchrcc.tables.history import History, load_history
from torchrcc.tables.names import fold, listed, quoted, suggestion
from torchrcc.tables.text import FilePath

MAX_PARAMETERS = 1000

_MOMENTS = ("mean", "variance", "std")
_READING_OPTIONS = ("sheet", "decimal", "delimiter", "encoding", "missing")
_SETS = ("moments", "samples")


class Parameters:
    """Collects the uncertain values as the reader meets them. `table` replaces the file's own."""

    def __init__(self, path: Path, history: Any, table: Any = None) -> None:
        self.path = path
        self.history = Fields(
            f"{path}, history",
            {"file": history} if isinstance(history, str) else {} if history is None else history,
            ("file", "set", "radius", "confidence", "covariance", *_READING_OPTIONS),
        )
        # How the file's own table is written says nothing of another.
        options = _READING_OPTIONS if table is None else ("missing",)
        self.history_options = {key: self.history.text(key) for key in options if key in self.history}
        self.source = _expanded(table) if isinstance(table, str | os.PathLike) else table
        if table is None and history is not None:
            # A file that was written on Windows must open anywhere.
            self.source = path.parent / _expanded(self.history.text("file").strip().replace("\\", "/"))
        self.stated: dict[str, Uncertain] = {}
        self.estimated: dict[str, tuple[float | None, float | None]] = {}
        self.demands: set[str] = set()
        self.columns: dict[str, str] = {}
        self.table: History | None = None

    def value(self, owner: Fields, key: str, name: str, default: float | None = None) -> Value:
        """The number under `key`, or else the name of the parameter that it declares."""
        if default is not None and key not in owner:
            return default
        if not isinstance(owner[key], dict):
            return owner.number(key)
        fields = Fields(owner.place(key), owner[key], ("lower", "upper", *_MOMENTS, "column"))
        if name in self.stated or name in self.estimated:
            raise InputError(f"{fields.label}: two uncertain values are named {quoted(name)}; rename a node.")
        if len(self.stated) + len(self.estimated) == MAX_PARAMETERS:
            raise InputError(f"{self.path} has more than {MAX_PARAMETERS:,} uncertain values, the limit.")
        if "column" in fields and not any(moment in fields for moment in _MOMENTS):
            name = self._estimate(fields, name)
            self.demands |= {name} if key == "demand" else set()
            return name
        self.stated[name] = _stated(fields)
        if "column" in fields:
            self.columns[name] = fields.name("column")
        return name

    def _estimate(self, fields: Fields, name: str) -> str:
        column = fields.name("column")
        if self.source is None:
            raise InputError(f"{fields.label} names a column, but the file names no 'history' table.")
        lower, upper = (fields.number(end) if end in fields else None for end in ("lower", "upper"))
        # Values that share a column are one parameter, and move together.
        for other, ends in self.estimated.items():
            if fold(self.columns[other]) == fold(column):
                if ends != (lower, upper):
                    raise InputError(
                        f"{fields.label} shares column {quoted(column)} with {quoted(other)}; "
                        "give both the same lower and upper."
                    )
                return other
        self.estimated[name], self.columns[name] = (lower, upper), column
        return name

    def uncertainty(self) -> Uncertainty | None:
        if self.source is not None and not self.columns:
            raise InputError(f"{self.history.label}: no value uses it; write {{column: NAME}} for a number.")
        try:
            # Read even if only the backtest needs it, so that a bad table is refused before the solve.
            if self.source is not None:
                self.table = load_history(
                    self.source, list(self.columns.values()), all_needed=True, **self.history_options
                )
            if self._uses_samples():
                return self._sample_set()
            if not self.estimated:
                return MomentSet(self.stated) if self.stated else None
            return _joined(self._moment_set(), self.stated)
        except InputError as error:
            message = str(error)
            raise type(error)(
                message if message.startswith(str(self.path)) else f"{self.path}: {message}"
            ) from None

    def ranges(self, uncertainty: Uncertainty | None) -> dict[str, tuple[float, float]]:
        if uncertainty is None:
            return {}
        layout = uncertainty._layout
        ends = zip(layout.lower.tolist(), layout.upper.tolist(), strict=True)
        return dict(zip(layout.names, ends, strict=True))

    def _check_range(self, table: History, name: str) -> None:
        assert table.row_numbers is not None
        values, (lower, upper) = table[self.columns[name]], self.estimated[name]
        for key, end, sign in (("lower", lower, -1), ("upper", upper, 1)):
            if end is not None and (beyond := sign * (values - end) > 0).any():
                at = int(beyond.nonzero()[0])
                raise InputError(
                    f"{table.source}, row {table.row_numbers[at]}, column {quoted(self.columns[name])}: "
                    f"{values[at]:.12g} is beyond the {key!r} of {quoted(name)}, which is {end:.12g}. "
                    "Widen the range, or correct the value or its unit."
                )

    def _samples(self) -> History:
        assert self.table is not None
        for name in self.estimated:
            self._check_range(self.table, name)
        return History({name: self.table[self.columns[name]] for name in self.estimated}, self.table.notes)

    def _uses_samples(self) -> bool:
        kind = fold(self.history.text("set")) if "set" in self.history else _SETS[0]
        if kind not in _SETS:
            raise InputError(f"{self.history.place('set')} is {quoted(kind)}. {suggestion(kind, _SETS)}")
        if kind == "moments" and "radius" in self.history:
            raise InputError(f"{self.history.place('radius')} needs 'set: samples'.")
        return kind == "samples"

    def _confidence(self) -> float | None:
        exact = "confidence" in self.history and fold(self.history.text("confidence")) == "none"
        return None if exact else self.history.probability("confidence", 0.95)

    def _moment_set(self) -> MomentSet:
        return MomentSet.from_samples(
            self._samples(),
            support=self.estimated,
            confidence=self._confidence(),
            covariance=self.history.flag("covariance"),
        )

    def _sample_set(self) -> SampleSet:
        label = f"{self.history.label}: with 'set: samples',"
        if self.stated:
            raise InputError(
                f"{label} every uncertain value comes from the table. Give {listed(self.stated)} a 'column' "
                "and no moments, or write a plain number."
            )
        if self.history.flag("covariance"):
            raise InputError(
                f"{label} the rows already show how the columns move together; remove 'covariance'."
            )
        if (confidence := self._confidence()) is None:
            raise InputError(f"{label} 'confidence' must be a number. To trust the rows, write 'radius: 0'.")
        # An end that is not given would lie well beyond the data, but a demand is never negative.
        support = {
            name: (0.0 if lower is None and name in self.demands else lower, upper)
            for name, (lower, upper) in self.estimated.items()
        }
        radius = self.history.number("radius") if "radius" in self.history else None
        samples = self._samples()
        if radius is None:
            assert self.table is not None
            samples.notes += _order_notes(self.table)
        return SampleSet(samples, support, radius, confidence=confidence)


def _expanded(path: FilePath) -> Path:
    """`Path.expanduser` would raise for a name such as ~past.csv, which is no user's."""
    return Path(os.path.expanduser(path))


def _order_notes(table: History) -> tuple[str, ...]:
    """The halves are taken by position, so the later one tests the plan only if the rows are in order."""
    if (rows := first_step_back(table.dates)) is None:
        return ()
    assert table.row_numbers is not None
    before, after = rows
    return (
        f"{table.source}, row {table.row_numbers[after]}: {quoted(table.dates[after])} follows "
        f"{quoted(table.dates[before])}. The first half of the rows shaped the plan and the second tested "
        "it, whatever their dates. To test on the later dates, sort the rows with the oldest first.",
    )


def _stated(fields: Fields) -> Uncertain:
    if "variance" in fields and "std" in fields:
        raise InputError(f"{fields.label} has both 'variance' and 'std'; keep one.")
    uncertain = Uncertain(
        fields.number("lower"), fields.number("upper"), _moment(fields, "mean"), _moment(fields, "variance")
    )
    return replace(uncertain, variance=_moment(fields, "std", power=2)) if "std" in fields else uncertain


def _moment(fields: Fields, key: str, power: int = 1) -> float | Between | None:
    if key not in fields:
        return None
    ranged = isinstance(fields[key], list)
    if ranged and len(fields[key]) != 2:
        raise InputError(
            f"{fields.place(key)} must be one number or two, [least, most], with decimal points."
        )
    ends = [checked_number(fields.place(key), end) for end in (fields[key] if ranged else [fields[key]])]
    if key != "mean" and min(ends) < 0:
        raise InputError(f"{fields.place(key)} is negative; give 0 or more.")
    return Between(ends[0] ** power, ends[1] ** power) if ranged else ends[0] ** power


def _joined(estimated: MomentSet, stated: dict[str, Uncertain]) -> MomentSet:
    """Both kinds of parameter, with nothing assumed of how one kind moves with the other."""
    lower, upper = (
        torch.nn.functional.pad(end, (0, len(stated), 0, len(stated)), value=unknown)
        for end, unknown in zip(estimated._covariance, (-torch.inf, torch.inf), strict=True)
    )
    joined = MomentSet(estimated.parameters | stated, covariance=Between(lower, upper))
    joined._notes = estimated._notes
    return joined

"""The uncertain values of a network file, gathered into one moment set."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchrcc.errors import InputError
from torchrcc.model.declarations import Between, Uncertain
from torchrcc.model.moment_set import MomentSet
from torchrcc.network.fields import Fields, checked_number
from torchrcc.network.plant import Value
from torchrcc.tables.history import History, load_history
from torchrcc.tables.names import fold, quoted

MAX_PARAMETERS = 1000

_MOMENTS = ("mean", "variance", "std")
_READING_OPTIONS = ("sheet", "decimal", "delimiter", "encoding", "missing")


class Parameters:
    """Collects the uncertain values as the reader meets them."""

    def __init__(self, path: Path, history: Any) -> None:
        self.path = path
        self.history = None
        if history is not None:
            self.history = Fields(
                f"{path}, history",
                {"file": history} if isinstance(history, str) else history,
                ("file", "confidence", "covariance", *_READING_OPTIONS),
            )
        self.stated: dict[str, Uncertain] = {}
        self.estimated: dict[str, tuple[float | None, float | None]] = {}
        self.columns: dict[str, str] = {}
        self.table: History | None = None

    @property
    def history_path(self) -> Path | None:
        if self.history is None:
            return None
        # A file that was written on Windows must open anywhere.
        return self.path.parent / Path(self.history.text("file").strip().replace("\\", "/")).expanduser()

    @property
    def history_options(self) -> dict[str, str]:
        if self.history is None:
            return {}
        return {key: self.history.text(key) for key in _READING_OPTIONS if key in self.history}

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
            return self._estimate(fields, name)
        self.stated[name] = _stated(fields)
        if "column" in fields:
            self.columns[name] = fields.name("column")
        return name

    def _estimate(self, fields: Fields, name: str) -> str:
        column = fields.name("column")
        if self.history is None:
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

    def moment_set(self) -> MomentSet | None:
        if self.history is not None and not self.columns:
            raise InputError(f"{self.history.label}: no value uses it; write {{column: NAME}} for a number.")
        try:
            # Read even if only the backtest needs it, so that a bad table is refused before the solve.
            table = self.table = self._table()
            if table is None or not self.estimated:
                return MomentSet(self.stated) if self.stated else None
            return _joined(self._from_history(table), self.stated)
        except InputError as error:
            message = str(error)
            raise type(error)(
                message if message.startswith(str(self.path)) else f"{self.path}: {message}"
            ) from None

    def ranges(self, uncertainty: MomentSet | None) -> dict[str, tuple[float, float]]:
        if uncertainty is None:
            return {}
        layout = uncertainty._layout
        ends = zip(layout.lower.tolist(), layout.upper.tolist(), strict=True)
        return dict(zip(layout.names, ends, strict=True))

    def _table(self) -> History | None:
        if self.history_path is None:
            return None
        columns = list(self.columns.values())
        return load_history(self.history_path, columns, all_needed=True, **self.history_options)

    def _check_range(self, table: History, name: str) -> None:
        assert table.row_numbers is not None
        values, (lower, upper) = table[self.columns[name]], self.estimated[name]
        for key, end, sign in (("lower", lower, -1), ("upper", upper, 1)):
            if end is not None and (beyond := sign * (values - end) > 0).any():
                at = int(beyond.nonzero()[0])
                raise InputError(
                    f"{self.history_path}, row {table.row_numbers[at]}, column {quoted(self.columns[name])}: "
                    f"{values[at]:.12g} is beyond the {key!r} of {quoted(name)}, which is {end:.12g}. "
                    "Widen the range, or correct the value or its unit."
                )

    def _from_history(self, table: History) -> MomentSet:
        assert self.history is not None
        for name in self.estimated:
            self._check_range(table, name)
        samples = History({name: table[self.columns[name]] for name in self.estimated}, table.notes)
        exact = "confidence" in self.history and fold(self.history.text("confidence")) == "none"
        return MomentSet.from_samples(
            samples,
            support=self.estimated,
            confidence=None if exact else self.history.probability("confidence", 0.95),
            covariance=self.history.flag("covariance"),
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

"""Named, shaped quantities laid out in one flat vector."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.model.declarations import Between, Uncertain, Variable, to_array, to_floats
from torchrcc.model.labels import Axes, axes_of, check_one_order, shared_axes

# The solver keeps dense derivatives. At this size, with as many constraints, one matrix takes 3.2 GB.
MAX_VARIABLES = 20_000
# A moment set keeps several matrices over all pairs of parameters. At this size each takes 200 MB.
MAX_PARAMETERS = 5_000
_ROUNDING = 1e-9  # a bound such as 0.3 / 0.1 means the whole number beside it


class _Named(dict[str, Tensor]):
    kind = "entry"

    def __missing__(self, name: str) -> Tensor:
        raise InputError(f"There is no {self.kind} named {name!r}. The names are: {_listed(self)}.")


def _listed(names: Mapping[str, Any]) -> str:
    return ", ".join(map(repr, names)) or "none"


class Layout:
    """The names, shapes and bounds of the variables, or of the uncertain parameters."""

    def __init__(self, kind: str, declared: Mapping[str, Any], expected: type[Variable | Uncertain]) -> None:
        if not isinstance(declared, Mapping):
            raise InputError(f"The {kind}s must be a dict of {expected.__name__} by name.")
        check_size(f"{kind}s", len(declared), expected)
        self.kind = kind
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.axes: dict[str, Axes] = {}  # the labels of an array's entries, where it was declared with any
        lowers, uppers = [torch.zeros(0, dtype=torch.float64)], [torch.zeros(0, dtype=torch.float64)]
        size = 0
        whole: list[bool] = []
        for name, item in declared.items():
            label = f"{kind} {name!r}"
            if not isinstance(name, str) or not isinstance(item, expected):
                raise InputError(
                    f"The {label} must be a {expected.__name__}(lower, upper), named by a string."
                )
            shape = self.shapes[name] = _shape_of(label, item)
            size += math.prod(shape)
            check_size(f"{kind}s up to {name!r}", size, expected)
            self.axes[name] = _axes_of(label, item, name, shape)
            namings = self.namings(name)
            lowers.append(to_array(f"The lower bound of {label}", item.lower, shape, namings).reshape(-1))
            uppers.append(to_array(f"The upper bound of {label}", item.upper, shape, namings).reshape(-1))
            _check_bounds(kind, entry_names(name, shape), lowers[-1], uppers[-1], expected is Uncertain)
            if item.integer not in (True, False):
                raise InputError(f"integer is {item.integer!r} for the {label}; give True or False.")
            if item.integer:
                lowers[-1], uppers[-1] = _whole_bounds(kind, entry_names(name, shape), lowers[-1], uppers[-1])
            whole += [bool(item.integer)] * math.prod(shape)
        check_one_order(self.labelled)
        self.lower, self.upper = torch.cat(lowers), torch.cat(uppers)
        self.integer = torch.tensor(whole, dtype=torch.bool)
        self.size = len(self.lower)

    @property
    def names(self) -> list[str]:
        """One name for each entry of the flat vector, such as `flow[2]`."""
        return [entry for name, shape in self.shapes.items() for entry in entry_names(name, shape)]

    @property
    def labelled(self) -> list[tuple[str, Axes]]:
        return [(f"The {self.kind} {name!r}", axes) for name, axes in self.axes.items()]

    def namings(self, name: str) -> list[Axes]:
        """How an array's entries may be labelled: as they were declared or, in a vector, by their names."""
        shape = self.shapes[name]
        return [self.axes[name], *([(tuple(entry_names(name, shape)),)] if len(shape) < 2 else [])]

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """Like `names`, but with the labels of each vector that was declared with any."""
        labels: list[Hashable] = []
        for name, shape in self.shapes.items():
            own = self.axes[name][0] if len(shape) == 1 and self.axes[name] else None
            labels += own or entry_names(name, shape)
        return tuple(labels)

    def within(self, lower: np.ndarray, upper: np.ndarray) -> Layout:
        """The same entries, with their ranges cut to these ends."""
        narrowed = copy.copy(self)
        narrowed.lower = self.lower.maximum(torch.from_numpy(lower))
        narrowed.upper = self.upper.minimum(torch.from_numpy(upper))
        return narrowed

    def unpack(self, flat: Tensor) -> dict[str, Tensor]:
        """The named tensors of a vector, or of a batch of vectors (one a row)."""
        named = _Named()
        named.kind = self.kind
        if not any(self.shapes.values()):
            named.update(zip(self.shapes, flat.unbind(-1), strict=True))
            return named
        parts = flat.split([math.prod(shape) for shape in self.shapes.values()], -1)
        for (name, shape), part in zip(self.shapes.items(), parts, strict=True):
            named[name] = part.reshape((*flat.shape[:-1], *shape))
        return named

    def pack(self, named: Mapping[str, Any]) -> Tensor:
        """The flat vector of a user's values, which must name every entry and nothing else."""
        if not isinstance(named, Mapping):
            raise InputError(f"Give the {self.kind}s as a dict by name: {_listed(self.shapes)}.")
        for name in named:
            if name not in self.shapes:
                raise InputError(
                    f"There is no {self.kind} named {name!r}. The names are: {_listed(self.shapes)}."
                )
        parts = []
        for name, shape in self.shapes.items():
            if name not in named:
                raise InputError(f"No value is given for {self.kind} {name!r}.")
            label = f"The value of {self.kind} {name!r}"
            parts.append(to_array(label, named[name], shape, self.namings(name)).reshape(-1))
            if not parts[-1].isfinite().all():
                raise InputError(f"The value of {self.kind} {name!r} is infinite.")
        return torch.cat(parts)


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]


def check_size(what: str, count: int, kind: type[Variable | Uncertain]) -> None:
    most = MAX_VARIABLES if kind is Variable else MAX_PARAMETERS
    if count > most:
        raise InputError(
            f"The {what} have at least {count:,} entries, and the limit is {most:,}, since the solver keeps "
            "dense matrices over them. Aggregate them, or split the problem."
        )


def _fields(label: str, item: Variable | Uncertain) -> dict[str, Any]:
    """All the numbers of a declaration, by what a message calls them."""
    given = {"lower bound": item.lower, "upper bound": item.upper}
    for field in ("mean", "variance", "std"):
        known = getattr(item, field, None)
        if isinstance(known, Between):
            given |= {f"least {field}": known.lower, f"greatest {field}": known.upper}
        elif known is not None:
            given[field] = known
    return {f"The {field} of {label}": numbers for field, numbers in given.items()}


def _axes_of(label: str, item: Variable | Uncertain, name: str, shape: tuple[int, ...]) -> Axes:
    """The labels that a declaration gives its entries. The entries' own names already have their order."""
    given = {}
    for what, numbers in _fields(label, item).items():
        axes = axes_of(what, numbers)
        if axes and set(axes[-1] or ()) != set(entry_names(name, shape)):
            # One label cannot stand for all the entries that it would be broadcast to.
            lengths = zip(reversed(axes), reversed(shape), strict=False)
            given[what] = tuple(labels if len(labels or ()) == n else None for labels, n in lengths)[::-1]
    return shared_axes(given)


def _shape_of(label: str, item: Variable | Uncertain) -> tuple[int, ...]:
    """The declared shape or, where none is declared, the shape of the numbers given."""
    try:
        shape = torch.Size([item.shape] if isinstance(item.shape, int) else item.shape)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"The shape of {label} must be a tuple of whole numbers, not {item.shape!r}."
        ) from None
    if not shape:
        shapes = [torch.Size(to_floats(*field).shape) for field in _fields(label, item).items()]
        shape = max(shapes, key=lambda candidate: (len(candidate), candidate.numel()))
    if any(length < 1 for length in shape):
        raise InputError(f"The shape of {label} is {tuple(shape)}; every length must be at least 1.")
    return tuple(shape)


def _whole_bounds(kind: str, names: list[str], lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest whole number in each range."""
    least, most = (lower - _ROUNDING).ceil() + 0.0, (upper + _ROUNDING).floor() + 0.0
    for index in (least > most).nonzero().flatten().tolist():
        raise InputError(
            f"The {kind} {names[index]!r} takes whole numbers, but there is none between "
            f"{lower[index]:g} and {upper[index]:g}."
        )
    return least, most


def _check_bounds(kind: str, names: list[str], lower: Tensor, upper: Tensor, may_be_open: bool) -> None:
    for name, low, high in zip(names, lower.tolist(), upper.tolist(), strict=True):
        if not math.isfinite(high - low) and not (may_be_open and low < high):
            raise InputError(
                f"The {kind} {name!r} has an infinite bound, [{low:g}, {high:g}]. "
                "Give finite bounds, as tight as you know them."
            )
        if low > high:
            raise InputError(
                f"The {kind} {name!r} has its lower bound {low:g} above its upper bound {high:g}; swap them."
            )

"""Named, shaped quantities laid out in one flat vector."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.model.declarations import Between, Uncertain, Variable, to_array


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
        self.kind = kind
        self.shapes: dict[str, tuple[int, ...]] = {}
        lowers, uppers = [torch.zeros(0, dtype=torch.float64)], [torch.zeros(0, dtype=torch.float64)]
        for name, item in declared.items():
            label = f"{kind} {name!r}"
            if not isinstance(name, str) or not isinstance(item, expected):
                raise InputError(
                    f"The {label} must be a {expected.__name__}(lower, upper), named by a string."
                )
            shape = self.shapes[name] = _shape_of(label, item)
            lower = to_array(f"The lower bound of {label}", item.lower, shape).reshape(-1)
            upper = to_array(f"The upper bound of {label}", item.upper, shape).reshape(-1)
            _check_bounds(kind, entry_names(name, shape), lower, upper)
            lowers.append(lower)
            uppers.append(upper)
        self.lower, self.upper = torch.cat(lowers), torch.cat(uppers)
        self.size = len(self.lower)

    @property
    def names(self) -> list[str]:
        """One name for each entry of the flat vector, such as `flow[2]`."""
        return [entry for name, shape in self.shapes.items() for entry in entry_names(name, shape)]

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
            parts.append(to_array(f"The value of {self.kind} {name!r}", named[name], shape).reshape(-1))
            if not parts[-1].isfinite().all():
                raise InputError(f"The value of {self.kind} {name!r} is infinite.")
        return torch.cat(parts)


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]


def _shape_of(label: str, item: Variable | Uncertain) -> tuple[int, ...]:
    """The declared shape or, where none is declared, the shape of the numbers given."""
    try:
        shape = torch.Size([item.shape] if isinstance(item.shape, int) else item.shape)
    except TypeError:
        raise InputError(
            f"The shape of {label} must be a tuple of whole numbers, not {item.shape!r}."
        ) from None
    if not shape:
        given = {"lower bound": item.lower, "upper bound": item.upper}
        for field in ("mean", "variance"):
            known = getattr(item, field, None)
            if isinstance(known, Between):
                given |= {f"least {field}": known.lower, f"greatest {field}": known.upper}
            elif known is not None:
                given[field] = known
        shapes = [to_array(f"The {field} of {label}", numbers).shape for field, numbers in given.items()]
        shape = max(shapes, key=lambda candidate: (len(candidate), candidate.numel()))
    if any(length < 1 for length in shape):
        raise InputError(f"The shape of {label} is {tuple(shape)}; every length must be at least 1.")
    return tuple(shape)


def _check_bounds(kind: str, names: list[str], lower: Tensor, upper: Tensor) -> None:
    for name, low, high in zip(names, lower.tolist(), upper.tolist(), strict=True):
        if not math.isfinite(high - low):
            raise InputError(
                f"The {kind} {name!r} has an infinite bound, [{low:g}, {high:g}]. "
                "Give finite bounds, as tight as you know them."
            )
        if low > high:
            raise InputError(
                f"The {kind} {name!r} has its lower bound {low:g} above its upper bound {high:g}; swap them."
            )

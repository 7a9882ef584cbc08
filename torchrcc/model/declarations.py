"""Decisions, uncertain parameters and what is known of them."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import FrozenInstanceError, dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.model.labels import Axes, axes_of, order_of

OBJECTIVE = "objective"  # its name among the losses, the risks and the deltas

Numbers = float | Sequence[Any] | np.ndarray | Tensor
Shape = int | Sequence[int]
ScenarioFunction = Callable[[Mapping[str, Tensor]], Any]
Declaration = TypeVar("Declaration", bound=type)


def _explains_being_frozen(kind: Declaration) -> Declaration:
    """A frozen dataclass refuses an assignment without saying what to do instead."""
    assign = vars(kind)["__setattr__"]

    def explained(self: Any, name: str, value: Any) -> None:
        try:
            assign(self, name, value)
        except FrozenInstanceError:
            raise FrozenInstanceError(
                f"{kind.__name__}.{name} cannot be changed. Build a new {kind.__name__}, for example with "
                f"dataclasses.replace(old, {name}=...), and put it in the place of the old one."
            ) from None

    kind.__setattr__ = explained  # type: ignore[method-assign,assignment]
    return kind


@_explains_being_frozen
@dataclass(frozen=True, eq=False)
class Variable:
    """A decision. Its bounds are finite numbers or arrays. With `integer`, it takes whole numbers only."""

    lower: Numbers
    upper: Numbers
    shape: Shape = ()
    integer: bool = False


@_explains_being_frozen
@dataclass(frozen=True, eq=False)
class Between:
    """A moment that is known only to lie in a range. Either end may be infinite."""

    lower: Numbers
    upper: Numbers


@_explains_being_frozen
@dataclass(frozen=True, eq=False)
class Uncertain:
    """An uncertain parameter: its range, and its mean and its variance (or `std`) where they are known.

    An end may be infinite if both are bounded. With `integer`, it takes whole numbers only.
    """

    lower: Numbers
    upper: Numbers
    mean: Numbers | Between | None = None
    variance: Numbers | Between | None = None
    shape: Shape = ()
    std: Numbers | Between | None = None
    integer: bool = False


@_explains_being_frozen
@dataclass(frozen=True, eq=False)
class Moment:
    """The statement that E[function(w)] equals `value`, or lies in it if it is a `Between`."""

    function: ScenarioFunction
    value: Numbers | Between


def to_floats(label: str, numbers: Any) -> np.ndarray:
    """A float64 copy, by position. NumPy alone would read dates, and what lies under a mask, as numbers."""
    if isinstance(numbers, Tensor) and not numbers.is_complex():
        numbers = numbers.detach().to("cpu", torch.float64)
    if _is_masked(numbers):
        raise InputError(f"{label} has a masked value; give a number there, with .filled() for example.")
    try:
        array = np.asarray(numbers)
        if numbers is None or isinstance(numbers, str) or array.dtype.kind in "mMcV":
            raise TypeError
        return array.astype(np.float64, order="C")
    except (TypeError, ValueError, RuntimeError):
        given = " ".join(reprlib.repr(numbers).split())
        raise InputError(f"{label} must be a number or an array of numbers, not {given}.") from None


def _is_masked(numbers: Any) -> bool:
    if isinstance(numbers, list | tuple):
        nested = any(issubclass(kind, list | tuple | np.ndarray) for kind in set(map(type, numbers)))
        return nested and any(map(_is_masked, numbers))
    return isinstance(numbers, np.ma.MaskedArray) and bool(np.ma.is_masked(numbers))


def to_array(
    label: str, numbers: Any, shape: Sequence[int] | None = None, namings: Sequence[Axes] = ()
) -> Tensor:
    """A user's numbers as a float64 tensor on the CPU, broadcast to `shape`.

    Labelled numbers are put in the order of the naming that they match, and refused if they match none.
    """
    floats = to_floats(label, numbers)
    for depth, labels in enumerate(reversed(axes_of(label, numbers)), 1):
        if labels is not None:
            known = [axes[-depth] for axes in namings if len(axes) >= depth]
            floats = floats.take(order_of(label, labels, *known), -depth)
    array = torch.from_numpy(floats)
    if array.isnan().any():
        raise InputError(f"{label} is NaN; give a number.")
    try:
        return array if shape is None else array.broadcast_to(tuple(shape)).clone()
    except RuntimeError:
        raise InputError(
            f"{label} has shape {tuple(array.shape)}, which does not fit shape {tuple(shape or ())}."
        ) from None


def to_range(
    label: str, known: Any, shape: Sequence[int], namings: Sequence[Axes] = ()
) -> tuple[Tensor, Tensor]:
    """The two ends, flattened, of a value, a `Between` or None (nothing known)."""
    if known is None:
        known = Between(-torch.inf, torch.inf)
    ends = (known.lower, known.upper) if isinstance(known, Between) else (known, known)
    lower, upper = (to_array(label, end, shape, namings).reshape(-1) for end in ends)
    if (lower > upper).any():
        raise InputError(f"{label} is a Between whose lower end is above its upper end; swap them.")
    if (lower == torch.inf).any() or (upper == -torch.inf).any():
        raise InputError(f"{label} is infinite; give a finite value, or a Between with one infinite end.")
    return lower, upper

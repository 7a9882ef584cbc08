"""The range of each elementary function over an interval, and of its first three derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrcc.enclosure.interval import UNDERFLOW, Interval, exact_product

# All that is assumed of torch's elementary functions: this relative error (64 units in the last place
# or more), plus an absolute error of UNDERFLOW.
ACCURACY = 2.0**-46
_LARGEST_MULTIPLIED_POWER = 64

Derivatives = tuple[Interval, Interval, Interval]


@dataclass(frozen=True)
class Smooth:
    """`derivatives` takes the argument and the function's range. It is unbounded where there are none."""

    range: Callable[[Interval], Interval]
    derivatives: Callable[[Interval, Interval], Derivatives]


def around(value: Tensor, exact: Tensor | bool = False) -> Interval:
    """The true value of a function that torch computed as `value`."""
    finite = value.nan_to_num(nan=math.nan)
    error = torch.where(
        torch.as_tensor(exact, device=value.device), 0.0, finite.abs() * (2 * ACCURACY) + 2 * UNDERFLOW
    )
    return Interval.of(finite - error, finite + error).hull(Interval.of(value, value))


def inexact(number: float, like: Interval) -> Interval:
    """An irrational constant, from its value in floating point."""
    return around(like.lower.new_tensor(number))


def _increasing(
    function: Callable[[Tensor], Tensor],
    exact_at: float,
    image: tuple[float, float] = (-math.inf, math.inf),
    domain: tuple[float, float] = (-math.inf, math.inf),
) -> Callable[[Interval], Interval]:
    """`exact_at` is an argument whose value (0, ½ or 1) torch gives exactly; it bounds those beside it."""
    pivot = function(torch.tensor(exact_at, dtype=torch.float64)).item()

    def enclose(x: Interval) -> Interval:
        ends = torch.stack([x.lower, x.upper])
        values = around(function(ends), ends == exact_at)
        lower = torch.where(x.lower >= exact_at, values.lower[0].clamp(min=pivot), values.lower[0])
        upper = torch.where(x.upper <= exact_at, values.upper[1].clamp(max=pivot), values.upper[1])
        outside = (x.lower < domain[0]) | (x.upper > domain[1])
        return Interval.of(lower.clamp(*image), upper.clamp(*image), x.nan | outside)

    return enclose


def _may_hold(x: Interval, phase: float, period: float) -> Tensor:
    """False only if no `phase + k · period` lies in `x`."""
    first, last = (x.lower - phase) / period, (x.upper - phase) / period
    margin = (x.magnitude + 8) * ACCURACY
    return ~((first - margin).ceil() > last + margin)


def _wave(function: Callable[[Tensor], Tensor], crest: float) -> Callable[[Interval], Interval]:
    def enclose(x: Interval) -> Interval:
        ends = torch.stack([x.lower, x.upper])
        values = around(function(ends), ends == 0)
        lower = torch.where(_may_hold(x, crest + math.pi, math.tau), -1.0, values.lower.amin(0))
        upper = torch.where(_may_hold(x, crest, math.tau), 1.0, values.upper.amax(0))
        return Interval.of(lower.clamp(min=-1), upper.clamp(max=1), x.unbounded)

    return enclose


_sin, _cos = _wave(torch.sin, math.pi / 2), _wave(torch.cos, 0.0)
_exp = _increasing(torch.exp, 0, (0, math.inf))
_sigmoid = _increasing(torch.sigmoid, 0, (0, 1))
_log1p = _increasing(torch.log1p, 0, domain=(-1, math.inf))


def _tan(x: Interval) -> Interval:
    ends = torch.stack([x.lower, x.upper])
    values = around(ends.tan(), ends == 0)
    pole = _may_hold(x, math.pi / 2, math.pi)
    lower, upper = torch.where(pole, -math.inf, values.lower[0]), torch.where(pole, math.inf, values.upper[1])
    return Interval.of(lower, upper, x.unbounded)


def _sqrt(x: Interval) -> Interval:
    ends = torch.stack([x.lower, x.upper])
    roots = ends.sqrt()
    squares = roots * roots
    values = around(roots, exact_product(roots, roots, squares) & (squares == ends))
    return Interval.of(values.lower[0].clamp(min=0), values.upper[1], x.lower < 0)


def _softplus(x: Interval) -> Interval:
    def at(end: Tensor) -> Interval:
        point = Interval.of(end, end)
        return point.maximum(x.lift(0.0)) + _log1p(_exp(-abs(point)))

    return Interval.of(at(x.lower).lower, at(x.upper).upper, x.nan)


def _whole_power(x: Interval, exponent: int) -> Interval:
    if exponent <= 0:
        return x.lift(1.0)
    if exponent == 1:
        return x
    if exponent % 2 == 0:
        return _whole_power(x.square(), exponent // 2)
    ends = torch.stack([x.lower, x.upper])
    points = Interval.of(ends, ends)
    values = points * _whole_power(points, exponent - 1)
    return Interval.of(values.lower[0], values.upper[1], x.nan)


def _power_derivatives(exponent: float) -> Callable[[Interval, Interval], Derivatives]:
    def derivatives(x: Interval, y: Interval) -> Derivatives:
        factor = x.lift(exponent)
        first = y / x * factor
        second = first / x * (factor - 1)
        return first, second, second / x * (factor - 2)

    return derivatives


def power(exponent: float) -> Smooth:
    """x ** exponent, for a finite exponent above 0."""
    if exponent == 0.5:
        return Smooth(_sqrt, _power_derivatives(0.5))
    if exponent % 1 or exponent > _LARGEST_MULTIPLIED_POWER:
        rising = _increasing(lambda x: x**exponent, 1, (0, math.inf), (0, math.inf))

        def enclose(x: Interval) -> Interval:
            if exponent % 2 == 1:
                return x * power(exponent - 1).range(x)
            y = rising(x if exponent % 2 else abs(x))
            return x.where(x.magnitude == 0, y)

        return Smooth(enclose, _power_derivatives(exponent))
    whole = int(exponent)

    def derivatives(x: Interval, y: Interval) -> Derivatives:
        first, second, third = (_whole_power(x, whole - k) * float(math.perm(whole, k)) for k in (1, 2, 3))
        return first, second, third

    return Smooth(lambda x: _whole_power(x, whole), derivatives)


def _reciprocal(x: Interval) -> Interval:
    return x.lift(1.0) / x


def _log_derivatives(x: Interval) -> Derivatives:
    first = _reciprocal(x)
    square = first.square()
    return first, -square, square * first * 2


def _sigmoid_derivatives(y: Interval) -> Derivatives:
    centred = y - 0.5
    first = -centred.square() + 0.25
    return first, first * centred * -2, (-(first * 6 - 0.5).square() + 0.25) / 6


def _tanh_derivatives(x: Interval, y: Interval) -> Derivatives:
    first = -y.square() + 1
    return first, first * y * -2, (-(first * 3 - 1).square() + 1) * 2 / 3


def _tan_derivatives(x: Interval, y: Interval) -> Derivatives:
    first = y.square() + 1
    return first, first * y * 2, first * (first * 6 - 4)


def _atan_derivatives(x: Interval, y: Interval) -> Derivatives:
    first = _reciprocal(x.square() + 1)
    square = first.square()
    return first, square * x * -2, square * (first * -8 + 6)


def _asin_derivatives(x: Interval, y: Interval) -> Derivatives:
    first = _reciprocal(_sqrt(-x.square() + 1))
    cube = first * first.square()
    return first, cube * x, cube * first.square() * (x.square() * 2 + 1)


def _asinh_derivatives(x: Interval, y: Interval) -> Derivatives:
    first = _reciprocal(_sqrt(x.square() + 1))
    cube = first * first.square()
    return first, -cube * x, cube * first.square() * (x.square() * 2 - 1)


def _erf_derivatives(x: Interval, y: Interval) -> Derivatives:
    first = _exp(-x.square()) * inexact(2 / math.sqrt(math.pi), x)
    return first, first * x * -2, first * (x.square() * 4 - 2)


def _softplus_derivatives(x: Interval, y: Interval) -> Derivatives:
    first = _sigmoid(x)
    return first, *_sigmoid_derivatives(first)[:2]


RECIPROCAL = Smooth(_reciprocal, _power_derivatives(-1.0))
SOFTPLUS = Smooth(_softplus, _softplus_derivatives)
FUNCTIONS = {
    "exp": Smooth(_exp, lambda x, y: (y, y, y)),
    "expm1": Smooth(_increasing(torch.expm1, 0, (-1, math.inf)), lambda x, y: (_exp(x),) * 3),
    "log": Smooth(_increasing(torch.log, 1, domain=(0, math.inf)), lambda x, y: _log_derivatives(x)),
    "log1p": Smooth(_log1p, lambda x, y: _log_derivatives(x + 1)),
    "sqrt": power(0.5),
    "reciprocal": RECIPROCAL,
    "sin": Smooth(_sin, lambda x, y: (_cos(x), -y, -_cos(x))),
    "cos": Smooth(_cos, lambda x, y: (-_sin(x), -y, _sin(x))),
    "tan": Smooth(_tan, _tan_derivatives),
    "asin": Smooth(_increasing(torch.asin, 0, domain=(-1, 1)), _asin_derivatives),
    "atan": Smooth(_increasing(torch.atan, 0), _atan_derivatives),
    "asinh": Smooth(_increasing(torch.asinh, 0), _asinh_derivatives),
    "tanh": Smooth(_increasing(torch.tanh, 0, (-1, 1)), _tanh_derivatives),
    "sigmoid": Smooth(_sigmoid, lambda x, y: _sigmoid_derivatives(y)),
    "erf": Smooth(_increasing(torch.erf, 0, (-1, 1)), _erf_derivatives),
}

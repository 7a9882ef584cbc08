"""Enclosures of ATen's entry-by-entry operations. Each rule takes the `Cases`, then ATen's own arguments."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrcc.enclosure.cases import Cases, select
from torchrcc.enclosure.elementary import FUNCTIONS, RECIPROCAL, SOFTPLUS, inexact, power
from torchrcc.enclosure.enclosure import Enclosure
from torchrcc.enclosure.interval import Interval

Rule = Callable[..., Any]
Operand = Enclosure | float


class UncoveredError(Exception):
    """The prover has no enclosure for an operation, or for these arguments of it."""


def exp(x: Enclosure) -> Enclosure:
    return x.through(FUNCTIONS["exp"])


def log(x: Enclosure) -> Enclosure:
    return x.through(FUNCTIONS["log"])


def negation(truth: Enclosure) -> Enclosure:
    return -truth + 1.0


def nonzero(cases: Cases, x: Enclosure) -> Enclosure:
    return negation(_equal(cases, x, 0.0))


def _scaled(x: Enclosure, factor: float) -> Enclosure:
    return x if factor == 1 else x * factor


def _equal(cases: Cases, x: Enclosure, y: Operand) -> Enclosure:
    return cases.greater(x, x.lift(y), negated=True) * cases.greater(x.lift(y), x, negated=True)


def _may_be_nan(x: Enclosure, mask: Tensor) -> Enclosure:
    return Enclosure.of(Interval.of(x.span.lower, x.span.upper, x.span.nan | mask), x.model, x.blame, (x,))


def fixed_power(x: Enclosure, exponent: float) -> Enclosure:
    if not math.isfinite(exponent):
        raise UncoveredError("an exponent that is not finite")
    if exponent < 0:
        return fixed_power(x, -exponent).through(RECIPROCAL)
    if exponent == 0:
        return x.stepped(Interval.point(torch.ones_like(x.span.lower)))
    if exponent in (1, 2):
        return x if exponent == 1 else x * x
    return x.through(power(float(exponent)))


def _power(cases: Cases, base: Operand, exponent: Operand) -> Enclosure:
    if not isinstance(exponent, Enclosure):
        assert isinstance(base, Enclosure)
        return fixed_power(base, exponent)
    base = exponent.lift(base)
    if exponent.value is None:
        result = exp(exponent * log(base))
        # The sign of a zero decides what its negative powers are.
        return _may_be_nan(result, (base.span.lower <= 0) & (exponent.span.lower <= 0))
    result = base
    for each in exponent.value.double().unique().tolist():
        result = fixed_power(base, each).where(exponent.span.lower == each, result)
    return result


def _step(function: Callable[[Tensor], Tensor]) -> Rule:
    """A function that never falls, and that torch computes exactly."""
    return lambda cases, x: x.stepped(Interval.of(function(x.span.lower), function(x.span.upper), x.span.nan))


def _clamp(cases: Cases, x: Enclosure, min: Operand | None = None, max: Operand | None = None) -> Enclosure:
    x = x if min is None else cases.maximum(x, x.lift(min))
    return x if max is None else cases.minimum(x, x.lift(max))


def _positive(cases: Cases, x: Enclosure) -> Enclosure:
    return cases.greater(x, x.lift(0.0))


def _leaky_relu(cases: Cases, x: Enclosure, negative_slope: Operand = 0.01) -> Enclosure:
    if isinstance(negative_slope, Enclosure) or not 0 < negative_slope <= 1:
        return select(_positive(cases, x), x, x * negative_slope)
    return cases.maximum(x, x * negative_slope)


def _softplus(cases: Cases, x: Enclosure, beta: float = 1, threshold: float = 20) -> Enclosure:
    scaled = _scaled(x, beta)
    smooth = scaled.through(SOFTPLUS)
    return select(cases.greater(scaled, x.lift(threshold)), x, smooth if beta == 1 else smooth / beta)


def _elu(cases: Cases, x: Enclosure, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Enclosure:
    positive = _positive(cases, x)
    return _scaled(select(positive, x, _scaled(x, input_scale).through(FUNCTIONS["expm1"]) * alpha), scale)


def _gelu(cases: Cases, x: Enclosure, approximate: str = "none") -> Enclosure:
    if approximate == "tanh":
        inner = (x + fixed_power(x, 3) * inexact(0.044715, x.span)) * inexact(math.sqrt(2 / math.pi), x.span)
        gate = inner.through(FUNCTIONS["tanh"])
    else:
        gate = (x * inexact(math.sqrt(0.5), x.span)).through(FUNCTIONS["erf"])
    return x * (gate + 1.0) * 0.5


def _hypot(cases: Cases, x: Enclosure, y: Enclosure) -> Enclosure:
    return fixed_power(x * x + y * y, 0.5)


def _angle(cases: Cases, y: Enclosure, x: Enclosure) -> Enclosure:
    """Undecided on the negative x-axis, where the sign of a zero chooses between π and −π."""
    return (y / (_hypot(cases, x, y) + x)).through(FUNCTIONS["atan"]) * 2.0


def _hard_sigmoid(cases: Cases, x: Enclosure) -> Enclosure:
    return _clamp(cases, x + 3.0, 0.0, 6.0) / 6.0


def _sign(cases: Cases, x: Enclosure) -> Enclosure:
    return _may_be_nan(_positive(cases, x) - _positive(cases, -x), x.span.nan)


def _number_first(rule: Rule) -> Rule:
    """As in `torch.sub(1, x)`."""
    return lambda cases, x, y, **options: rule(
        cases, x if isinstance(x, Enclosure) else y.lift(x), y, **options
    )


def _divide(cases: Cases, x: Enclosure, y: Operand, rounding_mode: str | None = None) -> Enclosure:
    if rounding_mode is not None:
        raise UncoveredError("division with a rounding mode")
    return x / y


def _smooth(name: str) -> Rule:
    return lambda cases, x: x.through(FUNCTIONS[name])


POINTWISE: dict[str, Rule] = {
    **{name: _smooth(name) for name in FUNCTIONS},
    **{name: _step(getattr(torch, name)) for name in ("floor", "ceil", "round", "trunc")},
    "add": _number_first(lambda cases, x, y, alpha=1: x + _scaled(x.lift(y), alpha)),
    "sub": _number_first(lambda cases, x, y, alpha=1: x - _scaled(x.lift(y), alpha)),
    "rsub": lambda cases, x, y, alpha=1: x.lift(y) - _scaled(x, alpha),
    "neg": lambda cases, x: -x,
    "mul": _number_first(lambda cases, x, y: x * y),
    "div": _number_first(_divide),
    "addcmul": lambda cases, x, y, z, value=1: x + _scaled(y * z, value),
    "addcdiv": lambda cases, x, y, z, value=1: x + _scaled(y / z, value),
    "lerp": lambda cases, x, y, weight: x + (y - x) * weight,
    "pow": _power,
    "rsqrt": lambda cases, x: fixed_power(x, -0.5),
    "hypot": _hypot,
    "exp2": lambda cases, x: exp(x * inexact(math.log(2), x.span)),
    "log2": lambda cases, x: log(x) / inexact(math.log(2), x.span),
    "log10": lambda cases, x: log(x) / inexact(math.log(10), x.span),
    "logaddexp": lambda cases, x, y: y + (x - y).through(SOFTPLUS),
    "sinh": lambda cases, x: (x.through(FUNCTIONS["expm1"]) - (-x).through(FUNCTIONS["expm1"])) * 0.5,
    "cosh": lambda cases, x: (exp(x) + exp(-x)) * 0.5,
    "acos": lambda cases, x: -x.through(FUNCTIONS["asin"]) + inexact(math.pi / 2, x.span),
    "atan2": _angle,
    "acosh": lambda cases, x: log(x + fixed_power(x * x - 1.0, 0.5)),
    "atanh": lambda cases, x: (x.through(FUNCTIONS["log1p"]) - (-x).through(FUNCTIONS["log1p"])) * 0.5,
    "erfc": lambda cases, x: -x.through(FUNCTIONS["erf"]) + 1.0,
    "deg2rad": lambda cases, x: x * inexact(math.pi / 180, x.span),
    "rad2deg": lambda cases, x: x * inexact(180 / math.pi, x.span),
    "softplus": _softplus,
    "silu": lambda cases, x: x * x.through(FUNCTIONS["sigmoid"]),
    "mish": lambda cases, x: x * x.through(SOFTPLUS).through(FUNCTIONS["tanh"]),
    "gelu": _gelu,
    "elu": _elu,
    "leaky_relu": _leaky_relu,
    "_prelu_kernel": _leaky_relu,
    "log_sigmoid_forward": lambda cases, x: [-(-x).through(SOFTPLUS)],
    "relu": lambda cases, x: _clamp(cases, x, 0.0),
    "abs": Cases.abs,
    "maximum": Cases.maximum,
    "minimum": Cases.minimum,
    "clamp": _clamp,
    "clamp_min": lambda cases, x, min: _clamp(cases, x, min),
    "clamp_max": lambda cases, x, max: _clamp(cases, x, None, max),
    "hardtanh": lambda cases, x, min_val=-1, max_val=1: _clamp(cases, x, min_val, max_val),
    "hardsigmoid": _hard_sigmoid,
    "hardswish": lambda cases, x: x * _hard_sigmoid(cases, x),
    "sign": _sign,
    "sgn": _sign,
    "where": lambda cases, condition, x, y: select(condition, x, y),
    "masked_fill": lambda cases, x, mask, value: select(mask, x.lift(value), x),
    # In the Jacobians of equations.
    "tanh_backward": lambda cases, slope, y: slope * negation(y * y),
    "sigmoid_backward": lambda cases, slope, y: slope * (y * negation(y)),
    "threshold_backward": lambda cases, slope, x, edge: select(
        cases.greater(x, x.lift(edge), negated=True), x.lift(0.0), slope
    ),
}

COMPARISONS: dict[str, Rule] = {
    "gt": lambda cases, x, y: cases.greater(x, x.lift(y)),
    "lt": lambda cases, x, y: cases.greater(x.lift(y), x),
    "le": lambda cases, x, y: cases.greater(x, x.lift(y), negated=True),
    "ge": lambda cases, x, y: cases.greater(x.lift(y), x, negated=True),
    "eq": _equal,
    "ne": lambda cases, x, y: negation(_equal(cases, x, y)),
}

# These take booleans alone.
_GATES: dict[str, Rule] = {
    "not": lambda cases, x: negation(x),
    "and": lambda cases, x, y: x * y,
    "or": lambda cases, x, y: negation(negation(x) * negation(x.lift(y))),
    "xor": lambda cases, x, y: fixed_power(x - y, 2),
}
LOGIC = {f"{family}_{name}": rule for family in ("logical", "bitwise") for name, rule in _GATES.items()}

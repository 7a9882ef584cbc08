"""Each scalar operation on NumPy arrays: its value, and its slope in each operand."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special


class Rule(NamedTuple):
    value: Callable[..., np.ndarray]
    slopes: Callable[..., Sequence[Any]]  # of the value, and then of the operands


def _step(value: Callable[..., np.ndarray]) -> Rule:
    return Rule(value, lambda y, *operands: [0.0] * len(operands))


def _pick(index: np.ndarray, *options: np.ndarray) -> np.ndarray:
    valid = (-len(options) <= index) & (index < len(options))
    chosen = np.stack(options)[np.where(valid, index, 0).astype(int), np.arange(len(index))]
    return np.where(valid, chosen, np.nan)


_BELL = 2 / math.sqrt(math.pi)

RULES = {
    "div": Rule(np.divide, lambda y, a, b: [1 / b, -y / b]),
    "pow": Rule(np.power, lambda y, a, b: [b * a ** (b - 1), y * np.log(a)]),
    "sqrt": Rule(np.sqrt, lambda y, a: [0.5 / y]),
    "hypot": Rule(np.hypot, lambda y, a, b: [a / y, b / y]),
    "lerp": Rule(lambda a, b, c: a + c * (b - a), lambda y, a, b, c: [1 - c, c, b - a]),
    "exp": Rule(np.exp, lambda y, a: [y]),
    "exp2": Rule(np.exp2, lambda y, a: [math.log(2) * y]),
    "expm1": Rule(np.expm1, lambda y, a: [y + 1]),
    "log": Rule(np.log, lambda y, a: [1 / a]),
    "log2": Rule(np.log2, lambda y, a: [1 / (math.log(2) * a)]),
    "log10": Rule(np.log10, lambda y, a: [1 / (math.log(10) * a)]),
    "log1p": Rule(np.log1p, lambda y, a: [1 / (1 + a)]),
    "sin": Rule(np.sin, lambda y, a: [np.cos(a)]),
    "cos": Rule(np.cos, lambda y, a: [-np.sin(a)]),
    "tan": Rule(np.tan, lambda y, a: [1 + y * y]),
    "asin": Rule(np.arcsin, lambda y, a: [(1 - a * a) ** -0.5]),
    "acos": Rule(np.arccos, lambda y, a: [-((1 - a * a) ** -0.5)]),
    "atan": Rule(np.arctan, lambda y, a: [1 / (1 + a * a)]),
    "atan2": Rule(np.arctan2, lambda y, a, b: [b / (a * a + b * b), -a / (a * a + b * b)]),
    "sinh": Rule(np.sinh, lambda y, a: [np.cosh(a)]),
    "cosh": Rule(np.cosh, lambda y, a: [np.sinh(a)]),
    "tanh": Rule(np.tanh, lambda y, a: [1 - y * y]),
    "asinh": Rule(np.arcsinh, lambda y, a: [(a * a + 1) ** -0.5]),
    "acosh": Rule(np.arccosh, lambda y, a: [(a * a - 1) ** -0.5]),
    "atanh": Rule(np.arctanh, lambda y, a: [1 / (1 - a * a)]),
    "erf": Rule(scipy.special.erf, lambda y, a: [_BELL * np.exp(-a * a)]),
    "erfc": Rule(scipy.special.erfc, lambda y, a: [-_BELL * np.exp(-a * a)]),
    "max": Rule(np.maximum, lambda y, a, b: [a >= b, a < b]),
    "fmod": Rule(np.fmod, lambda y, a, b: [1.0, -np.trunc(a / b)]),
    "finite": Rule(lambda a: np.where(np.isfinite(a), a, 0.0), lambda y, a: [y == a]),
    "where": Rule(np.where, lambda y, mask, a, b: [0.0, mask != 0, mask == 0]),
    "pick": Rule(
        _pick,
        lambda y, index, *options: [0.0, *(index % len(options) == at for at in range(len(options)))],
    ),
    "floor": _step(np.floor),
    "ceil": _step(np.ceil),
    "trunc": _step(np.trunc),
    "rint": _step(np.rint),
    "lt": _step(np.less),
    "le": _step(np.less_equal),
    "eq": _step(np.equal),
    "ne": _step(np.not_equal),
    "reaches": _step(lambda a, b: (a == b) | np.isnan(a)),
}

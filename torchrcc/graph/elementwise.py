"""ATen's pointwise operations, each as a function of `Scalars` values."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from torchrcc.graph.machine import FUNCTIONS
from torchrcc.graph.scalars import ONE, ZERO, Scalars

Rule = Callable[..., int]


def elementwise_rules(s: Scalars, largest: float) -> dict[str, Rule]:
    """By ATen's name and with its arguments. `largest` is the greatest finite number of the precision."""

    def truth(a: int) -> int:
        if a in s.numbers or s.operations[a][0] in ("lt", "le", "eq", "ne"):
            return ZERO if a == ZERO else ONE if a in s.numbers else a
        return s.apply("ne", a, ZERO)

    def clamp(a: int, min: int | None = None, max: int | None = None) -> int:
        if min is not None and max is not None:
            return s.apply("clamp", a, min, max)
        return s.apply("max", a, min) if min is not None else s.apply("min", a, ZERO if max is None else max)

    def power(a: int, b: int) -> int:
        exponent = s.numbers.get(b, math.nan)
        if exponent == 0.5:
            return s.apply("sqrt", a)
        if exponent < 0 and (exponent == -0.5 or exponent.is_integer()):
            return s.div(ONE, power(a, s.neg(b)))
        if not (exponent.is_integer() and exponent <= 16):
            return s.apply("pow", a, b)
        if exponent == 0:
            return ONE
        half = power(a, s.number(exponent // 2))
        return s.mul(s.mul(half, half), a if exponent % 2 else ONE)

    def nan_to_num(
        a: int, nan: int | None = None, posinf: int | None = None, neginf: int | None = None
    ) -> int:
        if nan == posinf == neginf == ZERO:
            return s.apply("finite", a)
        result = s.where(s.apply("ne", a, a), nan or ZERO, a)
        for sign, stand_in in ((1, posinf), (-1, neginf)):
            stand_in = s.number(sign * largest) if stand_in is None else stand_in
            result = s.where(s.apply("eq", a, s.number(sign * math.inf)), stand_in, result)
        return result

    def sign(a: int) -> int:
        return s.sub(s.apply("lt", ZERO, a), s.apply("lt", a, ZERO))

    def opposed(rest: int, b: int) -> int:
        return s.mul(truth(rest), s.apply("ne", s.apply("lt", b, ZERO), s.apply("lt", rest, ZERO)))

    def remainder(a: int, b: int) -> int:
        rest = s.apply("fmod", a, b)
        return s.where(opposed(rest, b), s.add(rest, b), rest)

    def floor_divide(a: int, b: int) -> int:
        """From the exact remainder, as in PyTorch: 1 // 0.1 is 9, though 1 / 0.1 rounds to 10."""
        rest = s.apply("fmod", a, b)
        return s.where(b, s.apply("rint", s.sub(s.div(s.sub(a, rest), b), opposed(rest, b))), s.div(a, b))

    def ignoring_nan(end: str, a: int, b: int) -> int:
        return s.where(s.apply("ne", a, a), b, s.where(s.apply("ne", b, b), a, s.apply(end, a, b)))

    rules: dict[str, Rule] = {
        name: partial(s.apply, name) for name in (*FUNCTIONS, "abs", "lt", "le", "eq", "ne")
    }
    return rules | {
        "add": lambda a, b, alpha=ONE: s.add(a, s.mul(alpha, b)),
        "sub": lambda a, b, alpha=ONE: s.sub(a, s.mul(alpha, b)),
        "rsub": lambda a, b, alpha=ONE: s.sub(b, s.mul(alpha, a)),
        "mul": s.mul,
        "div": s.div,
        "floor_divide": floor_divide,
        "remainder": remainder,
        "neg": s.neg,
        "pow": power,
        "reciprocal": partial(s.div, ONE),
        "rsqrt": lambda a: s.div(ONE, s.apply("sqrt", a)),
        "sigmoid": lambda a: s.div(ONE, s.add(ONE, s.apply("exp", s.neg(a)))),
        "sigmoid_backward": lambda slope, y: s.mul(s.mul(slope, s.sub(ONE, y)), y),
        "tanh_backward": lambda slope, y: s.mul(slope, s.sub(ONE, s.mul(y, y))),
        "lerp": partial(s.apply, "lerp"),
        "round": partial(s.apply, "rint"),
        "maximum": partial(s.apply, "max"),
        "minimum": partial(s.apply, "min"),
        "fmax": partial(ignoring_nan, "max"),
        "fmin": partial(ignoring_nan, "min"),
        "relu": lambda a: s.apply("max", a, ZERO),
        "clamp": clamp,
        "clamp_min": partial(s.apply, "max"),
        "clamp_max": partial(s.apply, "min"),
        "sign": sign,
        "sgn": sign,
        "gt": lambda a, b: s.apply("lt", b, a),
        "ge": lambda a, b: s.apply("le", b, a),
        "isnan": lambda a: s.apply("ne", a, a),
        "nan_to_num": nan_to_num,
        "where": s.where,
        "masked_fill": lambda a, mask, value: s.where(mask, value, a),
        "threshold_backward": lambda slope, a, edge: s.where(s.apply("le", a, edge), ZERO, slope),
        "truth": truth,
        "logical_and": lambda a, b: s.mul(truth(a), truth(b)),
        "logical_or": lambda a, b: s.either(truth(a), truth(b)),
        "logical_xor": lambda a, b: s.apply("ne", truth(a), truth(b)),
        "logical_not": lambda a: s.sub(ONE, truth(a)),
    }

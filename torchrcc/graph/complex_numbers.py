"""Complex arithmetic as scalar operations.

A complex value is a negative value number, which names a pair of real ones. A real value's number stands for
itself, so zero is still `ZERO`, and operations that only move data need not know the difference.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.elementwise import Rule
from torchrcc.graph.scalars import ONE, ZERO, NotCompilable, Scalars

_MOST_POWER = 16  # as for reals: up to this, a whole power is a few products


class Complex:
    """`rules` holds the pointwise operations by ATen's name, given the `real` ones."""

    def __init__(self, scalars: Scalars, real: dict[str, Rule]) -> None:
        s = self.s = scalars
        self._pairs: list[tuple[int, int]] = []
        self.rules: dict[str, Rule] = {
            "add": lambda a, b, alpha=ONE: self._partwise(s.add, a, self._mul(alpha, b)),
            "sub": lambda a, b, alpha=ONE: self._partwise(s.sub, a, self._mul(alpha, b)),
            "rsub": lambda a, b, alpha=ONE: self._partwise(s.sub, b, self._mul(alpha, a)),
            "neg": partial(self._partwise, s.neg),
            "mul": self._mul,
            "div": self._div,
            "reciprocal": partial(self._div, ONE),
            "pow": self._power,
            "_conj": self._conjugate,
            "_conj_physical": self._conjugate,
            "complex": self.join,
            "polar": self._polar,
            "exp": lambda a: self._polar(s.apply("exp", self.parts(a)[0]), self.parts(a)[1]),
            "log": lambda a: self.join(s.apply("log", self._modulus(a)), self._angle(a)),
            "abs": self._modulus,
            "angle": self._angle,
            "sgn": lambda a: self._div(a, s.where(self._modulus(a), self._modulus(a), ONE)),
            "where": lambda mask, a, b: self._partwise(partial(s.where, mask), a, b),
            "masked_fill": lambda a, mask, value: self._partwise(partial(s.where, mask), value, a),
            "eq": lambda a, b: s.mul(*map(real["eq"], self.parts(a), self.parts(b))),
            "ne": lambda a, b: s.either(*map(real["ne"], self.parts(a), self.parts(b))),
        }

    def join(self, real: int, imaginary: int) -> int:
        if imaginary == ZERO:
            return real
        self._pairs.append((real, imaginary))
        return -len(self._pairs)

    def parts(self, value: int) -> tuple[int, int]:
        return (value, ZERO) if value >= 0 else self._pairs[-1 - value]

    def number(self, number: complex) -> int:
        return self.join(self.s.number(number.real), self.s.number(number.imag))

    def split(self, table: Tensor) -> Tensor:
        """With the real and the imaginary part on a new last axis."""
        parts = np.array([self.parts(value) for value in table.flatten().tolist()], dtype=np.int64)
        return torch.from_numpy(parts.reshape(*table.shape, 2))

    def joined(self, pairs: Tensor) -> Tensor:
        values = np.array([self.join(*pair) for pair in pairs.reshape(-1, 2).tolist()], dtype=np.int64)
        return torch.from_numpy(values.reshape(pairs.shape[:-1]))

    def _partwise(self, function: Callable[..., int], *values: int) -> int:
        return self.join(*map(function, *map(self.parts, values)))

    def _conjugate(self, value: int) -> int:
        real, imaginary = self.parts(value)
        return self.join(real, self.s.neg(imaginary))

    def _mul(self, left: int, right: int) -> int:
        s, (a, b), (c, d) = self.s, self.parts(left), self.parts(right)
        return self.join(s.sub(s.mul(a, c), s.mul(b, d)), s.add(s.mul(a, d), s.mul(b, c)))

    def _div(self, left: int, right: int) -> int:
        if right >= 0:
            return self._partwise(lambda part: self.s.div(part, right), left)
        # Dividing twice by the modulus, not once by its square, cannot overflow.
        modulus = self._modulus(right)
        return self._div(self._mul(left, self._div(self._conjugate(right), modulus)), modulus)

    def _power(self, base: int, exponent: int) -> int:
        count = self.s.numbers.get(exponent, 0.5)
        if not count.is_integer() or abs(count) > _MOST_POWER:
            raise NotCompilable("it raises a complex number to a power that is not a small whole number")
        result = ONE
        for _ in range(abs(int(count))):
            result = self._mul(result, base)
        return result if count >= 0 else self._div(ONE, result)

    def _polar(self, modulus: int, angle: int) -> int:
        return self.join(*(self.s.mul(modulus, self.s.apply(name, angle)) for name in ("cos", "sin")))

    def _modulus(self, value: int) -> int:
        return self.s.apply("hypot", *self.parts(value))

    def _angle(self, value: int) -> int:
        return self.s.apply("atan2", *reversed(self.parts(value)))

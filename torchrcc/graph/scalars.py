"""One particle's arithmetic as numbered scalar operations, with repeats merged and known zeros dropped.

A product with a known zero is zero, even if the other factor turns out not to be finite. That is what makes
a sparse Jacobian cheap, and is the one difference from PyTorch's arithmetic beyond rounding. A model's own
values are translated `strictly`: there such a product stays, if the factor may be undefined.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

ZERO, ONE = 0, 1
NUMBER, READ, LOOP, AGAIN = "number", "read", "loop", "again"

_MOST_OPERANDS = 3_000_000  # each takes about a microsecond to translate
_KEEP_ZERO = frozenset(("abs", "sqrt", "sin", "tanh", "finite"))
_PARTIAL = ("sqrt", "log", "div", "pow", "exp", "asin", "acos", "atanh", "fmod")  # how their names begin

Operation = tuple[Any, ...]  # a name, then the numbers of earlier operations


class NotCompilable(Exception):
    """The message says why, in a few words."""


class TooLarge(NotCompilable):
    def __init__(self) -> None:
        super().__init__("it is so large that whole-tensor operations are the faster")


class Scalars:
    """A value is its place in `operations`. Truth values and whole numbers are held as reals."""

    def __init__(self, strictly: bool = False) -> None:
        self.strictly = self._keeps_nan = strictly
        self._doubtful: set[int] = set()  # may be NaN or infinite
        self.operations: list[Operation] = []
        self.varies: list[bool] = []  # from one particle to the next
        self.numbers: dict[int, float] = {}
        self._known: dict[Operation, int] = {}
        self._operands = 0
        self.number(0.0)
        self.number(1.0)

    def number(self, number: float) -> int:
        number = float(number) + 0.0  # no negative zero
        value = self._place((NUMBER, math.nan if math.isnan(number) else number), False)
        self.numbers[value] = number
        if self.strictly and not math.isfinite(number):
            self._doubtful.add(value)
        return value

    def read(self, argument: int, row: int, varies: bool) -> int:
        return self._place((READ, argument, row), varies)

    def _place(self, operation: Operation, varies: bool | None = None) -> int:
        value = self._known.get(operation)
        if value is None:
            inherited = any(map(self.varies.__getitem__, operation[1:])) if varies is None else varies
            value = self._known[operation] = self._append(operation, inherited)
            if self.strictly and varies is None and self._may_be_undefined(operation):
                self._doubtful.add(value)
        return value

    def _append(self, operation: Operation, varies: bool = True) -> int:
        self.operations.append(operation)
        self.varies.append(varies)
        self._operands += len(operation)
        if self._operands > _MOST_OPERANDS:
            raise TooLarge
        return len(self.operations) - 1

    def loop(self, first: Sequence[int], step: Callable[[list[int]], list[int]], going: int) -> list[int]:
        """Repeat `step` until entry `going` of the state is 0 for every particle of a tile.

        Gives the last state. A step is never translated strictly, so that its Jacobians stay sparse.
        """
        state = [self._append(("copy", value)) for value in first]
        head = self._append((LOOP,))
        keeps_nan, self._keeps_nan = self._keeps_nan, False
        following = step(state)
        self._keeps_nan = keeps_nan
        # One that is another entry of the state would be overwritten before it is read.
        following = [self._append(("copy", value)) if value < head else value for value in following]
        end = self._append((AGAIN, head, state[going], *state, *following))
        last = [self._append(("after", value, end)) for value in state]
        self._doubtful.update(last if self.strictly else ())
        return last

    def _spoils_zero(self, value: int) -> bool:
        return self._keeps_nan and value in self._doubtful

    def _may_be_undefined(self, operation: Operation) -> bool:
        return operation[0].startswith(_PARTIAL) or not self._doubtful.isdisjoint(operation[1:])

    def apply(self, name: str, *operands: int) -> int:
        if name in _KEEP_ZERO and operands == (ZERO,):
            return ZERO
        if name in ("max", "min") and operands[0] == operands[1]:
            return operands[0]
        if name == "finite" and math.isfinite(self.numbers.get(operands[0], math.nan)):
            return operands[0]
        return self._place((name, *operands))

    def _negated(self, value: int) -> int | None:
        operation = self.operations[value]
        return operation[1] if operation[0] == "neg" else None

    def neg(self, a: int) -> int:
        if a in self.numbers:
            return self.number(-self.numbers[a])
        inner = self._negated(a)
        return self._place(("neg", a)) if inner is None else inner

    def add(self, a: int, b: int) -> int:
        if a == ZERO or b == ZERO:
            return a + b
        if a in self.numbers and b in self.numbers:
            return self.number(self.numbers[a] + self.numbers[b])
        for kept, other in ((a, b), (b, a)):
            if (inner := self._negated(other)) is not None:
                return self.sub(kept, inner)
        return self._place(("add", a, b) if a < b else ("add", b, a))

    def sub(self, a: int, b: int) -> int:
        if a == ZERO or b in self.numbers or self._negated(b) is not None:
            return self.add(a, self.neg(b))
        return self._place(("sub", a, b))

    def mul(self, a: int, b: int) -> int:
        if a > b:
            a, b = b, a
        if a == ONE or (a == ZERO and not self._spoils_zero(b)):
            return b if a == ONE else ZERO
        if a in self.numbers and b in self.numbers:
            return self.number(self.numbers[a] * self.numbers[b])
        if self.numbers.get(a) == -1 or self.numbers.get(b) == -1:
            return self.neg(b if a in self.numbers else a)
        return self._place(("mul", a, b))

    def div(self, a: int, b: int) -> int:
        if b == ONE or (a == ZERO and b != ZERO and (b in self.numbers or not self._keeps_nan)):
            return a
        if abs(math.frexp(self.numbers.get(b, 0.0))[0]) == 0.5:  # a power of two has an exact inverse
            return self.mul(a, self.number(1 / self.numbers[b]))
        return self._place(("div", a, b))

    def where(self, mask: int, yes: int, no: int) -> int:
        if mask in self.numbers or yes == no:
            return no if mask == ZERO else yes
        return self._place(("where", mask, yes, no))

    def either(self, a: int, b: int) -> int:
        return self.where(min(a, b), ONE, max(a, b))

    def pick(self, index: int, *options: int) -> int:
        if index in self.numbers:
            return options[int(self.numbers[index])]
        return options[0] if len(set(options)) == 1 else self._place(("pick", index, *options))

    def total(self, *terms: int) -> int:
        """A sum, which takes over the products among its terms."""
        pairs = (
            self.operations[term][1:] if self.operations[term][0] == "mul" else (term, ONE) for term in terms
        )
        return self.dot(pairs)

    def dot(self, pairs: Iterable[tuple[int, ...]]) -> int:
        kept = [(a, b) for a, b in pairs if (a != ZERO and b != ZERO) or self._spoils_zero(a + b)]
        if len(kept) > 2:
            # A factor that all particles share goes second, where the machine loads it once.
            return self._place(("dot", *(c for a, b in kept for c in ((a, b) if self.varies[a] else (b, a)))))
        result = ZERO
        for a, b in kept:
            result = self.add(result, self.mul(a, b))
        return result

"""Interval arithmetic on float64 tensors, rounded outwards only where a result is inexact."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

EPSILON = 2.0**-52  # twice the relative error of one operation
UNDERFLOW = 2.0**-1000  # above the absolute error of any sum of products that underflow
_LARGEST = sys.float_info.max
_LEADING_BIT = 1 << 52


@dataclass(frozen=True)
class Interval:
    """Every value lies in [lower, upper]. An infinite end means that the value may be that infinity.

    Where `nan` is set the value may be NaN, and the ends are infinite.
    """

    lower: Tensor
    upper: Tensor
    nan: Tensor

    @staticmethod
    def of(lower: Tensor, upper: Tensor, nan: Tensor | bool = False) -> Interval:
        nan = lower.isnan() | upper.isnan() | nan
        # A lower end that overflowed stands for a finite number.
        lower, upper = lower.clamp(max=_LARGEST), upper.clamp(min=-_LARGEST)
        return Interval(torch.where(nan, -math.inf, lower), torch.where(nan, math.inf, upper), nan)

    @staticmethod
    def point(value: Tensor) -> Interval:
        if value.isfinite().all():
            return Interval(value, value, value.isnan())
        return Interval.of(value, value)

    def lift(self, other: Interval | float) -> Interval:
        if isinstance(other, Interval):
            return other
        return Interval.point(self.lower.new_tensor(other))

    def map(self, rearrange: Callable[[Tensor], Tensor]) -> Interval:
        return Interval(rearrange(self.lower), rearrange(self.upper), rearrange(self.nan))

    @property
    def magnitude(self) -> Tensor:
        return torch.maximum(-self.lower, self.upper)

    @property
    def holds_zero(self) -> Tensor:
        return (self.lower <= 0) & (self.upper >= 0)

    @property
    def unbounded(self) -> Tensor:
        return self.magnitude == math.inf

    def within(self, lower: Tensor | float, upper: Tensor | float) -> Interval:
        """The same values, given that those that are numbers lie in [lower, upper]."""
        low, high = (end.clamp(min=lower).clamp(max=upper) for end in (self.lower, self.upper))  # type: ignore[arg-type]
        return Interval.of(low, high, self.nan)

    def where(self, mask: Tensor, other: Interval) -> Interval:
        pairs = ((self.lower, other.lower), (self.upper, other.upper), (self.nan, other.nan))
        return Interval(*(torch.where(mask, *pair) for pair in pairs))

    def hull(self, other: Interval) -> Interval:
        return Interval(
            self.lower.minimum(other.lower), self.upper.maximum(other.upper), self.nan | other.nan
        )

    def maximum(self, other: Interval) -> Interval:
        return Interval.of(
            self.lower.maximum(other.lower), self.upper.maximum(other.upper), self.nan | other.nan
        )

    def __neg__(self) -> Interval:
        return Interval(-self.upper, -self.lower, self.nan)

    def __abs__(self) -> Interval:
        return Interval.of(self.lower.maximum(-self.upper).clamp(min=0), self.magnitude, self.nan)

    def __add__(self, other: Interval | float) -> Interval:
        other = self.lift(other)
        clash = (self.upper == math.inf) & (other.lower == -math.inf)
        clash = clash | (self.lower == -math.inf) & (other.upper == math.inf)
        lower, upper = _sum_below(self.lower, other.lower), -_sum_below(-self.upper, -other.upper)
        return Interval.of(lower, upper, self.nan | other.nan | clash)

    def __sub__(self, other: Interval | float) -> Interval:
        return self + -other

    def __mul__(self, other: Interval | float) -> Interval:
        other = self.lift(other)
        left, right = _corners(self, other)
        products = left * right
        clash = self.holds_zero & other.unbounded | self.unbounded & other.holds_zero
        return _outermost(products, exact_product(left, right, products), self.nan | other.nan | clash)

    def __truediv__(self, other: Interval | float) -> Interval:
        other = self.lift(other)
        left, right = _corners(self, other)
        pole = other.holds_zero
        quotients = torch.where(pole, 1.0, left / right)
        back = quotients * right
        exact = exact_product(quotients, right, back) & (back == left)
        clash = self.holds_zero & pole | self.unbounded & other.unbounded
        result = _outermost(quotients, exact, self.nan | other.nan | clash)
        # A zero may carry either sign, so even a pole at an end reaches both infinities.
        return Interval(
            torch.where(pole, -math.inf, result.lower), torch.where(pole, math.inf, result.upper), result.nan
        )

    def square(self) -> Interval:
        size = abs(self)
        ends = torch.stack([size.lower, size.upper])
        squares = ends * ends
        exact = exact_product(ends, ends, squares)
        return Interval.of(_below(squares[0], exact[0]), -_below(-squares[1], exact[1]), self.nan)

    def total(self) -> Interval:
        """The sum over the first axis."""
        gains, losses = self.upper.clamp(min=0).sum(0), self.lower.clamp(max=0).sum(0)
        rest = self
        while (count := len(rest.lower)) > 1:
            half = count // 2
            paired = rest._rows(0, half) + rest._rows(half, 2 * half)
            rest = join([paired, rest._rows(2 * half, count)], 0) if count % 2 else paired
        # In another order of summation, partial sums could overflow both ways.
        return Interval.of(rest.lower[0], rest.upper[0], rest.nan[0] | gains.isinf() & losses.isinf())

    def _rows(self, start: int, stop: int) -> Interval:
        return self.map(lambda end: end[start:stop])

    def transformed(self, matrix: Tensor) -> Interval:
        """The product of a constant matrix with the first axis, in any order of summation."""
        ends = torch.cat([self.lower, self.upper]).flatten(1)
        positive, negative = matrix.clamp(min=0), matrix.clamp(max=0)
        weights = torch.cat([torch.cat([positive, negative], 1), torch.cat([negative, positive], 1)])
        sums, sizes = weights @ ends, weights.abs() @ ends.abs()
        some_term = (weights != 0).double() @ (ends != 0).double() > 0
        error = torch.where(some_term, sizes * ((len(ends) + 4) * EPSILON) + UNDERFLOW, 0.0)
        shape = (2, len(matrix), *self.lower.shape[1:])
        sums, error = sums.reshape(shape), error.reshape(shape)
        # Some BLAS libraries skip a weight of 0, and others turn 0 · ∞ into NaN.
        nan = ~error.isfinite().all(0) | self.unbounded.any(0)
        return Interval.of(sums[0] - error[0], sums[1] + error[1], nan)


def join(parts: list[Interval], axis: int) -> Interval:
    fields = zip(*((part.lower, part.upper, part.nan) for part in parts), strict=True)
    return Interval(*(torch.cat(field, axis) for field in fields))


def exact_product(left: Tensor, right: Tensor, product: Tensor) -> Tensor:
    """True only where `product` was not rounded: a factor is 0, or the two have few significant bits."""
    first, second = _lowest_bit(left), _lowest_bit(right)
    short = (first * second > _LEADING_BIT) | (first == _LEADING_BIT) | (second == _LEADING_BIT)
    size = product.abs()
    return short & (size > UNDERFLOW) & (size < math.inf) | (left == 0) | (right == 0)


def _lowest_bit(value: Tensor) -> Tensor:
    bits = value.view(torch.int64) & (_LEADING_BIT - 1) | _LEADING_BIT
    return (bits & -bits).double()


def _sum_below(left: Tensor, right: Tensor) -> Tensor:
    total = left + right
    part = total - left
    lost = (left - (total - part)) + (right - part)  # Knuth's two-sum: exactly what rounding dropped
    return torch.where(lost >= 0, total, total.nextafter(total.new_tensor(-math.inf)))


def _below(rounded: Tensor, exact: Tensor) -> Tensor:
    """A lower bound of a product or quotient. One that underflowed to +0 was positive."""
    keep = exact | (rounded.view(torch.int64) == 0)
    return torch.where(keep, rounded, rounded.nextafter(rounded.new_tensor(-math.inf)))


def _corners(left: Interval, right: Interval) -> tuple[Tensor, Tensor]:
    """The ends of the two, on two new leading axes that broadcast to every pair."""
    rank = max(left.lower.dim(), right.lower.dim())

    def ends(interval: Interval) -> Tensor:
        both = (
            interval.lower[None]
            if interval.lower is interval.upper
            else torch.stack([interval.lower, interval.upper])
        )
        return both.reshape(len(both), *[1] * (rank - interval.lower.dim()), *interval.lower.shape)

    return ends(left)[:, None], ends(right)[None]


def _outermost(corners: Tensor, exact: Tensor, nan: Tensor) -> Interval:
    return Interval.of(_below(corners, exact).amin((0, 1)), -_below(-corners, exact).amin((0, 1)), nan)

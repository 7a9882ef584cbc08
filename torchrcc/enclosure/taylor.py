"""Second-order Taylor models: a quadratic in t ∈ [−1, 1]ⁿ, and a bound on all that it leaves out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from torchrcc.enclosure.interval import EPSILON, Interval

# Covers underflow. Its square is still a normal number, which keeps the arithmetic fast.
TINY = 2.0**-400


def rounded_up(bound: Tensor, operations: int = 0) -> Tensor:
    """An upper bound of a sum of products of non-negative numbers, from its value in floating point."""
    return bound * (1 + (operations + 16) * EPSILON) + TINY


@lru_cache(maxsize=16)
def monomials(variables: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The two factors of each quadratic term: first the squares, then the products."""
    squares = torch.arange(variables, device=device)
    rows, columns = torch.triu_indices(variables, variables, 1, device=device)
    return torch.cat([squares, rows]), torch.cat([squares, columns])


def quadratic_length(variables: int) -> int:
    return (variables + 1) * (variables + 2) // 2


@dataclass(frozen=True)
class Taylor:
    """The value is within `error` of the polynomial. It says nothing where a number is not finite.

    `terms` is [..., term, box]: the constant, then if needed the linear terms, then if needed the quadratic
    ones. `error` is [..., 1, box].
    """

    terms: Tensor
    error: Tensor
    variables: int = 0

    @staticmethod
    def of(span: Interval) -> Taylor:
        middle = torch.where(span.unbounded, 0.0, span.lower + (span.upper / 2 - span.lower / 2))
        reach = torch.maximum(span.upper - middle, middle - span.lower)
        return Taylor(middle, torch.where(reach == 0, 0.0, rounded_up(reach)))

    @staticmethod
    def exactly(value: Tensor) -> Taylor:
        return Taylor(value, torch.zeros_like(value))

    @property
    def length(self) -> int:
        return self.terms.shape[-2]

    @property
    def constant(self) -> Tensor:
        return self.terms[..., :1, :]

    @property
    def linear(self) -> Tensor:
        return self.terms[..., 1 : 1 + self.variables, :]

    @property
    def quadratic(self) -> Tensor:
        return self.terms[..., 1 + self.variables :, :]

    @cached_property
    def sizes(self) -> tuple[Tensor, Tensor, Tensor]:
        """The sum of the absolute coefficients: of the linear terms, of the quadratic ones, and of all."""
        linear, quadratic = (part.abs().sum(-2, keepdim=True) for part in (self.linear, self.quadratic))
        return linear, quadratic, self.constant.abs() + linear + quadratic

    def padded(self, length: int) -> Tensor:
        if length == self.length:
            return self.terms
        return torch.nn.functional.pad(self.terms, (0, 0, 0, length - self.length))

    def map(self, rearrange: Callable[[Tensor], Tensor]) -> Taylor:
        return Taylor(rearrange(self.terms), rearrange(self.error), self.variables)

    def where(self, mask: Tensor, other: Taylor) -> Taylor:
        length = max(self.length, other.length)
        terms = torch.where(mask, self.padded(length), other.padded(length))
        return Taylor(terms, torch.where(mask, self.error, other.error), max(self.variables, other.variables))

    def range(self) -> tuple[Tensor, Tensor]:
        linear, quadratic, size = self.sizes
        squares = self.quadratic[..., : self.variables, :]
        centre = self.constant + squares.sum(-2, keepdim=True) / 2  # a square lies in ½ ± ½
        reach = linear + quadratic - squares.abs().sum(-2, keepdim=True) / 2
        reach = rounded_up(reach + self.error + size * ((2 * self.length + 4) * EPSILON))
        known = reach.isfinite()
        return torch.where(known, centre - reach, -math.inf), torch.where(known, centre + reach, math.inf)

    def __neg__(self) -> Taylor:
        return Taylor(-self.terms, self.error, self.variables)

    def __add__(self, other: Taylor) -> Taylor:
        length = max(self.length, other.length)
        terms = self.padded(length) + other.padded(length)
        error = self.error + other.error + terms.abs().sum(-2, keepdim=True) * EPSILON
        return Taylor(terms, rounded_up(error), max(self.variables, other.variables))

    def __sub__(self, other: Taylor) -> Taylor:
        return self + -other

    def __mul__(self, other: Taylor) -> Taylor:
        variables = max(self.variables, other.variables)
        (linear, quadratic, size), (other_linear, other_quadratic, other_size) = self.sizes, other.sizes
        error = (
            self.error * (other_size + other.error) + other.error * size + size * other_size * (4 * EPSILON)
        )
        if self.length == 1 or other.length == 1:
            terms = self.terms * other.terms
        else:
            length = quadratic_length(variables)
            terms = self.padded(length) * other.constant
            terms[..., 1 : other.length, :] += self.constant * other.terms[..., 1:, :]
            rows, columns = (index[variables:] for index in monomials(variables, terms.device))
            left, right = self.linear, other.linear
            terms[..., 1 + variables : 1 + 2 * variables, :] += left * right
            terms[..., 1 + 2 * variables :, :] += (
                left[..., rows, :] * right[..., columns, :] + left[..., columns, :] * right[..., rows, :]
            )
            error = error + linear * other_quadratic + quadratic * (other_linear + other_quadratic)
        return Taylor(terms, rounded_up(error, 2 * max(self.length, other.length)), variables)

    def total(self) -> Taylor:
        """The sum over the first axis."""
        count = len(self.terms)
        error = (self.error + self.sizes[2] * (count * EPSILON)).sum(0)
        return Taylor(self.terms.sum(0), rounded_up(error, count), self.variables)

    def transformed(self, matrix: Tensor) -> Taylor:
        """The product of a constant matrix with the first axis, in any order of summation."""
        count = len(self.terms)
        each = rounded_up(self.error + self.sizes[2] * ((count + 1) * EPSILON))
        error = rounded_up(torch.tensordot(matrix.abs(), each, 1), count)
        return Taylor(torch.tensordot(matrix, self.terms, 1), error, self.variables)

    def matrix(self, variables: int) -> Tensor:
        """M, as [..., box, 1 + n, 1 + n], such that the polynomial is (1, t)ᵀ M (1, t), up to underflow."""
        terms = self.padded(quadratic_length(variables)).transpose(-1, -2)
        upper = terms.new_zeros(*terms.shape[:-1], variables + 1, variables + 1)
        upper[..., 0, :] = terms[..., : 1 + variables]
        rows, columns = monomials(variables, terms.device)
        upper[..., rows + 1, columns + 1] = terms[..., 1 + variables :]
        return upper / 2 + upper.mT / 2

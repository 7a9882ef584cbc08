"""Enclosures of the solutions of small linear systems, and of Cholesky factors.

A x = b is multiplied by C, the inverse of A at the middle of each box. C A is near the identity, so
elimination needs no pivoting and loses little. Any C gives a valid enclosure: if no pivot of C A can be 0,
A is regular. Otherwise A may be singular, and the solution may be NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchrcc.enclosure.cases import Cases
from torchrcc.enclosure.enclosure import Enclosure, concatenate
from torchrcc.enclosure.pointwise import Rule, UncoveredError, fixed_power

MOST_EQUATIONS = 24  # each box holds the cube of this many Taylor models at once


def _part(x: Enclosure, *index: int | slice | None) -> Enclosure:
    return x.map(lambda field: field[index])


def _transposed(x: Enclosure) -> Enclosure:
    return x.rearranged(lambda places: places.mT)


def _stacked(parts: list[Enclosure]) -> Enclosure:
    return concatenate(parts).rearranged(lambda places: places.reshape(len(parts), *parts[0].shape))


def _masked(x: Enclosure, keep: Tensor) -> Enclosure:
    """With exact zeros outside `keep`."""
    entries = concatenate([x.lift(0.0), x])
    return entries.take(torch.arange(1, entries.shape[0], device=keep.device).reshape(x.shape) * keep)


def _ones(like: Enclosure) -> Tensor:
    return like.blame.new_ones(like.shape[-1], like.shape[-1])


def _nan_where(doubtful: Tensor, x: Enclosure) -> Enclosure:
    """`doubtful` has an entry for each box."""
    if not doubtful.any():
        return x
    return x.stepped(x.span.of(x.span.lower, x.span.upper, doubtful)).where(doubtful, x)


def _in_any_entry(mask: Tensor) -> Tensor:
    return mask.flatten(0, -2).any(0)


def _preconditioner(a: Enclosure) -> Enclosure:
    middle = (a.span.lower / 2 + a.span.upper / 2)[:, :, 0].nan_to_num(0.0, 0.0, 0.0).permute(2, 0, 1)
    inverse = torch.linalg.inv_ex(middle).inverse.nan_to_num(0.0, 0.0, 0.0)
    return Enclosure.of_values(inverse.permute(1, 2, 0)[:, :, None])


def _solve_one(a: Enclosure, b: Enclosure) -> Enclosure:
    """Gauss-Jordan elimination on [C A, C b], each of whose steps drops the column that it has cleared."""
    size = a.shape[0]
    table = _transposed(_stacked([_part(x, slice(None), j) for x in (a, b) for j in range(x.shape[1])]))
    doubtful = _in_any_entry(table.span.unbounded)
    weights = _part(_transposed(_preconditioner(a)), slice(None), slice(None), None)
    table = (weights * _part(table, slice(None), None)).total()
    for _ in range(size):
        pivot = _part(table, 0, 0)
        doubtful = doubtful | _in_any_entry(pivot.span.holds_zero)
        row = _part(table, 0, slice(1, None)) / pivot
        others = _part(table, slice(1, None), slice(1, None)) - _part(table, slice(1, None), slice(1)) * row
        # The finished row goes last, so that after all the steps the rows are in order again.
        table = concatenate([others, row]).rearranged(lambda places: places.reshape(size, -1))
    return _nan_where(doubtful, table)


def _cholesky_one(a: Enclosure) -> Enclosure:
    size, columns = a.shape[0], []
    a = _masked(a, _ones(a).tril().bool())
    doubtful = _in_any_entry(a.span.unbounded)
    for done in range(size):
        pivot = _part(a, 0, 0)
        doubtful = doubtful | _in_any_entry(pivot.span.lower <= 0)
        root = fixed_power(pivot, 0.5)
        below = _part(a, slice(1, None), 0) / root
        columns.append(concatenate([Enclosure.constant(a.blame.new_zeros(done)), root, below]))
        a = _part(a, slice(1, None), slice(1, None)) - _part(below, slice(None), None) * below
    return _nan_where(doubtful, _transposed(_stacked(columns)))


def _for_each(function: Callable[..., Enclosure], *matrices: Enclosure) -> Enclosure:
    """Over the leading axes, which broadcast."""
    if not 0 < matrices[0].shape[-1] <= MOST_EQUATIONS or not all(math.prod(x.shape) for x in matrices):
        raise UncoveredError(f"no equations, or more than {MOST_EQUATIONS}")
    batch = np.broadcast_shapes(*(x.shape[:-2] for x in matrices))
    stacks = [x.rearranged(lambda places: places.expand(*batch, -1, -1)) for x in matrices]
    results = [function(*(_part(x, *index) for x in stacks)) for index in np.ndindex(batch)]
    return _stacked(results).rearranged(lambda places: places.reshape(*batch, *results[0].shape))


def _solved(a: Enclosure, b: Enclosure, left: bool = True) -> Enclosure:
    return _for_each(_solve_one, a, b) if left else _transposed(_solved(_transposed(a), _transposed(b)))


def _solve(
    cases: Cases, a: Enclosure, b: Enclosure, left: bool = True, check_errors: bool = False
) -> list[Enclosure]:
    if len(b.shape) > 1 and b.shape != a.shape[:-1]:
        return [_solved(a, b, left)]
    return [
        _solved(a, b.rearranged(lambda places: places[..., None])).rearranged(lambda places: places[..., 0])
    ]


def _inverse(cases: Cases, a: Enclosure, check_errors: bool = False) -> list[Enclosure]:
    return [_solved(a, Enclosure.constant(_ones(a).triu().tril()))]


def _solve_triangular(
    cases: Cases, a: Enclosure, b: Enclosure, upper: bool, left: bool = True, unitriangular: bool = False
) -> Enclosure:
    ones, offset = _ones(a), int(unitriangular)
    triangle = _masked(a, (ones.triu(offset) if upper else ones.tril(-offset)).bool())
    return _solved(triangle + Enclosure.constant(ones.triu().tril() * offset), b, left)


def _cholesky(cases: Cases, a: Enclosure, upper: bool = False, check_errors: bool = False) -> list[Enclosure]:
    factor = _for_each(_cholesky_one, _transposed(a) if upper else a)
    return [_transposed(factor) if upper else factor]


def _cholesky_solve(cases: Cases, b: Enclosure, factor: Enclosure, upper: bool = False) -> Enclosure:
    lower = _transposed(factor) if upper else factor
    return _solve_triangular(cases, _transposed(lower), _solve_triangular(cases, lower, b, False), True)


SYSTEMS: dict[str, Rule] = {
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
}

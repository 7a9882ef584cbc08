"""Each of PyTorch's operations on `Symbolic`.

A rule takes the terms and then the operation's own arguments. Those that depend on no expanded input are
plain tensors or numbers. It raises `Uncovered` if it has no form for them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.algebra import symbolic
from torchrcc.algebra.symbolic import Symbolic
from torchrcc.algebra.terms import Terms

Operand = Symbolic | Tensor | float
Axes = Sequence[int] | int | None


class Uncovered(Exception):
    """An operation has no expansion with these arguments."""


def lifted(operand: Operand) -> Symbolic:
    return operand if isinstance(operand, Symbolic) else Symbolic.constant(_numbers(operand))


def _numbers(operand: Operand) -> np.ndarray:
    if isinstance(operand, Symbolic):
        raise Uncovered
    return operand.double().numpy() if isinstance(operand, Tensor) else np.asarray(float(operand))


def _along(source: Symbolic, axes: Axes) -> Symbolic:
    """Returns the tensor with these axes, or with all if none is named, joined into a last one."""
    places = np.atleast_1d(source.places)
    chosen = [axes] if isinstance(axes, int) else list(axes or range(places.ndim))
    moved = np.moveaxis(places, chosen, range(-len(chosen), 0))
    kept = moved.shape[: -len(chosen)]
    return source.at(moved.reshape(*kept, math.prod(moved.shape[len(kept) :])))


# Sums and products. The caller gives each result its node's shape, so `keepdim` needs no care.


def _add(terms: Terms, first: Operand, second: Operand, alpha: float = 1) -> Symbolic:
    return symbolic.added(lifted(first), lifted(second), alpha)


def _multiply(terms: Terms, first: Operand, second: Operand) -> Symbolic:
    if isinstance(first, Symbolic) and isinstance(second, Symbolic):
        return symbolic.product(first, second, terms)
    source, factors = (first, second) if isinstance(first, Symbolic) else (second, first)
    return symbolic.scaled(lifted(source), _numbers(factors))


def _divide(terms: Terms, dividend: Operand, divisor: Operand) -> Symbolic:
    return symbolic.scaled(lifted(dividend), 1 / _numbers(divisor))


def _power(terms: Terms, base: Operand, exponent: Operand) -> Symbolic:
    exponents = _numbers(exponent)
    if exponents.ndim or exponents not in (2, 0.5):
        raise Uncovered
    return _multiply(terms, base, base) if exponents == 2 else symbolic.roots(lifted(base), terms)


def _sum(
    terms: Terms, source: Symbolic, axes: Axes = None, keepdim: bool = False, dtype: Any = None
) -> Symbolic:
    return symbolic.weighted_sums(_along(source, axes), 1.0)


def _mean(
    terms: Terms, source: Symbolic, axes: Axes = None, keepdim: bool = False, dtype: Any = None
) -> Symbolic:
    joined = _along(source, axes)
    if not joined.places.shape[-1]:  # that is NaN
        raise Uncovered
    return symbolic.weighted_sums(joined, 1 / joined.places.shape[-1])


def _cumulative_sum(terms: Terms, source: Symbolic, axis: int, dtype: Any = None) -> Symbolic:
    places = np.moveaxis(np.atleast_1d(source.places), axis, -1)
    if places.size * places.shape[-1] > symbolic.MOST_NUMBERS:
        raise symbolic.TooLarge
    sums = symbolic.weighted_sums(source.at(places[..., None, :]), np.tri(places.shape[-1]))
    return sums.at(np.moveaxis(sums.places, -1, axis))


def _matrix_product(terms: Terms, first: Operand, second: Operand) -> Symbolic:
    """Both get the axes [..., row, column, sum], whether they are vectors, matrices or batches."""
    left, right = (each.places if isinstance(each, Symbolic) else _numbers(each) for each in (first, second))
    left = np.atleast_2d(left)[..., :, None, :]
    right = right if right.ndim == 1 else right.swapaxes(-1, -2)[..., None, :, :]
    if isinstance(first, Symbolic) and isinstance(second, Symbolic):
        return symbolic.weighted_sums(symbolic.product(first.at(left), second.at(right), terms), 1.0)
    if isinstance(first, Symbolic):
        return symbolic.weighted_sums(first.at(left), right)
    return symbolic.weighted_sums(lifted(second).at(right), left)


def _add_product(
    terms: Terms, start: Operand, first: Operand, second: Operand, beta: float = 1, alpha: float = 1
) -> Symbolic:
    if isinstance(first, Symbolic) or isinstance(second, Symbolic):
        product = _matrix_product(terms, first, second)
    else:
        product = _matrix_product(terms, first, lifted(second))
    is_vector = (second.places if isinstance(second, Symbolic) else _numbers(second)).ndim == 1
    product = product.at(product.places[..., 0]) if is_vector else product
    return symbolic.weighted_sums(symbolic.side_by_side([lifted(start), product]), [beta, alpha])


def _solve(
    terms: Terms, matrix: Operand, sides: Symbolic, left: bool = True, check_errors: bool = False
) -> list:
    """Of a known matrix. Its computed inverse X is off by at most r / (1 − r), with r = ‖I − X A‖."""
    known = _numbers(matrix)
    if not left or known.ndim != 2 or not np.isfinite(known).all():
        raise Uncovered
    inverse, size, rounding = np.linalg.pinv(known), len(known), np.finfo(float).eps
    residual = abs(np.eye(size) - inverse @ known) + (size + 2) * rounding * abs(inverse) @ abs(known)
    if not (error := residual.sum(1).max()) < 0.5:
        raise Uncovered
    solution = _matrix_product(terms, torch.from_numpy(inverse), sides)
    # That error is relative to the largest entry of the solution, and not to each.
    bulk = np.full_like(solution.bulk, solution.bulk.max())
    places = solution.places.reshape(sides.places.shape)
    return [Symbolic(solution.rows, bulk, places, solution.roundings + 2 * error / rounding)]


def _scattered(start: Operand, targets: Tensor, source: Operand, alpha: float = 1) -> Symbolic:
    """Returns `start` with the source's entries added to it, at these places of the flattened tensor."""
    first, second = symbolic.pooled([lifted(start), lifted(source)])
    places = np.r_[first.places.ravel(), np.broadcast_to(second.places, targets.shape).ravel()]
    weights = np.r_[np.ones(first.places.size), np.full(targets.numel(), alpha)]
    every = np.r_[np.arange(first.places.size), targets.flatten().numpy()]
    return symbolic.combined(first, weights, places, every, first.places.shape)


def _numbered(operand: Operand) -> Tensor:
    shape = operand.places.shape if isinstance(operand, Symbolic) else _numbers(operand).shape
    return torch.arange(math.prod(shape)).reshape(shape)


def _index_add(
    terms: Terms, start: Operand, axis: int, index: Tensor, source: Operand, alpha: float = 1
) -> Symbolic:
    return _scattered(start, _numbered(start).index_select(axis, index), source, alpha)


def _scatter_add(terms: Terms, start: Operand, axis: int, index: Tensor, source: Operand) -> Symbolic:
    used = lifted(source)
    used = used.at(used.places[tuple(map(slice, index.shape))])
    return _scattered(start, _numbered(start).gather(axis, index), used)


def _accumulate(
    terms: Terms, start: Operand, indices: list[Tensor | None], source: Operand, *flag: bool
) -> Symbolic:
    return _scattered(start, torch.ops.aten.index(_numbered(start), indices), source)


# Kinks and lengths.


def _highest(terms: Terms, options: Symbolic, sign: int) -> Symbolic:
    """Returns the maxima along the last axis or, with a `sign` of −1, the minima."""
    if sign > 0:
        return symbolic.maxima(options, terms)
    return symbolic.scaled(symbolic.maxima(symbolic.scaled(options, -1.0), terms), -1.0)


def _extreme_of_two(sign: int, terms: Terms, first: Operand, second: Operand) -> Symbolic:
    return _highest(terms, symbolic.side_by_side([lifted(first), lifted(second)]), sign)


def _extreme(sign: int, terms: Terms, source: Symbolic, axes: Axes = None, keepdim: bool = False) -> Symbolic:
    return _highest(terms, _along(source, axes), sign)


def _extreme_with_index(
    sign: int, terms: Terms, source: Symbolic, axis: Any = None, keepdim: bool = False
) -> Any:
    """As `max` and `min`, which give indices too if they are given an axis. Those are unknown."""
    if axis is not None and not isinstance(axis, int):
        return _extreme_of_two(sign, terms, source, axis)
    values = _extreme(sign, terms, source, axis)
    return values if axis is None else [values]


def _clamp(terms: Terms, source: Operand, min: Operand | None = None, max: Operand | None = None) -> Symbolic:
    raised = source if min is None else _extreme_of_two(1, terms, source, min)
    return lifted(raised) if max is None else _extreme_of_two(-1, terms, raised, max)


def _absolute(terms: Terms, source: Symbolic) -> Symbolic:
    return _extreme_of_two(1, terms, source, symbolic.scaled(source, -1.0))


def _norm(
    terms: Terms,
    source: Symbolic,
    order: float = 2,
    axes: Axes = None,
    keepdim: bool = False,
    dtype: Any = None,
) -> Symbolic:
    if order == 1:
        return _sum(terms, _absolute(terms, source), axes)
    if order == 2:
        return symbolic.roots(_sum(terms, _power(terms, source, 2), axes), terms)
    if order == math.inf:
        return _extreme(1, terms, _absolute(terms, source), axes)
    raise Uncovered


def _variance(
    terms: Terms, source: Symbolic, axes: Axes = None, correction: float | None = None, keepdim: bool = False
) -> Symbolic:
    joined = _along(source, axes)
    mean = _mean(terms, joined, -1)
    squares = _power(terms, symbolic.added(joined, mean.at(mean.places[..., None]), -1.0), 2)
    freedom = joined.places.shape[-1] - (1 if correction is None else correction)
    return symbolic.weighted_sums(squares, np.float64(1) / max(freedom, 0))


RULES: dict[str, Callable[..., Any]] = {
    "add": _add,
    "sub": lambda terms, first, second, alpha=1: _add(terms, first, second, -alpha),
    "rsub": lambda terms, first, second, alpha=1: _add(terms, second, first, -alpha),
    "neg": lambda terms, source: symbolic.scaled(source, -1.0),
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "sqrt": lambda terms, source: symbolic.roots(source, terms),
    "sum": _sum,
    "mean": _mean,
    "cumsum": _cumulative_sum,
    "trace": lambda terms, source: symbolic.weighted_sums(source.at(source.places.diagonal()), 1.0),
    **dict.fromkeys(("dot", "mv", "mm", "bmm"), _matrix_product),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
    "_linalg_solve_ex": _solve,
    "index_add": _index_add,
    "scatter_add": _scatter_add,
    "index_put": _accumulate,
    "abs": _absolute,
    "relu": lambda terms, source: _clamp(terms, source, min=0.0),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda terms, source, most: _clamp(terms, source, max=most),
    "maximum": partial(_extreme_of_two, 1),
    "minimum": partial(_extreme_of_two, -1),
    "amax": partial(_extreme, 1),
    "amin": partial(_extreme, -1),
    "max": partial(_extreme_with_index, 1),
    "min": partial(_extreme_with_index, -1),
    "linalg_vector_norm": _norm,
    "hypot": lambda terms, *sides: _norm(terms, symbolic.side_by_side([*map(lifted, sides)]), 2, -1),
    "var": _variance,
    "std": lambda terms, *args, **kwargs: symbolic.roots(_variance(terms, *args, **kwargs), terms),
}

"""Enclosures of ATen's sums, extremes, matrix products and the layers made of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch

from torchrcc.enclosure.cases import Cases
from torchrcc.enclosure.enclosure import Enclosure, concatenate
from torchrcc.enclosure.pointwise import Rule, UncoveredError, exp, fixed_power, log, negation

Axes = int | Sequence[int] | None
# Up to this many entries, a constant matrix is applied term by term, which keeps exact results exact.
SMALL_MATRIX = 16


def _gathered(x: Enclosure, dim: Axes, keepdim: bool) -> Enclosure:
    """The same entries, with all that are reduced together on the first axis."""
    rank = len(x.shape)
    listed = [dim] if isinstance(dim, int) else dim or range(rank)
    axes = sorted(axis % rank for axis in listed) if rank else []
    rest = [1 if axis in axes else x.shape[axis] for axis in range(rank) if keepdim or axis not in axes]
    order = axes + [axis for axis in range(rank) if axis not in axes]
    count = math.prod(x.shape[axis] for axis in axes)
    return x.rearranged(lambda places: places.permute(order).reshape(count, *rest))


def _rows(x: Enclosure, start: int, stop: int) -> Enclosure:
    return x.map(lambda field: field[start:stop])


def _folded(x: Enclosure, combine: Callable[[Enclosure, Enclosure], Enclosure]) -> Enclosure:
    """Combine the rows in pairs until one is left."""
    rest = x.shape[1:]
    if x.shape[0] == 0:
        raise UncoveredError("a reduction over no entries")
    while (count := x.shape[0]) > 1:
        half = count // 2
        paired = combine(_rows(x, 0, half), _rows(x, half, 2 * half))
        x = _reshaped(concatenate([paired, _rows(x, 2 * half, count)]), (count - half, *rest))
    return _reshaped(x, rest)


def _reshaped(x: Enclosure, shape: Sequence[int]) -> Enclosure:
    return x.map(lambda field: field.reshape(*shape, *field.shape[-2:]))


def _sum(
    cases: Cases, x: Enclosure, dim: Axes = None, keepdim: bool = False, dtype: None = None
) -> Enclosure:
    return _gathered(x, dim, keepdim).total()


def _mean(
    cases: Cases, x: Enclosure, dim: Axes = None, keepdim: bool = False, dtype: None = None
) -> Enclosure:
    rows = _gathered(x, dim, keepdim)
    return rows.total() / float(rows.shape[0])


def _prod(
    cases: Cases, x: Enclosure, dim: Axes = None, keepdim: bool = False, dtype: None = None
) -> Enclosure:
    return _folded(_gathered(x, dim, keepdim), Enclosure.__mul__)


def _amax(cases: Cases, x: Enclosure, dim: Axes = None, keepdim: bool = False) -> Enclosure:
    return _folded(_gathered(x, dim, keepdim), cases.maximum)


def _amin(cases: Cases, x: Enclosure, dim: Axes = None, keepdim: bool = False) -> Enclosure:
    return -_amax(cases, -x, dim, keepdim)


def _extreme(reduce: Rule) -> Rule:
    """Along an axis, `max` and `min` also give indices, which are not covered."""

    def rule(cases: Cases, x: Enclosure, dim: int | None = None, keepdim: bool = False) -> object:
        values = reduce(cases, x, dim, keepdim)
        return values if dim is None else [values]

    return rule


def _variance(
    cases: Cases, x: Enclosure, dim: Axes = None, *, correction: float | None = None, keepdim: bool = False
) -> Enclosure:
    rows = _gathered(fixed_power(x - _mean(cases, x, dim, True), 2), dim, keepdim)
    return rows.total() / max(rows.shape[0] - (1.0 if correction is None else correction), 0.0)


def _norm(
    cases: Cases, x: Enclosure, ord: float = 2, dim: Axes = None, keepdim: bool = False, dtype: None = None
) -> Enclosure:
    if ord == math.inf:
        return _amax(cases, cases.abs(x), dim, keepdim)
    if ord <= 0:
        raise UncoveredError(f"a norm of order {ord}")
    total = _sum(cases, fixed_power(x if ord % 2 == 0 else cases.abs(x), ord), dim, keepdim)
    return fixed_power(total, 1 / ord) if ord in (1, 2) else exp(log(total) / ord)


def _logsumexp(cases: Cases, x: Enclosure, dim: Axes, keepdim: bool = False) -> Enclosure:
    rows = _gathered(x, dim, keepdim)
    # Any number would do as the shift. This one keeps the exponentials from overflowing.
    peak = rows.span.upper.amax(0).nan_to_num(0.0, 0.0, 0.0)
    shift = Enclosure.of_values(peak)
    return log(exp(rows - shift).total()) + shift


def _log_softmax(cases: Cases, x: Enclosure, dim: int, half_to_float: bool) -> Enclosure:
    return x - _logsumexp(cases, x, dim, True)


def _affine(x: Enclosure, weight: Enclosure | None, bias: Enclosure | None) -> Enclosure:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _layer_norm(
    cases: Cases, x: Enclosure, shape: list[int], weight: Enclosure | None, bias: Enclosure | None, eps: float
) -> list[Enclosure]:
    axes = list(range(-len(shape), 0))
    centred = x - _mean(cases, x, axes, True)
    spread = fixed_power(_mean(cases, centred * centred, axes, True) + eps, 0.5)
    return [_affine(centred / spread, weight, bias)]


def _batch_norm(
    cases: Cases,
    x: Enclosure,
    weight: Enclosure | None,
    bias: Enclosure | None,
    mean: Enclosure,
    variance: Enclosure,
    training: bool,
    momentum: float,
    eps: float,
) -> list[Enclosure]:
    if training:
        raise UncoveredError("batch normalisation by the batch's own statistics")
    shape = (x.shape[1], *[1] * (len(x.shape) - 2))
    scaled = (x - _reshaped(mean, shape)) / fixed_power(_reshaped(variance, shape) + eps, 0.5)
    return [_affine(scaled, weight and _reshaped(weight, shape), bias and _reshaped(bias, shape))]


def _transposed(x: Enclosure) -> Enclosure:
    return x.map(lambda field: field.transpose(0, 1)) if len(x.shape) == 2 else x


def _matmul(cases: Cases, left: Enclosure, right: Enclosure) -> Enclosure:
    """Of vectors, matrices, or two batches of matrices."""
    if len(left.shape) == 3:
        terms = left.map(lambda field: field.unsqueeze(3)) * right.map(lambda field: field.unsqueeze(1))
        return _sum(cases, terms, 2)
    if left.value is not None and left.value.numel() > SMALL_MATRIX:
        product = right.transformed(torch.atleast_2d(left.value.double()))
        return _reshaped(product, left.shape[:-1] + right.shape[1:])
    if right.value is not None and right.value.numel() > SMALL_MATRIX:
        return _transposed(_matmul(cases, Enclosure.constant(right.value.t()), _transposed(left)))
    if left is right and len(left.shape) == 1:
        return (left * left).total()
    columns = _reshaped(left, left.shape + (1,) * (len(right.shape) - 1))
    return _sum(cases, columns * right, len(left.shape) - 1)


def _add_product(
    cases: Cases, bias: Enclosure, left: Enclosure, right: Enclosure, beta: float = 1, alpha: float = 1
) -> Enclosure:
    product = _matmul(cases, left, right)
    return (product if alpha == 1 else product * alpha) + (bias if beta == 1 else bias * beta)


def _cumsum(cases: Cases, x: Enclosure, dim: int, dtype: None = None) -> Enclosure:
    return _scanned(x, dim, Enclosure.__add__)


def _cumprod(cases: Cases, x: Enclosure, dim: int, dtype: None = None) -> Enclosure:
    return _scanned(x, dim, Enclosure.__mul__)


def _scanned(x: Enclosure, dim: int, combine: Callable[[Enclosure, Enclosure], Enclosure]) -> Enclosure:
    """Each pass doubles the number of earlier entries that every entry has taken in."""
    if not x.shape:
        return x
    axis = dim % len(x.shape)
    rows = x.map(lambda field: field.transpose(0, axis))
    shape, step = rows.shape, 1
    while step < shape[0]:
        later = combine(_rows(rows, 0, shape[0] - step), _rows(rows, step, shape[0]))
        rows, step = _reshaped(concatenate([_rows(rows, 0, step), later]), shape), 2 * step
    return rows.map(lambda field: field.transpose(0, axis))


MATRIX_PRODUCTS: dict[str, Rule] = {
    **dict.fromkeys(("mm", "mv", "dot", "vdot", "bmm"), _matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
}

REDUCTIONS: dict[str, Rule] = {
    "sum": _sum,
    "mean": _mean,
    "prod": _prod,
    "cumsum": _cumsum,
    "cumprod": _cumprod,
    "trace": lambda cases, x: x.rearranged(torch.diagonal).total(),
    "amax": _amax,
    "amin": _amin,
    "max": _extreme(_amax),
    "min": _extreme(_amin),
    "var": _variance,
    "std": lambda cases, x, dim=None, **options: fixed_power(_variance(cases, x, dim, **options), 0.5),
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "_log_softmax": _log_softmax,
    "_softmax": lambda cases, x, dim, half_to_float: exp(_log_softmax(cases, x, dim, half_to_float)),
    "native_layer_norm": _layer_norm,
    "native_batch_norm": _batch_norm,
}

# These take booleans alone.
QUANTIFIERS: dict[str, Rule] = {
    "all": lambda cases, x, dim=None, keepdim=False: _prod(cases, x, _some(dim), keepdim),
    "any": lambda cases, x, dim=None, keepdim=False: negation(_prod(cases, negation(x), _some(dim), keepdim)),
}


def _some(dim: Axes) -> Axes:
    if dim is not None and not isinstance(dim, int) and not dim:
        raise UncoveredError("an empty list of axes")
    return dim

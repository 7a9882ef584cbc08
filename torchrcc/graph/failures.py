"""Operations that can fail, as a graph runs them: a singular system or a failed factorisation is NaN.

PyTorch raises, which would end a whole batch for one point, or returns leftover numbers beside an error
code. Each function here takes its operation's own arguments, and works under `vmap` and autograd.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten

_FARTHEST_COORDINATE = 1e6  # in half widths of a table; times the table's length, it fits an index


def _nan_where(failed: Tensor, result: Tensor, axes: int = 2) -> Tensor:
    """`failed` has an entry for each system, whose result has `axes` axes."""
    return torch.where(failed[(..., *[None] * axes)], math.nan, result)


def _is_singular(triangle: Tensor) -> Tensor:
    return (triangle.diagonal(0, -2, -1) == 0).any(-1)


def _identity_where(failed: Tensor, matrix: Tensor) -> Tensor:
    identity = torch.eye(*matrix.shape[-2:], dtype=matrix.dtype, device=matrix.device)
    return torch.where(failed[..., None, None], identity, matrix)


def _fresh(tensor: Tensor) -> Tensor:
    """With the usual strides, even on axes of length 1, where `contiguous` leaves any that it finds."""
    return tensor.clone(memory_format=torch.contiguous_format)


def _solve(a: Tensor, b: Tensor, *, left: bool = True, check_errors: bool = False) -> tuple[Tensor, ...]:
    vectors = b.dim() == 1 or b.shape == a.shape[:-1]
    columns = b[..., None] if vectors else b
    # With fewer axes than `a`, the batch's length would decide whether `b` is read as vectors.
    columns = columns[(None,) * (a.dim() - columns.dim())]
    solution, lu, pivots, info = aten._linalg_solve_ex.default(a, columns, left=left)
    solution = _nan_where(info != 0, solution)
    return solution[..., 0] if vectors else solution, lu, pivots, info


def solution_or_nan(matrix: Tensor, columns: Tensor) -> Tensor:
    return _solve(matrix, columns)[0]


def _with_error_code(op: Any, a: Tensor, *, check_errors: bool = False, **options: Any) -> tuple[Tensor, ...]:
    result, info = op(a, **options)
    return _nan_where(info != 0, result), info


def _cholesky(a: Tensor, upper: bool = False) -> Tensor:
    return _with_error_code(aten.linalg_cholesky_ex.default, a, upper=upper)[0]


def _lu_solve(lu: Tensor, pivots: Tensor, b: Tensor, **options: Any) -> Tensor:
    solution = aten.linalg_lu_solve.default(_fresh(lu), _fresh(pivots), _fresh(b), **options)
    return _nan_where(_is_singular(lu), solution)


def _solve_triangular(a: Tensor, b: Tensor, **options: Any) -> Tensor:
    solution = aten.linalg_solve_triangular.default(a, b, **options)
    return solution if options.get("unitriangular") else _nan_where(_is_singular(a), solution)


def _cholesky_solve(b: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    return _nan_where(_is_singular(factor), aten.cholesky_solve.default(b, factor, upper))


def _cholesky_inverse(factor: Tensor, upper: bool = False) -> Tensor:
    singular = _is_singular(factor)
    return _nan_where(singular, aten.cholesky_inverse.default(_identity_where(singular, factor), upper))


def _determinant(op: Any, a: Tensor) -> tuple[Tensor, ...]:
    """Its backward pass reads an LU that is of `a` or of its transpose, as the strides decide."""
    return op(_fresh(a))


def _of_finite_matrices(op: Any, a: Tensor, *args: Any, **options: Any) -> Any:
    """For the iterative methods, which raise at a NaN or an infinity, or never end."""
    failed = ~a.isfinite().flatten(-2).all(-1)

    def marked(result: Tensor) -> Tensor:
        axes = result.dim() - failed.dim()
        return _nan_where(failed, result, axes) if result.numel() else result

    results = op(_identity_where(failed, a), *args, **options)
    return marked(results) if isinstance(results, Tensor) else tuple(map(marked, results))


def _sample_grid(op: Any, table: Tensor, grid: Tensor, *args: Any) -> Tensor:
    """Its backward pass writes outside its memory at a coordinate that is NaN, or too large for an index."""
    lost = ~(grid.abs() < _FARTHEST_COORDINATE).all(-1)
    return torch.where(lost[:, None], math.nan, op(table, torch.where(lost[..., None], 0.0, grid), *args))


_ITERATIVE = (
    *(aten._linalg_eigh.default, aten._linalg_svd.default, aten.linalg_eig.default),
    *(aten._linalg_eigvals.default, aten.linalg_pinv.atol_rtol_tensor, aten.linalg_matrix_exp.default),
)
# Where PyTorch may give neither an error nor an error code, so that a user's function cannot know.
SILENT_FAILURES: dict[Any, Callable[..., Any]] = {
    aten.linalg_lu_solve.default: _lu_solve,
    aten.linalg_solve_triangular.default: _solve_triangular,
    aten.cholesky_solve.default: _cholesky_solve,
    **{op: partial(_of_finite_matrices, op) for op in _ITERATIVE},
    **{op: partial(_sample_grid, op) for op in (aten.grid_sampler_2d.default, aten.grid_sampler_3d.default)},
}
NAN_ON_FAILURE: dict[Any, Callable[..., Any]] = {
    **SILENT_FAILURES,
    aten._linalg_solve_ex.default: _solve,
    **({aten.cholesky.default: _cholesky} if hasattr(aten, "cholesky") else {}),  # gone in PyTorch 2.14
    aten.cholesky_inverse.default: _cholesky_inverse,
    **{
        op: partial(_with_error_code, op)
        for op in (aten.linalg_inv_ex.default, aten.linalg_cholesky_ex.default)
    },
    **{op: partial(_determinant, op) for op in (aten._linalg_det.default, aten._linalg_slogdet.default)},
    aten._linalg_check_errors.default: lambda *args, **options: None,
}

"""States: quantities of a model that are fixed by equations."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap

from torchrcc.errors import InputError
from torchrcc.graph.closures import is_marking, marked_root
from torchrcc.graph.failures import solution_or_nan
from torchrcc.graph.graph import tensors_in
from torchrcc.graph.newton import Search, first_iterate, linearised, next_iterate
from torchrcc.graph.private import in_transform
from torchrcc.model.recording import as_margin

MOST_UNKNOWNS = 500  # of one `root`, whose Jacobian is dense for each particle
_ORDERS = 3  # of the derivatives that autograd gets right in a plain call


def root(residual: Callable[[Tensor], Any], start: Any, lower: Any = None, upper: Any = None) -> Tensor:
    """The tensor y, shaped like `start`, with `residual(y)` = 0 between the bounds; NaN if none is found.

    `residual` gives one equation for each entry of y, and may use `x` and `w`, as may the other arguments.
    Of several roots, this is the one that a damped Newton iteration reaches from `start`, so give bounds
    that hold only the one that you mean. Derivatives come from the implicit function theorem.
    """
    if not callable(residual):
        raise InputError(
            f"root: residual must be a function of the unknowns, such as `lambda y: y**3 - load`, not "
            f"{type(residual).__name__}."
        )
    first = _checked_tensor("start", start)
    shape, size = first.shape, first.numel()
    if not 0 < size <= MOST_UNKNOWNS:
        raise InputError(f"root: start has {size} entries, and must have from 1 to {MOST_UNKNOWNS}.")
    ends = [_bound("lower", lower, -math.inf, shape), _bound("upper", upper, math.inf, shape)]
    if not tensors_in([start]) and not np.isfinite(start).all():
        raise InputError(f"root: start is {start}; give finite numbers.")
    if not tensors_in([lower, upper]) and not (ends[0] < ends[1]).all():
        raise InputError(f"root: lower ({lower}) must be below upper ({upper}).")

    def function(unknowns: Tensor) -> Tensor:
        value = as_margin("root: the residual", residual(unknowns.reshape(shape)))
        if value.numel() != size:
            raise InputError(
                f"root: the residual has {value.numel()} entries, and start has {size}. Give one equation "
                "for each unknown."
            )
        return value.reshape(-1)

    solve = marked_root if is_marking() else _plain_root
    return solve(function, first.reshape(-1), *ends).reshape(shape)


def _checked_tensor(name: str, value: Any) -> Tensor:
    try:
        if isinstance(value, list | tuple) and tensors_in(value):
            value = torch.stack([_checked_tensor(name, item) for item in value])
        elif not isinstance(value, Tensor):
            value = torch.tensor(np.asarray(value).astype(float, casting="same_kind"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"root: {name} must be a number or an array of numbers, not {value!r}.") from error
    if value.is_complex():
        raise InputError(f"root: {name} is complex. Take the real and imaginary parts as two unknowns.")
    return value if value.is_floating_point() else value.double()


def _bound(name: str, value: Any, default: float, shape: torch.Size) -> Tensor:
    bound = _checked_tensor(name, default if value is None else value)
    try:
        return (bound.reshape(()) if bound.numel() == 1 else bound).expand(shape).reshape(-1)
    except RuntimeError:
        raise InputError(
            f"root: {name} has shape {tuple(bound.shape)}, which does not fit start's {tuple(shape)}."
        ) from None


def _plain_root(function: Callable[[Tensor], Tensor], start: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """As the user's own call runs it: on the closure itself, with nothing recorded."""
    with torch.no_grad():
        value = function(start.clone())
        dtype = torch.promote_types(value.dtype, start.dtype)
        epsilon = torch.tensor(torch.finfo(value.dtype).eps)
        search = Search(*(part.detach().to(value.device, dtype) for part in (start, lower, upper, epsilon)))

        def on_copy(unknowns: Tensor) -> Tensor:
            return function(unknowns.clone()).to(unknowns.dtype)

        iterate = first_iterate(search)
        while debug_unwrap(iterate.going).any():  # under `vmap`, until every point is done
            iterate = next_iterate(on_copy, search, iterate)
    if not torch.is_grad_enabled() and not in_transform():
        return iterate.answer
    found = ~iterate.answer.isnan()
    point = torch.where(found, iterate.answer, search.start).detach()
    identity = torch.eye(len(point), dtype=point.dtype, device=point.device)
    inverse = solution_or_nan(linearised(on_copy, point)[1], identity).nan_to_num(0.0, 0.0, 0.0)
    # A Newton step that moves nothing, with the Jacobian held, makes one more order of derivatives exact.
    for _ in range(_ORDERS):
        value = on_copy(point)
        point = point - inverse @ (value - value.detach())
    return torch.where(found, point, math.nan)

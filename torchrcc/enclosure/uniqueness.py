"""Show that equations have at most one root within their bounds, for whole ranges of their parameters.

The bounds are divided into a grid. Cells with no root are dropped and the others contracted, until the hull
of what is left is so small that every Jacobian on it is regular.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrcc.enclosure import krawczyk
from torchrcc.enclosure.enclosure import Enclosure
from torchrcc.enclosure.interval import Interval

Linearised = Callable[[Enclosure, Sequence[Enclosure]], Enclosure]  # [F, J], of y and the parameters

_MOST_CELLS, _MOST_ON_AN_AXIS = 256, 64
_MOST_ROUNDS = 12
_PROGRESS = 0.9  # a round must leave at most this much of some side of the hull
# A bound that is so many times the root's size away, or infinite, gets one outer cell. The others divide
# the neighbourhood of the root.
_FAR, _NEIGHBOURHOOD = 1e5, 16.0


def at_most_one_root(
    linearised: Linearised, parameters: Sequence[Interval], lower: Tensor, upper: Tensor, near: Tensor
) -> Tensor:
    """For each row of the bounds, and each box of the parameters. `near` is a guess at the root."""
    rows, size = lower.shape
    steps = max(count for count in range(1, _MOST_ON_AN_AXIS + 1) if count**size <= _MOST_CELLS)
    places = torch.cartesian_prod(*[torch.arange(steps, device=lower.device)] * size).reshape(-1, size)
    cells = len(places)
    in_cells = [
        krawczyk.of_span(span.map(lambda end: end.repeat_interleave(cells, -1))) for span in parameters
    ]
    shown = torch.zeros(rows, dtype=torch.bool, device=lower.device)
    for _ in range(_MOST_ROUNDS):
        edges = _edges(lower, upper, near, steps)
        low, high = (edges.gather(1, at.expand(rows, -1, -1)).flatten(0, 1) for at in (places, places + 1))
        point = Enclosure.of_boxes(low, high)
        value, jacobian = krawczyk.value_and_jacobian(linearised(point, in_cells))
        defined = ~_in_rows(value.span.unbounded, rows, cells).flatten(1).any(1)
        shown = shown | defined & _is_regular(jacobian.span, rows, cells, upper - lower)
        if shown.all():
            break
        inverse = krawczyk.inverse_of(krawczyk.middle_of(jacobian.span))
        image = (point - krawczyk.times(inverse, value)).span
        low, high = low.maximum(krawczyk.by_box(image.lower)), high.minimum(krawczyk.by_box(image.upper))
        possible = ((low <= high) & krawczyk.by_box(value.span.holds_zero)).all(1).reshape(rows, cells, 1)
        shown = shown | ~possible.flatten(1).any(1)
        low = torch.where(possible, low.reshape(rows, cells, size), math.inf).amin(1)
        high = torch.where(possible, high.reshape(rows, cells, size), -math.inf).amax(1)
        if not (~shown & (high - low < _PROGRESS * (upper - lower)).any(1)).any():
            break
        lower, upper = torch.where(shown[:, None], lower, low), torch.where(shown[:, None], upper, high)
    return shown


def _edges(lower: Tensor, upper: Tensor, near: Tensor, steps: int) -> Tensor:
    """[row, steps + 1, axis], rising from `lower` to `upper`."""
    size = near.abs() + 1
    low = torch.where(near - lower > _FAR * size, near - _NEIGHBOURHOOD * size, lower)
    high = torch.where(upper - near > _FAR * size, near + _NEIGHBOURHOOD * size, upper)
    shares = torch.arange(1, steps, dtype=lower.dtype, device=lower.device)[:, None] / steps
    lower, upper = lower[:, None], upper[:, None]
    inner = (low[:, None] + (high - low)[:, None] * shares).nan_to_num(0.0).clamp(lower, upper)
    return torch.cat([lower, inner, upper], 1).sort(1).values


def _in_rows(field: Tensor, rows: int, cells: int) -> Tensor:
    """[row, cell, ...]."""
    return krawczyk.by_box(field.expand(*field.shape[:-1], rows * cells)).unflatten(0, (rows, cells))


def _is_regular(jacobian: Interval, rows: int, cells: int, widths: Tensor) -> Tensor:
    """Whether every matrix in the hull of each row's cells is."""
    lower, upper = (_in_rows(end, rows, cells) for end in (jacobian.lower, jacobian.upper))
    hull = Interval.of(krawczyk.as_field(lower.amin(1)), krawczyk.as_field(upper.amax(1)))
    factors = krawczyk.contraction(krawczyk.inverse_of(krawczyk.middle_of(hull)), krawczyk.of_span(hull))
    return krawczyk.invariant_radii(factors, widths)[1]

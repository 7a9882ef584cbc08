"""What the proofs that a root exists, and that it is the only one, have in common.

For any matrix C, a root of F is a fixed point of y ↦ y − C F(y). Where the Jacobian lies in J, that map
brings any two points closer by M = |I − C J|. If M r < r for some r > 0, it is a contraction.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchrcc.enclosure.enclosure import Enclosure
from torchrcc.enclosure.interval import Interval
from torchrcc.enclosure.taylor import TINY, Taylor, rounded_up

_ROOM = 1.001  # for rounding in the radii, which are then checked


def of_span(span: Interval) -> Enclosure:
    return Enclosure(span, Taylor.of(span), torch.zeros_like(span.lower))


def by_box(field: Tensor) -> Tensor:
    """One number for each entry and box, with the boxes first."""
    return field[..., 0, :].movedim(-1, 0)


def as_field(rows: Tensor) -> Tensor:
    return rows.movedim(0, -1).unsqueeze(-2)


def middle_of(span: Interval) -> Tensor:
    return by_box(Taylor.of(span).terms)


def inverse_of(matrices: Tensor) -> Tensor:
    """Finite, whatever they are."""
    return torch.linalg.inv_ex(matrices.nan_to_num(0.0, 0.0, 0.0)).inverse.nan_to_num(0.0, 0.0, 0.0)


def times(matrices: Tensor, x: Enclosure) -> Enclosure:
    """Each box's own matrix, times the first axis of `x`."""
    weights = matrices.mT[(..., *[None] * (len(x.shape) - 1))]
    return (Enclosure.of_values(as_field(weights)) * x.map(lambda field: field[:, None])).total()


def value_and_jacobian(table: Enclosure) -> tuple[Enclosure, Enclosure]:
    """From [F, J], side by side."""
    return table.map(lambda field: field[:, 0]), table.map(lambda field: field[:, 1:])


def contraction(inverse: Tensor, jacobian: Enclosure) -> Tensor:
    """M, for each box."""
    identity = torch.eye(inverse.shape[-1], dtype=inverse.dtype, device=inverse.device)
    return by_box((times(inverse, jacobian) - Enclosure.constant(identity)).span.magnitude)


def product_above(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Of numbers that are not negative."""
    return rounded_up((matrices * vectors[:, None]).sum(2), vectors.shape[1])


def invariant_radii(factors: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """r > 0 with `shifts` + M r < r, and the boxes for which that holds."""
    identity = torch.eye(shifts.shape[1], dtype=shifts.dtype, device=shifts.device)
    inverse = inverse_of(identity - factors)
    # A shift that is small beside the others must still leave room for rounding in its radius.
    room = (_ROOM - 1) * (inverse @ shifts[..., None]).abs() + 8 * TINY
    radii = (inverse @ (shifts[..., None] + room))[..., 0]
    return radii, ((radii > 0) & (rounded_up(shifts + product_above(factors, radii)) < radii)).all(1)

"""A ball's dual function, q(z) = min over the rows of height + price · ‖z − row‖, and its bounds on boxes.

A risk is right if q ≥ 0 wherever the plan fails. A mean is right if q is nowhere below the loss.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.samples.ball import Table
from torchrcc.enclosure.cases import Cases
from torchrcc.enclosure.enclosure import Enclosure
from torchrcc.enclosure.interval import Interval
from torchrcc.enclosure.taylor import Taylor

_MOST_ROWS = 1024  # evenly spaced. A region that matters lies within the reach of many rows.


class Cones(NamedTuple):
    heights: np.ndarray  # one for each row
    price: float


class ConeDual:
    """Its arithmetic is not rounded outwards, so it finds counter-examples and proves nothing."""

    custom = None

    def __init__(self, cones: Cones, table: Table) -> None:
        rows = np.unique(np.linspace(0, table.count - 1, _MOST_ROWS).round().astype(int))
        self.rows, self.heights, self.scale = (
            torch.tensor(part, device=table.engine.device)
            for part in (table.rows[rows] / table.scale, cones.heights[rows], table.scale)
        )
        self.price = cones.price

    def at(self, scenarios: Tensor) -> Tensor:
        distances = (scenarios[:, None] / self.scale - self.rows).norm(dim=-1)
        return (self.heights + self.price * distances).amin(1)

    def __call__(self, scenario: Enclosure, cases: Cases) -> Enclosure:
        """The tangent of the cone that is lowest at each box's middle, lowered until it is under all."""
        lower, upper = (end[:, 0].T / self.scale for end in (scenario.span.lower, scenario.span.upper))
        half = ((upper - lower) / 2)[:, None]
        offsets = lower[:, None] + half - self.rows  # [box, row, parameter]
        distances = offsets.norm(dim=-1).clamp(min=1e-300)
        at_middle = self.heights + self.price * distances
        on_box = self.heights + self.price * (offsets.abs() - half).clamp(min=0).norm(dim=-1)
        rises = self.price * half * offsets / distances[..., None]
        middle, lowest = at_middle.min(1, keepdim=True)
        rise = rises.take_along_dim(lowest[..., None], 1)
        under = torch.maximum(at_middle - (rises - rise).abs().sum(-1), on_box - rise.abs().sum(-1))
        radius = half.norm(dim=-1)
        bulge = torch.minimum(radius.square() / (2 * distances.gather(1, lowest)), 2 * radius)
        least, most = under.amin(1, keepdim=True), middle + self.price * bulge
        error = ((most - least) / 2).T
        model = Taylor(torch.cat([least.T + error, rise[:, 0].T]), error, lower.shape[1])
        shares = (half / half.sum(-1, keepdim=True).clamp(min=1e-300))[:, 0].T
        blame = torch.nn.functional.pad(shares * error, (0, 0, 0, scenario.blame.shape[1] - len(shares)))
        span = Interval.of(on_box.amin(1)[None], (middle + self.price * radius).T)
        return Enclosure(span, model, blame)

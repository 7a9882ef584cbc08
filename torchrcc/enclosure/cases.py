"""Kinks and jumps, and the cases into which they divide a box.

Each entry of a comparison, `maximum` or `abs` is a switch on the sign of some margin. A box may come with
some switches decided. It then stands only for its points at which they have those signs: the function is
smooth there, and each decision is a constraint of the relaxation.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchrcc.enclosure.budget import Budget
from torchrcc.enclosure.enclosure import Enclosure
from torchrcc.enclosure.interval import Interval
from torchrcc.enclosure.taylor import Taylor


class Cases:
    """The switches met in one evaluation of a batch of boxes.

    `signs` is [switch, box]: 1 for margin > 0, −1 for margin ≤ 0, and 0 for undecided. The first `slots`
    switches that are open in a box each get a channel of `Enclosure.blame`.
    """

    def __init__(
        self, boxes: int, slots: int, signs: Tensor | None = None, budget: Budget | None = None
    ) -> None:
        self.boxes, self.slots, self.signs = boxes, slots, signs
        self.budget = budget or Budget()  # for work that cannot be counted in advance
        self.count = 0
        self.constraints: list[Enclosure] = []  # ≤ 0 in the case at hand
        self.open: list[Tensor] = []
        self._used: Tensor | int = 0

    def _decide(self, margin: Enclosure, above: Tensor, below: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Add the box's decisions to what the enclosures show. Also gives the blame for what is left open."""
        size, shape = math.prod(margin.shape), (*margin.shape, 1, self.boxes)
        shares = margin.shares()
        if margin.model.variables == 0:
            return above, below, shares
        signs = torch.zeros(shape, dtype=torch.int8, device=above.device)
        if self.signs is not None:
            signs = self.signs[self.count : self.count + size].reshape(shape)
        self.count += size
        if signs.any():
            signed = (-margin).where(signs > 0, margin)
            # The constraint admits a margin of 0, but the case "above" does not.
            signed = margin.lift(1.0).where((signs > 0) & below, signed)
            self.constraints.append(signed.where(signs != 0, margin.lift(-1.0)))
        above, below = (signs > 0) | above & (signs == 0), (signs < 0) | below & (signs == 0)
        # A margin that may be NaN has a third case, so it is never offered.
        undecided = (~above & ~below & ~margin.span.nan).reshape(size, self.boxes)
        self.open.append(undecided)
        if self.slots and size:
            slot = self._used + undecided.cumsum(0) - 1
            self._used = slot[-1] + 1
            own = undecided[:, None] & (
                slot[:, None] == torch.arange(self.slots, device=slot.device)[:, None]
            )
            own = own.reshape(*margin.shape, self.slots, self.boxes)
            shares = shares + torch.nn.functional.pad(own.double(), (0, 0, margin.model.variables, 0))
        return above, below, shares

    def greater(self, left: Enclosure, right: Enclosure, negated: bool = False) -> Enclosure:
        """`left > right` as 0 or 1, or with `negated`, `left <= right`. Both are 0 for NaN."""
        margin = left - right
        known = ~left.span.nan & ~right.span.nan
        above = known & (margin.span.lower > 0)
        below = known & ((margin.span.upper <= 0) | (left.span.upper <= right.span.lower))
        above, below, shares = self._decide(margin, above, below)
        # So that a guarded branch, as in where(z > 0, z.sqrt(), 0), sees only its own side.
        _narrow(left, right.span, above, below)
        _narrow(right, left.span, below, above)
        true, false = (below, above) if negated else (above, below)
        span = Interval.of(true.double(), (~false).double())
        flat = Taylor.of(span)
        return Enclosure(span, Taylor(flat.terms, flat.error, margin.model.variables), shares * flat.error)

    def maximum(self, left: Enclosure, right: Enclosure, floor: float = -math.inf) -> Enclosure:
        """The greater of the two, which is known to be at least `floor`."""
        margin = left - right
        span = left.span.maximum(right.span)
        span = span.maximum(span.lift(floor))
        above = (margin.span.lower >= 0) | (left.span.lower >= right.span.upper)
        below = (margin.span.upper <= 0) | (left.span.upper <= right.span.lower)
        above, below, shares = self._decide(margin, above, below)
        # For any slope in [0, 1], relu(z) − slope · z is at least 0, and greatest at an end of z's range.
        low, high = margin.span.lower, margin.span.upper
        slope = (high / (high - low)).nan_to_num(0.5).clamp(0, 1)
        rising, falling = Interval.point(slope), -Interval.point(slope) + 1
        gap = (rising * Interval.of(-low, -low)).maximum(falling * Interval.of(high, high)).upper
        excess = Taylor.of(Interval.of(torch.zeros_like(gap), gap.clamp(min=0)))
        model = left.model * Taylor.exactly(slope) + right.model * Taylor.of(falling) + excess
        causes = left.blame * slope + right.blame * (1 - slope) + shares * excess.error.clamp(max=1e100)
        chosen = left.where(above, right)
        decided = above | below
        return Enclosure.of(
            span.within(chosen.span.lower, chosen.span.upper).where(decided, span),
            chosen.model.where(decided, model),
            torch.where(decided, chosen.blame, causes),
            (margin,),
        )

    def minimum(self, left: Enclosure, right: Enclosure) -> Enclosure:
        return -self.maximum(-left, -right)

    def abs(self, value: Enclosure) -> Enclosure:
        return self.maximum(value, -value, floor=0.0)


def _narrow(value: Enclosure, other: Interval, at_least: Tensor, at_most: Tensor) -> None:
    if value.model.variables and value.shape == tuple(at_least.shape[:-2]):
        lower = torch.where(at_least, other.lower, -math.inf)
        upper = torch.where(at_most, other.upper, math.inf)
        value.span = value.span.within(lower, upper)


def select(condition: Enclosure, chosen: Enclosure, otherwise: Enclosure) -> Enclosure:
    """`torch.where`. A branch that is not taken does no harm, even if it is NaN."""
    true, false = condition.span.lower > 0, condition.span.upper < 1
    decided = chosen.where(true, otherwise)
    if (true | false).all() and not condition.model.variables:
        return decided
    difference = chosen.model - otherwise.model
    model = otherwise.model + condition.model * difference
    jump = difference.sizes[2].nan_to_num(1e100).clamp(1e-30, 1e100) + model.error.nan_to_num(1e100, 1e100)
    causes = chosen.blame + otherwise.blame + condition.shares() * jump.clamp(max=1e100)
    either = Enclosure.of(chosen.span.hull(otherwise.span), model, causes, ())
    return decided.where(true | false, either)

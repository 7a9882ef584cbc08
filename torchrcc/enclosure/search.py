"""Branch and bound: show that q is at least a target on a region, or find points where it is not."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import torch
from torch import Tensor

from torchrcc.enclosure.bounding import Assessment, Bounder, Boxes

MOST_COUNTEREXAMPLES = 32  # from one search
MOST_NUMBERS_FOR_A_BOX = 2**24
MOST_WAITING_BYTES = 2**28
_NUMBERS_IN_A_BATCH = 2**19
_LARGEST_BATCH = 1024
_WORTH_OF_A_HALF = 0.5  # halving an axis again is worth this much, since its part in the error has fallen
_FINEST = 2.0**-60  # of a parameter's range


@dataclass(frozen=True)
class Domain:
    """The points that can carry mass, but for a probability of at most `leak`.

    They lie in a box, and no parameter lies strictly between its `gap_lower` and its `gap_upper`. Those that
    are `integer` are whole.
    """

    lower: Tensor
    upper: Tensor
    gap_lower: Tensor
    gap_upper: Tensor
    leak: Fraction
    integer: Tensor

    @staticmethod
    def box(lower: Tensor, upper: Tensor, integer: Tensor) -> Domain:
        """Returns the domain with no gaps."""
        never = torch.full_like(lower, math.inf)
        return Domain(lower, upper, never, -never, Fraction(0), integer)


@dataclass(frozen=True)
class Finding:
    """q ≥ `bound` on the whole region, however the search ended. It is infinite if the region is empty."""

    bound: float
    counterexamples: Tensor
    cause: str = ""


def minimise(
    bounder: Bounder,
    domain: Domain,
    target: float,
    refute: Callable[[Tensor], Tensor],
    halt: Callable[[], str],
    device: torch.device,
) -> Finding:
    """`refute` gives the counter-examples among some scenarios; `halt` gives a reason to stop, or ""."""
    nothing = domain.lower.new_zeros(0, bounder.variables)
    if bounder.cost > MOST_NUMBERS_FOR_A_BOX:
        return Finding(-math.inf, nothing, "the model is too large for the proof's memory budget")
    waiting = _roots(bounder, domain.lower.to(device), domain.upper.to(device))
    batch = max(1, min(_LARGEST_BATCH, _NUMBERS_IN_A_BATCH // bounder.cost))
    settled, found, cause = math.inf, nothing, ""
    while len(waiting) and not len(found):
        most_boxes = MOST_WAITING_BYTES // (16 * bounder.variables + waiting.signs.shape[1] + 16)
        bounder.charge(min(batch, len(waiting)))
        if stop := halt() or ("the proof's memory budget was spent" if len(waiting) > most_boxes else ""):
            cause = cause or stop
            break
        # The weakest boxes go first, so that the bound rises all the time; of equals, the newest.
        order = waiting.bound.argsort(stable=True)
        boxes, waiting = waiting[order[:batch]], waiting[order[batch:]]
        assessment = bounder.assess(boxes, target, lambda: bool(halt()))
        boxes, waiting = (part.with_switches(bounder.switches or 0) for part in (boxes, waiting))
        short = assessment.bound < target
        settled = min(settled, _least(assessment.bound[~short]))
        if not short.any():
            continue
        found = refute(assessment.suspects.cpu())
        parents, room = replace(boxes, bound=assessment.bound)[short], min(batch, bounder.few) - len(waiting)
        children, stuck = _children(parents, assessment, domain, room)
        waiting = children + waiting
        if len(stuck):
            if not len(found):
                found = refute(torch.cat([stuck.lower, stuck.upper]).cpu())
            # No box can do better than these, so the rest need only match them.
            settled = target = min(settled, _least(stuck.bound))
            cause = cause or _unresolved(stuck.lower[0].tolist(), bounder.names)
            waiting = waiting[waiting.bound < target]
    return Finding(min(settled, _least(waiting.bound)), found, cause)


def _least(bounds: Tensor) -> float:
    return bounds.min().item() if len(bounds) else math.inf


def _unresolved(scenario: list[float], names: list[str]) -> str:
    place = ", ".join(f"{name} = {value:.10g}" for name, value in zip(names[:6], scenario, strict=False))
    return f"rounding, a pole or the edge of a function's domain leaves the model undecided near {place}"


def _roots(bounder: Bounder, lower: Tensor, upper: Tensor) -> Boxes:
    count = bounder.entries
    return Boxes(
        lower.repeat(count, 1),
        upper.repeat(count, 1),
        torch.arange(count, device=lower.device),
        lower.new_zeros(count, bounder.switches or 0, dtype=torch.int8),
        lower.new_full((count,), -math.inf),
    )


def _children(boxes: Boxes, assessment: Assessment, domain: Domain, room: int) -> tuple[Boxes, Boxes]:
    """Boxes that cover these, and those of them that are too small to divide.

    A batch of a few boxes costs hardly more than one, so they are halved again while there is `room`.
    """
    boxes, scores, stuck = _divided(boxes, assessment.scores, assessment.switch, domain)
    while 0 < 2 * len(boxes) <= room and (assessment.switch < 0).all():
        halves, scores, small = _divided(boxes, scores, torch.full_like(boxes.entry, -1), domain)
        if len(small):
            break
        boxes = halves
    return boxes, stuck


def _divided(boxes: Boxes, worth: Tensor, switch: Tensor, domain: Domain) -> tuple[Boxes, Tensor, Boxes]:
    """Two children that cover each box, what halving those is worth, and the boxes that are too small."""
    lower, upper = boxes.lower, boxes.upper
    gap_lower, gap_upper = domain.gap_lower.to(lower), domain.gap_upper.to(lower)
    middle = lower + (upper - lower) / 2
    across = (gap_lower < gap_upper) & (lower <= gap_lower) & (gap_upper <= upper)
    divisible = (
        (lower < middle)
        & (middle < upper)
        & (upper - lower > _FINEST * (domain.upper - domain.lower).to(lower))
    )
    # Whole numbers have a gap between any two, and boxes with whole ends.
    whole = domain.integer.to(lower.device) & ~across
    gap_lower = torch.where(whole, middle.floor(), gap_lower)
    gap_upper = torch.where(whole, gap_lower + 1, gap_upper)
    divisible &= ~whole
    across |= whole & (lower <= gap_lower) & (gap_lower < gap_upper) & (gap_upper <= upper)
    # A cut gains most where the gap is most of the box.
    gain = 1 + 1e3 * ((gap_upper - gap_lower) / (upper - lower)).square()
    scores = worth * torch.where(across, gain, divisible.double())
    best, axis = scores.max(1)
    by_switch = switch >= 0
    # Halving a variable that bears almost none of the blame would go on for ever.
    stuck = ~by_switch & ~(best > 1e-2 * worth.amax(1))
    cut = torch.nn.functional.one_hot(axis, lower.shape[1]).bool() & ~by_switch[:, None]
    decided = torch.arange(boxes.signs.shape[1], device=lower.device) == switch[:, None]
    first = replace(
        boxes,
        upper=torch.where(cut, torch.where(across, gap_lower, middle), upper),
        signs=boxes.signs.masked_fill(decided, -1),
    )
    second = replace(
        boxes,
        lower=torch.where(cut, torch.where(across, gap_upper, middle), lower),
        signs=boxes.signs.masked_fill(decided, 1),
    )
    left = torch.where(cut, _WORTH_OF_A_HALF * worth, worth)[~stuck]
    return first[~stuck] + second[~stuck], torch.cat([left, left]), boxes[stuck]

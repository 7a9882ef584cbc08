"""Why an attempt to move the atoms of a distribution gave no worst case."""

from __future__ import annotations

from enum import Enum


class Failure(Enum):
    """What `Subproblem.improved` returns in place of a worst case. Test for it with `isinstance`."""

    STALLED = "Newton's method stopped converging, as it may at a kink, a step or a border of NaN."
    NOT_FINITE = "The steps diverged, or the loss is NaN where its slopes were needed."
    NO_BODY_ATOMS = "No atoms inside the support were found for the body's moment matrix."
    LEAVES_SUPPORT = "An atom ended outside the support."
    MISSES_MOMENTS = "The distribution does not have the moments of the set."
    NO_LINEAR_OPTIMUM = "The linear programme that stands in for Newton's method gave no optimum."
    TOO_LARGE = "A step of Newton's method on so many atoms and moments would take too much memory."
    DEGENERATE_SET = "The moment set has no interior, which an interior-point method needs."
    NOTHING_MOVES = "No parameter is continuous, so the atoms cannot move."

    @property
    def is_permanent(self) -> bool:
        """Whether the cause lies in the moment set, so that every other start would fail too."""
        return self in (Failure.DEGENERATE_SET, Failure.NOTHING_MOVES)

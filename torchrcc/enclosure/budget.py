"""What a proof may spend: counted work, so that a seed repeats, and time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

# A unit of work is about a millisecond of one core. On a few boxes the cost is the calls into PyTorch, and
# on many it is the numbers that they handle. `python -m benchmarks.proof_by_default` shows the outcome.
LEAST_WORK = 800.0  # that a search which nobody asked for may do
_AN_OPERATION, _AN_ENTRY, _A_TERM = 1.0, 5e-3, 5e-5
_A_NEWTON_STEP, _A_NUMBER_RELAXED = 0.75, 1.5e-4
_A_SIMPLE_CLAIM, _MOST_KEPT = 100.0, 0.4  # two or three batches; and a share of what is left
_MOST_FOR_LITTLE = 64  # boxes; with more, their relaxations cost as much as the enclosures


@dataclass
class Budget:
    """An enclosure is counted before it is made, so that one which is too large is never begun."""

    work: float = math.inf

    def enclose(self, operations: int, entries: int, terms: int) -> None:
        """`terms` is the length of each entry's Taylor model."""
        self.work -= _AN_OPERATION * operations + entries * (_AN_ENTRY + _A_TERM * terms)

    def relax(self, numbers: int) -> None:
        self.work -= _A_NEWTON_STEP + _A_NUMBER_RELAXED * numbers

    @contextmanager
    def keeping_for(self, later_claims: int) -> Iterator[None]:
        """Set some work aside meanwhile, so that one hard claim does not leave all the later ones untried."""
        kept = min(_A_SIMPLE_CLAIM * later_claims, _MOST_KEPT * max(self.work, 0.0))
        self.work -= kept
        try:
            yield
        finally:
            self.work = max(self.work, 0.0) + kept if kept else self.work


def boxes_worth_a_batch(operations: int, entries: int, terms: int) -> int:
    """So many boxes, of `entries` each, cost as much again as the calls that any batch needs."""
    return min(int(_AN_OPERATION * operations / (entries * (_AN_ENTRY + _A_TERM * terms))), _MOST_FOR_LITTLE)


class Limits:
    """Of one proof, whose clock starts here."""

    def __init__(self, seconds: float, interrupted: Callable[[], bool], budget: Budget | None) -> None:
        self.seconds, self.interrupted, self.budget = seconds, interrupted, budget or Budget()
        self.start = time.monotonic()

    def reached(self, share_of_time: float) -> str:
        """The reason to stop, or ""."""
        if self.interrupted():
            return "the proof was interrupted"
        if self.budget.work < 0:
            return "the proof's budget of work was spent"
        spent = time.monotonic() - self.start >= share_of_time * self.seconds
        return "the proof's time budget was spent" if spent else ""

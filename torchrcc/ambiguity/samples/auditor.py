"""What one plan guarantees over a ball."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.samples.ball import Loss
from torchrcc.ambiguity.samples.quantile import Tail, allowed_rows, row_quantile, value_at_risk
from torchrcc.ambiguity.samples.search import Search, Trail
from torchrcc.ambiguity.samples.swarm import MoveSwarm
from torchrcc.ambiguity.samples.tail_mean import row_tail_mean, tail_mean
from torchrcc.ambiguity.samples.transport import Transport, counted_risk, worst_risk
from torchrcc.ambiguity.undefined import LOWEST, UNDEFINED
from torchrcc.errors import Interrupted
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Risk

_MOST_CORRECTIONS = 8  # of a value at risk, each by a thorough search that found what the quick ones missed
_SAME_LEVEL = 1e-2  # of the loss's spread
_ROUNDING = 1e-12  # of a loss: two ways of evaluating the model differ by far less


def above_rounding(level: float, loss: Loss) -> float:
    """A level that a row meets exactly must not be missed when the user's own code rounds otherwise."""
    sizes = np.abs(loss.highest[np.isfinite(loss.highest) & ~loss.is_floor(loss.highest)])
    if level <= LOWEST or loss.is_floor(level):
        return -math.inf
    return level + _ROUNDING * max(abs(level), float(sizes.mean()) if len(sizes) else 0.0)


def finite_level(level: float) -> float:
    """Returns the level or, for an infinite one, a level that only NaN and infinity are above."""
    return min(level, UNDEFINED)


class Memory(NamedTuple):
    counterexamples: np.ndarray  # scenarios that the searches had missed and enclosures found, one a row
    trails: Mapping[str, Trail]  # by loss


class BallAuditor:
    """Serves one call of the oracle.

    Its searches write to copies of the trails, which `memory` then gives.
    """

    def __init__(self, swarm: MoveSwarm, radius: float, memory: Memory) -> None:
        self.swarm, self.table, self.losses, self.radius = swarm, swarm.table, swarm.table.losses, radius
        self.budget = radius * self.table.count  # the distances moved sum to this
        self._counterexamples = memory.counterexamples
        self._trails = {name: replace(trail) for name, trail in memory.trails.items()}

    @property
    def memory(self) -> Memory:
        return Memory(self._counterexamples, {name: replace(trail) for name, trail in self._trails.items()})

    def search(self, loss: Loss) -> Search:
        trail = self._trails.setdefault(loss.name, Trail(self.table.points[:0]))
        return Search(loss, self.swarm, trail, self.table.standardised(self._counterexamples))

    def tail(self, loss: Loss, given_up: np.ndarray | None = None, thorough: bool = False) -> Tail:
        """The loss's worst-case value, with `LOWEST` for −∞. That of a chance constraint must be at most 0.

        The searches are quick ones, but for those of a mean that is `thorough`.
        """
        delta, is_mean = self.losses.share(loss.name), self.losses.is_mean(loss.name)
        if self.budget and not is_mean:
            tail = value_at_risk(self.search(loss), delta, self.budget, given_up)
            return tail._replace(value=LOWEST) if loss.is_floor(tail.value) else tail
        if self.budget:
            tail = tail_mean(self.search(loss), delta, self.budget, thorough)
        elif is_mean:
            tail = row_tail_mean(loss, delta)
        else:
            tail = row_quantile(loss, allowed_rows(delta, self.table.count), given_up)
        # Each of these is a mean of its moves' values.
        is_lowest = tail.value < math.inf and loss.is_floor(tail.moves.values).any()
        return tail._replace(value=LOWEST) if is_lowest else tail

    def audit(self, plan: Tensor, level: float | None) -> Audit:
        """Returns bounds on every risk, by thorough searches. With `level`, the objective is held to it."""
        losses, audit = self.losses, Audit(plan)
        risks = {
            name: self.risk(Loss(self.table, name, plan), 0.0, losses.deltas[name]) for name in losses.chance
        }
        if losses.has_objective and level is not None and losses.measure == "var":
            own = self.risk(Loss(self.table, OBJECTIVE, plan), level, losses.deltas[OBJECTIVE])
            audit = Audit(plan, level, {OBJECTIVE: own})
        elif losses.has_objective:
            audit = self._guaranteed(Loss(self.table, OBJECTIVE, plan))
        with self.table.engine.finishing():
            cut_short = bool(self.budget) and self.table.engine.overdue()
        return replace(audit, risks=audit.risks | risks, cut_short=cut_short)

    def risk(self, loss: Loss, level: float, delta: float | None, thoroughly: bool = True) -> Risk:
        if not self.budget:
            return counted_risk(loss, level, delta)
        try:
            with self.table.engine.finishing():
                return worst_risk(self.search(loss.balanced()), level, self.budget, delta, thoroughly)
        except Interrupted:
            return replace(counted_risk(loss, level, delta), upper=1.0)

    def _guaranteed(self, loss: Loss) -> Audit:
        try:
            with self.table.engine.finishing():
                level, transport, risk = self._objective(loss)
        except Interrupted:
            level = math.inf
            transport = Transport.none(loss)
            risk = counted_risk(loss, math.inf, self.losses.share(OBJECTIVE))
        risks = {OBJECTIVE: risk} if risk and self.losses.measure == "var" else {}
        return Audit(loss.plan, level, risks, transport.distribution(self.table))

    def _objective(self, loss: Loss) -> tuple[float, Transport, Risk | None]:
        delta = self.losses.share(OBJECTIVE)
        if self.losses.is_mean(OBJECTIVE):
            tail = self.tail(loss, thorough=True)
            return above_rounding(tail.value, loss), tail.transport, None
        searched = -math.inf
        for _ in range(_MOST_CORRECTIONS):
            tail = self.tail(loss)
            level = above_rounding(tail.value, loss)
            # The trail holds what a thorough search found, and that serves at nearly the same level.
            thoroughly = not abs(level - searched) <= _SAME_LEVEL * loss.spread
            searched = level if thoroughly else searched
            # With no finite level, the risk is that of the model's being NaN.
            risk = self.risk(loss, finite_level(level), delta, thoroughly)
            if risk.upper <= delta or level == math.inf:
                return level, tail.transport, risk
        return math.inf, tail.transport, risk

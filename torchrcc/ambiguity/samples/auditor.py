"""What one plan guarantees over a ball."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.moments.auditor import SEARCH_ROOM, Audit, Auditor, certain_loss
from torchrcc.ambiguity.samples.ball import Loss
from torchrcc.ambiguity.samples.quantile import Tail, allowed_rows, row_quantile, value_at_risk
from torchrcc.ambiguity.samples.search import Search, Trail
from torchrcc.ambiguity.samples.swarm import MoveSwarm
from torchrcc.ambiguity.samples.tail_mean import row_tail_mean, tail_mean
from torchrcc.ambiguity.samples.transport import Transport, counted_risk, worst_risk
from torchrcc.diffusion.engine import Interrupted
from torchrcc.formulation.traced import TracedProblem
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Risk

_MOST_CORRECTIONS = 8  # of a value at risk, each by a thorough search that found what the quick ones missed
_SAME_LEVEL = 1e-2  # of the loss's spread
HIGHEST = 1e100  # a level that only NaN and infinity are above
_ROUNDING = 1e-12  # of a loss: two ways of evaluating the model differ by far less


def above_rounding(level: float, loss: Loss) -> float:
    """A level that a row meets exactly must not be missed when the user's own code rounds otherwise."""
    sizes = np.abs(loss.highest[np.isfinite(loss.highest)])
    return level + _ROUNDING * max(abs(level), float(sizes.mean()) if len(sizes) else 0.0)


class BallAuditor(Auditor):
    def __init__(self, problem: TracedProblem, swarm: MoveSwarm, radius: float) -> None:
        super().__init__(problem, None, SEARCH_ROOM)
        self.swarm, self.table, self.radius = swarm, swarm.table, radius
        self.budget = radius * self.table.count  # the distances moved sum to this
        self.trails: dict[str, Trail] = {}

    def search(self, loss: Loss) -> Search:
        trail = self.trails.setdefault(loss.name, Trail(self.table.points[:0]))
        return Search(loss, self.swarm, trail, self.table.standardised(self.counterexamples))

    def delta(self, name: str) -> float:
        return self.problem.deltas.get(name, 1.0)

    def tail(self, loss: Loss, given_up: np.ndarray | None = None) -> Tail:
        """The loss's worst-case value, by quick searches. That of a chance constraint must be at most 0."""
        delta = self.delta(loss.name)
        if self.is_mean(loss.name):
            return (
                tail_mean(self.search(loss), delta, self.budget)
                if self.budget
                else row_tail_mean(loss, delta)
            )
        if self.budget:
            return value_at_risk(self.search(loss), delta, self.budget, given_up)
        return row_quantile(loss, allowed_rows(delta, self.table.count), given_up)

    def audit(
        self,
        plan: Tensor,
        level: float | None = None,
        hints: Mapping[str, np.ndarray] = {},
        deciding: bool = False,
        explaining: bool = False,
        hoped: float = math.inf,
    ) -> Audit:
        """It is always in full, and takes its hints from the trails."""
        problem = self.problem
        audit = Audit(plan, math.inf if problem.uncertain_objective else certain_loss(problem, plan), {})
        risks = {
            name: self._risk_of(Loss(self.table, name, plan), 0.0, problem.deltas[name])
            for name in self.chance
        }
        if level is not None and OBJECTIVE in problem.deltas and problem.measure == "var":
            own = self._risk_of(Loss(self.table, OBJECTIVE, plan), level, problem.deltas[OBJECTIVE])
            audit = replace(audit, loss=level, risks={OBJECTIVE: own})
        elif problem.uncertain_objective:
            audit = self._guaranteed(Loss(self.table, OBJECTIVE, plan))
        with self.table.engine.finishing():
            cut_short = bool(self.budget) and self.table.engine.overdue()
        return replace(audit, risks=audit.risks | risks, cut_short=cut_short)

    def risk(self, plan: Tensor, name: str, level: float) -> Risk:
        return self._risk_of(Loss(self.table, name, plan), level, None)

    def _risk_of(self, loss: Loss, level: float, delta: float | None, thoroughly: bool = True) -> Risk:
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
            level, transport, risk = (
                math.inf,
                Transport.none(loss),
                counted_risk(loss, math.inf, self.delta(OBJECTIVE)),
            )
        risks = {OBJECTIVE: risk} if risk and self.problem.measure == "var" else {}
        return Audit(loss.plan, level, risks, transport.distribution(self.table))

    def _objective(self, loss: Loss) -> tuple[float, Transport, Risk | None]:
        delta = self.delta(OBJECTIVE)
        if self.is_mean(OBJECTIVE):
            tail = tail_mean(self.search(loss), delta, self.budget, True) if self.budget else self.tail(loss)
            return above_rounding(tail.value, loss), tail.transport, None
        searched = -math.inf
        for _ in range(_MOST_CORRECTIONS):
            tail = self.tail(loss)
            level = above_rounding(tail.value, loss)
            # The trail holds what a thorough search found, and that serves at nearly the same level.
            thoroughly = not abs(level - searched) <= _SAME_LEVEL * loss.spread
            searched = level if thoroughly else searched
            # With no finite level, the risk is that of the model's being NaN.
            risk = self._risk_of(loss, min(level, HIGHEST), delta, thoroughly)
            if risk.upper <= delta or level == math.inf:
                return level, tail.transport, risk
        return math.inf, tail.transport, risk

"""The radius chosen by a test. Each round plans for a smaller ball, until a plan fails on the held-out rows.

The radii are fixed in advance, and no plan depends on a held-out row. So a false pass needs the first unsafe
plan to pass its own test, and the tests need no correction for their number. The objective's level is chosen
among the plans, so each plan's level gets only its share of the error rate.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.samples.auditor import HIGHEST, BallAuditor, above_rounding
from torchrcc.ambiguity.samples.ball import Loss
from torchrcc.ambiguity.samples.binomial import level_of, most_failures, rows_needed
from torchrcc.ambiguity.samples.held_out import check_testable, too_few_rows
from torchrcc.ambiguity.samples.planner import BallPlanner, Progress
from torchrcc.errors import InputError
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.parts import Parts
from torchrcc.results.formatting import number
from torchrcc.results.result import Distribution, Result, Round, Status
from torchrcc.results.sample_use import SampleUse

# The sum of the distances moved, in standard units. The room that a test needs is about √(δN) rows, each
# 1 / √(δN) from the limit, so the sum at which it starts to fail is of order 1, whatever δ and N are.
_BUDGETS = 128, 32, 16, 8, 4, 2, 1, 0.25, 0
_FIRST_SHIFT = (
    2  # the first ball can at least move a whole tail this far, in case the later rows have drifted
)
_ROUGHNESS = 25  # times the tolerance, which makes 0.05% by default: the rows' own noise is far greater


@dataclass
class Walk(Progress):
    level: float = math.inf  # that the chosen plan is shown to reach
    use: dict[str, Any] | None = None  # the chosen plan's `SampleUse`
    chosen: dict[str, Any] | None = None  # its `Incumbent`


class PathPlanner(BallPlanner):
    """`best` belongs to the current ball. The plan that is chosen over all the balls is in `memory`."""

    memory: Walk
    exact = False  # those gains would only fit the rows' noise

    def __init__(self, parts: Parts) -> None:
        problem = parts.problem
        assert problem.samples is not None
        check_testable(problem)
        if problem.x0 is not None:
            raise InputError(
                "x0 cannot be used with a SampleSet that has no radius: it may have been fitted to the rows "
                "that are held out. Leave it out, or give a radius."
            )
        self.samples, count = problem.samples, len(problem.samples.rows)
        self.radii = [budget / count for budget in _BUDGETS]
        self.radii[0] = max(self.radii[0], _FIRST_SHIFT * max(problem.deltas.values()))
        super().__init__(parts, Walk())
        self.allowed = {name: self._allowed(name) for name in problem.deltas}

    def _allowed(self, name: str) -> int:
        """Failures among the held-out rows. Tests and levels share the error rate, if there are both."""
        samples, deltas = self.samples, self.problem.deltas
        error = (1 - samples.confidence) / (2 if self.auditor.chance and OBJECTIVE in deltas else 1)
        errors = {each: error / len(self.radii) if each == OBJECTIVE else error for each in deltas}
        if (most := most_failures(len(samples.held_out), deltas[name], errors[name])) >= 0:
            return most
        needed, name = max((2 * rows_needed(deltas[each], errors[each]) - 1, each) for each in deltas)
        told = too_few_rows(
            name, deltas[name], samples.confidence, needed, len(samples.rows) + len(samples.held_out)
        )
        raise InputError(
            f"{told} Half of them are held out. Add rows, allow a larger delta, or give a radius."
        )

    def _tolerance(self, value: float) -> float:
        return _ROUGHNESS * super()._tolerance(value)

    def _round(self) -> Result | None:
        previous, index = self.best, len(self.rounds)
        self._plan_for(BallAuditor(self.problem, self.auditor.swarm, self.radii[index]))
        plan = self._planned(previous)
        # What the searches miss at one radius they miss at all, so enclosures look for it at the first.
        while previous is None and self.prover.refute(plan.audit):
            plan = self._planned(None)
        # A ball with no safe plan is passed over. That is known without the held-out rows.
        failed = plan.feasible and not self._passes(plan)
        self._report(plan)
        return self._concluded(failed) if failed or len(self.rounds) == len(self.radii) else None

    def _planned(self, previous: Incumbent | None) -> Incumbent:
        self.best, self.memory.visited = None, []
        if previous is None:
            self._improve([*self.starts.points, *self._new_starts(self._survey())], cautiously=True)
        else:
            self._improve([self.space.point(previous.audit.plan)])
        self._improve(self._new_starts(self._survey(), self._cutoff()))
        self.engine.check()  # an audit that was cut short must not pass for one that failed
        return self._fully_audited()

    def _held_out(self, name: str, plan: Tensor) -> np.ndarray:
        return Loss(self.auditor.table, name, plan).in_scenarios(self.samples.held_out).max(1)

    def _passes(self, plan: Incumbent) -> bool:
        """Test a plan, and choose it if it is the first, or passes with the best level yet."""
        walk, audit, level = self.memory, plan.audit, plan.audit.loss
        failures = {name: int((self._held_out(name, audit.plan) > 0).sum()) for name in self.auditor.chance}
        passed = all(count <= self.allowed[name] for name, count in failures.items())
        if self.problem.uncertain_objective:
            # The worse of the two levels, so that it holds for the ball as well as for data like these.
            losses = self._held_out(OBJECTIVE, audit.plan)
            tested = level_of(losses, self.allowed[OBJECTIVE])
            level = max(level, above_rounding(tested, Loss(self.auditor.table, OBJECTIVE, audit.plan)))
            failures = {OBJECTIVE: int((losses > level).sum())} | failures
        if walk.use is None or (passed and level < walk.level):
            counts = len(self.samples.rows), len(self.samples.held_out)
            use = SampleUse(
                self.auditor.radius, *counts, self.samples.confidence, passed, failures, self.allowed
            )
            walk.level, walk.use, walk.chosen = level, asdict(use), plan.state()
        return passed

    def _report(self, plan: Incumbent) -> None:
        walk, sign = self.memory, self.problem.sign
        guaranteed = sign * walk.level if walk.use and walk.use["passed"] else None
        bounds = {name: (risk.lower, risk.upper) for name, risk in plan.audit.risks.items()}
        self.rounds.append(Round(len(self.rounds) + 1, sign * plan.audit.loss, guaranteed, bounds))
        if self.hooks.listen:
            self.hooks.listen(self.rounds[-1])

    def _concluded(self, failed: bool) -> Result:
        walk = self.memory
        if walk.use is None:
            return self._untested(
                Status.INFEASIBLE, "No plan meets the constraints, even on the rows themselves."
            )
        if not walk.use["passed"]:
            return self._chosen(
                Status.INFEASIBLE,
                f"No plan passed the test on the held-out rows: even the most cautious one, for the radius "
                f"{number(walk.use['radius'], 4)}, failed too often there. Add rows, allow a larger delta, "
                "or check whether the later rows differ from the earlier.",
            )
        return self._chosen(None)

    def _stopped(self, note: str) -> Result:
        if self.memory.use is not None:
            return self._chosen(Status.STOPPED, note)
        self._settle_for_latest()
        return self._untested(Status.STOPPED, note)

    def _untested(self, status: Status, note: str) -> Result:
        counts = len(self.samples.rows), len(self.samples.held_out)
        use = SampleUse(self.auditor.radius, *counts, self.samples.confidence)
        return replace(self._result(status, note), samples=use)

    def _chosen(self, status: Status | None, *notes: str) -> Result:
        walk = self.memory
        assert walk.use is not None and walk.chosen is not None
        use, plan = SampleUse(**walk.use), Incumbent.restored(walk.chosen)
        self._plan_for(BallAuditor(self.problem, self.auditor.swarm, use.radius))
        audit = plan.audit
        self.problem.verify(audit.plan, torch.from_numpy(self.samples.held_out))
        if walk.level > audit.loss:
            own = audit.risks[OBJECTIVE]
            risk = self.auditor.risk(audit.plan, OBJECTIVE, min(walk.level, HIGHEST))
            # A higher level is missed no more often, so the first bound stands if this search was cut short.
            risk = replace(risk, delta=own.delta, upper=max(min(risk.upper, own.upper), risk.lower))
            risks, worst = audit.risks | {OBJECTIVE: risk}, Distribution(risk.atoms, risk.weights)
            audit = replace(audit, loss=walk.level, risks=risks, distribution=worst)
        self.best = replace(plan, audit=self.prover.marked(audit))
        status = status or (self.prover.status(self.best.audit) if self.best.feasible else Status.INFEASIBLE)
        return replace(self._result(status, *notes), samples=use)

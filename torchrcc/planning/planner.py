"""The outer loop: D_k proposes a plan, M_k answers with its worst distributions, until the two agree."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchrcc.diffusion.engine import Engine
from torchrcc.model.problem import OBJECTIVE
from torchrcc.model.traced import TracedProblem
from torchrcc.planning.cut_making import scenario_cuts
from torchrcc.planning.cuts import Cut
from torchrcc.planning.descent import Descent, visit
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.loop import Loop
from torchrcc.planning.master import Candidate
from torchrcc.planning.options import Hooks, Options
from torchrcc.results.result import Result, Status
from torchrcc.worst_case.programme import WeightProgramme
from torchrcc.worst_case.space import Points

_MOST_IDLE_ROUNDS = 8
_HARD_CONFIRMATIONS = 3, 6  # the fewest and the most
_MOST_CHALLENGES = 3
_SEARCHES_IN_A_CHALLENGE = 4


@dataclass
class Progress:
    """The counts that decide when to stop. The first three start again when a better plan is found."""

    quiet: int = 0  # rounds in a row in which the model promised nothing better
    idle: int = 0  # rounds in which it did, and the promise failed
    challenges: int = 0
    effort: int = 1
    spread: float = 0.0  # of the objective over the box
    nearest: float = math.inf  # the least violation of the model so far


class Planner(Loop):
    def __init__(self, problem: TracedProblem, options: Options, hooks: Hooks, engine: Engine) -> None:
        super().__init__(problem, options, hooks, engine)
        self.memory: Progress = Progress()
        self._latest: np.ndarray | None = None
        self._doubtful = self._begin_cuts()

    def _begin_cuts(self) -> dict[str, list[Cut]]:
        """Start every loss from the mean scenario. Returns the cuts that the mean does not justify."""
        self.auditor.set_plan(self.space.plan(self.space.probes[0]))
        doubtful, capacity = {}, 0.0
        if self.auditor.adversaries:
            space, pool = self.auditor.space, self.auditor.member[0]
            mean = space.points(np.zeros((1, space.size)))[0]
            pool = Points.joined(mean, pool.take(np.argsort((pool.z**2).sum(1))))
            weighed = WeightProgramme(pool.features, space.lower, space.upper).maximise(
                1.0 * (np.arange(len(pool.z)) == 0)
            )
            capacity = 0.0 if weighed is None else weighed[0][0]
        for name, cut_set in self.master.cut_sets.items():
            if name not in self.auditor.adversaries:
                cut_set.begin(
                    [Cut(self.problem.moments.centre.numpy()[None], np.zeros(1, dtype=int), np.ones(1))]
                )
                continue
            cut_set.begin(scenario_cuts(self.auditor.adversaries[name].loss, pool.z[0]))
            if capacity < self.problem.deltas.get(name, 1.0):
                doubtful[name] = cut_set.cuts
        return doubtful

    def _stopped(self, note: str) -> Result:
        if self._latest is None and self.best is None:
            self._latest = self.master.polish(self.space.probes[0], thorough=False).point
        if self._latest is not None and (self.best is None or not self.best.feasible):
            self._consider(self._latest)
        return self._result(Status.STOPPED, note)

    def _round(self) -> Result | None:
        status = self._advance()
        return None if status is None else self._result(status, *self._open_gap())

    def _advance(self) -> Status | None:
        progress = self.memory
        survey = self.master.survey(progress.effort)
        progress.spread = progress.spread or survey.spread
        top = survey.candidates[0]
        self._latest = top.point
        if self._is_promising(top):
            bounds = self._risk_bounds(top)
            if self._pursue(top) or self._pursue_another(survey.candidates[1:]):
                progress.quiet = progress.idle = progress.challenges = 0
            else:
                progress.quiet, progress.idle = 0, progress.idle + 1
        else:
            assert self.best is not None
            bounds = {name: (risk.lower, risk.upper) for name, risk in self.best.audit.risks.items()}
            progress.quiet += 1
        if not survey.agreed and (progress.quiet or not self.auditor.adversaries):
            progress.effort = min(2 * progress.effort, 8)
        self._record(top.value, bounds)
        assert self.best is not None
        if progress.idle >= _MOST_IDLE_ROUNDS * (1 if self.best.feasible else 5):
            return self._conclude() if self.best.feasible else Status.INFEASIBLE
        # Where the swarm does not agree, search again for as long as it took to find the best plan.
        patience = np.clip(len(self.rounds) - progress.quiet + 1, *_HARD_CONFIRMATIONS)
        if progress.quiet < (1 if survey.agreed else patience):
            return None
        if progress.challenges < _MOST_CHALLENGES and self._challenge():
            progress.challenges += 1
            return None
        return self._conclude() if self.best.feasible else Status.INFEASIBLE

    def _is_promising(self, candidate: Candidate) -> bool:
        best = self.best
        if best is None:
            return True
        if not best.feasible:
            return candidate.feasible or candidate.violation < 0.99 * self.memory.nearest
        reached = best.audit.reached
        return candidate.feasible and candidate.value < reached - best.allowance - self._tolerance(reached)

    def _risk_bounds(self, candidate: Candidate) -> dict[str, tuple[float, float]]:
        """The paper's M_k. Its atoms also show the local answers that follow where to look."""
        self.auditor.set_plan(self.space.plan(candidate.point))
        levels = {name: candidate.value if name == OBJECTIVE else 0.0 for name in self.auditor.adversaries}
        risks = {
            name: self.auditor.risk(name, level, rough=True)
            for name, level in levels.items()
            if self.auditor.has_risk(name) and math.isfinite(level)
        }
        return {name: (risk.lower, risk.upper) for name, risk in risks.items()}

    def _pursue(self, candidate: Candidate) -> bool:
        """Descend from a candidate and audit where that ends. Says whether it is clearly the best yet."""
        before = self.best
        self.memory.nearest = min(
            self.memory.nearest, candidate.violation if not candidate.feasible else math.inf
        )
        if not self.auditor.adversaries:
            self._consider(candidate.point)
        else:
            self._drop_doubtful_cuts(candidate.point)
            descent = Descent(self.master, self.auditor, {}, self._tolerance(candidate.value))
            rival = None
            if before is not None and before.feasible:
                rival = Candidate(self.space.point(before.audit.plan), before.audit.reached, 0.0)
            for _ in range(4):
                if (point := descent.run(candidate, rival)) is None:
                    break
                self._latest = point
                if not self._audit_surprises(point, descent):
                    break
                candidate = replace(candidate, point=point)
        assert self.best is not None
        if before is None or self.best.feasible != before.feasible:
            return True
        if self.best.feasible:
            return self.best.audit.loss < before.audit.loss - self._tolerance(before.audit.loss)
        return bool(np.any(np.array(self.best.rank[:3]) < 0.99 * np.array(before.rank[:3])))

    def _pursue_another(self, candidates: list[Candidate]) -> bool:
        """After a promise has failed, test the model's other ones: each costs less than a new search."""
        if not self.auditor.adversaries or self.best is None or not self.best.feasible:
            return False
        for candidate in self._distinct_promises(candidates):
            seen = visit(self.master, self.auditor, candidate.point, landmark=True)
            if not seen.excesses and self._is_promising(replace(candidate, value=seen.value)):
                return self._pursue(candidate)
        return False

    def _distinct_promises(self, candidates: list[Candidate]) -> list[Candidate]:
        promises = [candidate for candidate in candidates if self._is_promising(candidate)]
        return [
            promise
            for index, promise in enumerate(promises)
            if all(np.abs(promise.point - other.point).max() > 1e-3 for other in promises[:index])
        ]

    def _drop_doubtful_cuts(self, point: np.ndarray) -> None:
        if self._doubtful:
            readings = self.auditor.track(self.space.plan(point))
            for name in self._doubtful:
                self.master.cut_sets[name].replace(readings[name].cuts)
            self._doubtful = {}

    def _audit_surprises(self, point: np.ndarray, descent: Descent) -> bool:
        """Audit a plan. Returns whether the search found worse than the local answers had."""
        allowance = sum(descent.prices[name] * margin for name, margin in descent.margins.items())
        audit = self._consider(point, allowance).audit
        surprised = False
        for name, reading in audit.readings.items():
            cuts = self.master.cut_sets[name]
            missed = reading.value - cuts.rows(point)[0].max()
            cuts.learn(point, reading.value, reading.cuts, 1e-6 * reading.scale)
            if missed > max(1e-4 * reading.scale, descent.tolerance if name == OBJECTIVE else 0.0):
                self.auditor.adversaries[name].surprises += 1 + int(missed > 0.1 * reading.scale)
            if name == OBJECTIVE:
                surprised |= missed > descent.tolerance
            elif missed > 1e-6 * reading.scale:
                surprised = True
            elif reading.value < 1e-6 * reading.scale:
                margin = descent.margins.get(name, 0.0)
                descent.margins[name] = max(4 * margin, 2 * audit.doubts[name], 1e-7 * reading.spread)
                surprised = True
        return surprised

    def _consider(self, point: np.ndarray, allowance: float = 0.0) -> Incumbent:
        audit = self.auditor.audit(self.space.plan(point))
        new = Incumbent.of(audit, self.space, self.options.feasibility_tolerance, allowance)
        if self.best is None or new.rank < self.best.rank:
            self.best = new
            self.master.warm = np.vstack([point, self.master.warm])
        return new

    def _challenge(self) -> bool:
        """Test the best plans that only provisional cuts exclude. Returns whether any cut had to give way.

        A plan that proves no better teaches the relaxed model, whose next search then ends elsewhere.
        """
        if not any(cut.provisional for cuts in self.master.cut_sets.values() for cut in cuts.cuts):
            return False
        for _ in range(_SEARCHES_IN_A_CHALLENGE):
            rivals = self._distinct_promises(self.master.survey(relaxed=True).candidates)
            seen = [visit(self.master, self.auditor, rival.point, relaxed=True) for rival in rivals]
            softened = [each.point for each in seen if each.softened]
            self.master.warm = np.vstack([*softened, self.master.warm])
            if softened or not rivals:
                return bool(softened)
        return False

    def _conclude(self) -> Status | None:
        """The search has converged. A proof may still find what it missed, and then it goes on."""
        assert self.best is not None
        if not self.options.prove:
            return Status.SOLVED
        audit, learnt = self.prover.prove(self.best.audit)
        self.best = replace(self.best, audit=audit)
        if not learnt:
            return Status.SOLVED if all(risk.proved for risk in audit.risks.values()) else Status.UNPROVED
        point, self.best = self.space.point(audit.plan), None
        self._audit_surprises(point, Descent(self.master, self.auditor, {}, 0.0))
        self.memory.quiet = self.memory.idle = self.memory.challenges = 0
        return None

    def _open_gap(self) -> list[str]:
        if self.memory.quiet or self.best is None or not self.best.feasible:
            return []
        return [
            f"The last {self.memory.idle} searches found no better plan, but did not rule one out: the "
            f"model still allowed {self.rounds[-1].model_value:.6g}. Another seed may do better."
        ]

    def _result(self, status: Status, *notes: str) -> Result:
        assert self.best is not None
        return self.best.result(self.space, status, notes, tuple(self.rounds))

    def _restore(self, state: dict[str, Any]) -> None:
        if "progress" in state:  # a checkpoint of format 1 keeps the rounds among the counts
            counts = dict(state["progress"])
            state = state | {"rounds": counts.pop("rounds"), "memory": counts}
        super()._restore(state)
        self._doubtful = {}

"""The outer loop, section 3 of the paper: D_k proposes plans, and M_k answers with what hurts them most."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.moments.auditor import Audit, Finding
from torchrcc.ambiguity.moments.bonferroni import cautious
from torchrcc.ambiguity.moments.reallocation import reallocations
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.assignments import Assignment, Assignments
from torchrcc.planning.descent import Centre, Descent, Optimum
from torchrcc.planning.loop import Loop
from torchrcc.planning.master import Candidate
from torchrcc.planning.model import Model
from torchrcc.planning.parts import Parts
from torchrcc.planning.rounding import refusal, without_room
from torchrcc.planning.sensitivities import sensitivities
from torchrcc.planning.stored import cuts_from, model_state, restore_model
from torchrcc.results.result import Estimate, Result, Status

_CONFIRMATIONS = 3, 6  # the fewest and the most searches that find nothing new, if their particles disagree
_FIRST_EFFORT, _MOST_EFFORT = 0.3, 8  # the first search knows only the mean scenario, and serves as a start
_SAME_PLAN = 1e-12  # in the unit box
_MOST_AUDITS = 40  # in one pursuit. Each adds a pattern of atoms, and few losses have more than three.
_MOST_ASSIGNMENTS = 200  # in one round. Each adds a cut or a tangent, and 50 binaries take some tens.


@dataclass
class Progress:
    spread: float = 0.0  # of the objective over the box
    quiet: int = 0  # rounds in a row that found nothing new
    effort: int = 1
    bound: float | None = None
    pursued: list[tuple[float, float]] = field(default_factory=list)  # the relaxation's optima, by rank
    audited: list[tuple[float, float]] = field(default_factory=list)


class Planner(Loop):
    memory: Progress

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts, Progress())
        self.descent = (
            Descent(Model(self.master, self.auditor), self._tolerance, self._announce_step)
            if self.auditor.masses
            else None
        )
        self.nearby: list[Cut] = []  # the cuts that hold only near the best plan

    def _round(self) -> Result | None:
        progress = self.memory
        if not self.rounds:
            self._begin()
        effort = progress.effort if self.rounds or not self.descent else _FIRST_EFFORT
        before, survey = self.best, self.master.survey(effort)  # D_k, by the diffusion
        progress.spread, self.latest = progress.spread or survey.spread, survey.candidates[0].point
        outcomes = [self._taken_up(candidate) for candidate in self._distinct(survey.candidates)]
        if not self.rounds and not self.master.hops:  # hopping itself begins from the starts
            outcomes += [self._taken_up(self.master.refine(point)) for point in self.starts.points]
        optima = [optimum for optimum, _ in outcomes]
        # If single atoms have cut off the survey's best plan, D_k must search again.
        news = any(new for _, new in outcomes) or not self._is_among(survey.candidates[0], [optima[0].rank])
        news |= not self.rounds  # a good hint must not save the search that confirms the first
        news |= (
            self.master.hops and self.best is not None and self.best.clearly_beats(before, self._tolerance)
        )
        # A descent holds the integers, so its end is not the relaxation's optimum.
        relaxed = min(survey.candidates if self.space.integer.any() else optima, key=lambda each: each.rank)
        return self._end_round(relaxed, news, survey.agreed)

    def _announce_step(self, candidate: Candidate) -> None:
        if self.hooks.listen and candidate.feasible:
            self.hooks.listen(Estimate(self.problem.sign * candidate.value))

    def _begin(self) -> None:
        """Audit the hints before any search, so that a run which is stopped early has a safe plan."""
        for point in self.starts.hints:
            if self.descent is None or self.best is None or not self.best.feasible:
                self._consider(point, deciding=True)

    def _taken_up(self, candidate: Candidate) -> tuple[Candidate, bool]:
        """The relaxation's optimum near a candidate, and whether pursuing it has brought news."""
        descent, optimum = self.descent, Optimum(candidate, Centre(candidate.point))
        hopeful = self._promising(candidate) and not self._is_among(candidate, self.memory.pursued)
        if descent and hopeful:
            optimum = descent.relaxed(candidate)  # layer 1: M_k with one atom, until D_k survives it
            if self.master.hops and self._may_win(optimum.candidate):
                self._consider_cautious(descent, optimum.candidate)
        news = self._is_new(optimum.candidate) and (self._pursue(optimum) or bool(descent))
        if descent and hopeful and self.space.integer.any():
            self._reassign(descent, optimum.candidate)
        return optimum.candidate, news

    def _consider_cautious(self, descent: Descent, relaxed: Candidate) -> None:
        early = cautious(descent.model, relaxed)
        if early is not None and early.feasible and self._may_win(early):
            self._consider(early.point, deciding=True)

    def _reassign(self, descent: Descent, candidate: Candidate) -> None:
        """Try other integers, while the cuts and the tangents from those tried promise a better plan."""
        tried: set[Assignment] = set()
        tangents: list[Cut] = []
        for _ in range(_MOST_ASSIGNMENTS):
            tried.add(self.space.assignment(candidate.point))
            optimum = descent.exact(candidate, (), self._cutoff())
            if optimum.candidate.feasible and self._is_new(optimum.candidate):
                self._pursue(optimum)
                optimum = descent.exact(optimum.candidate, (), self._cutoff())
            tangents += optimum.centre.tangents
            # Tangents close in from outside. Moved in by the last breach, they lead to a safe plan early.
            for cuts in (*descent.moved_in(tangents, optimum.centre), tangents):
                start = self.master.refine(optimum.candidate.point, thorough=False, more=cuts)
                other = Assignments(self.master, cuts).best(start, False, self._cutoff(), tried)
                if other is not None and other.feasible and self._may_win(other):
                    candidate = other
                    break
            else:
                return

    def _pursue(self, optimum: Optimum) -> bool:
        """Make a safe plan of an optimum of the model. Says whether it is clearly the best yet."""
        before, descent = self.best, self.descent
        last, audit = optimum.candidate.point + np.inf, None
        for _ in range(_MOST_AUDITS):
            point = descent.backed_off(optimum) if descent else optimum.candidate.point
            stuck, last = bool(np.abs(point - last).max() < _SAME_PLAN), point
            if stuck and audit and (audit.complete or audit.loss >= self._cutoff()):
                break
            findings, audit = self._unforeseen(point, optimum.candidate, stuck)  # layer 2: M_k in full
            if self.best is not None and self.best.audit is audit:
                self.nearby = optimum.centre.cuts
            if not findings or descent is None or without_room(descent.model, audit):
                break
            descent.model.learn(findings)  # layer 3: many atoms, for the constraints that need them
            optimum = descent.exact(optimum.candidate, optimum.centre.guards, self._cutoff())
            if not self._may_win(optimum.candidate):
                break
        improved = self.best is not None and self.best.clearly_beats(before, self._tolerance)
        if descent and (improved or not optimum.candidate.feasible):
            for estimate, guards in reallocations(descent.model, optimum):
                if self._is_new(estimate):
                    other = descent.exact(estimate, guards, self._cutoff())
                    known = self._is_among(other.candidate, self.memory.audited)
                    if other.candidate.feasible and self._may_win(other.candidate) and not known:
                        self._pursue(other)
        return improved

    def _is_new(self, candidate: Candidate) -> bool:
        """Whether it promises a better plan, and has not been pursued. From now on it has been."""
        new = self._promising(candidate) and not self._is_among(candidate, self.memory.pursued)
        self.memory.pursued += [candidate.rank] * new
        return new

    def _end_round(self, relaxed: Candidate, news: bool, agreed: bool) -> Result | None:
        progress, descent = self.memory, self.descent
        assert self.best is not None
        progress.quiet = 0 if news else progress.quiet + 1
        progress.bound = (
            descent.model.bound(relaxed)
            if descent and relaxed.feasible and not descent.model.guessed
            else None
        )
        if not agreed and (progress.quiet or descent is None):
            progress.effort = min(2 * progress.effort, _MOST_EFFORT)
        self._record(relaxed.value, self.best.audit.risks)
        # Where the swarm does not agree, search again for as long as it took to find the best plan.
        if not self._meets_known_bound() and progress.quiet < (
            1 if agreed else np.clip(len(self.rounds) - progress.quiet + 1, *_CONFIRMATIONS)
        ):
            return None
        status = self._conclude()
        if status is Status.INFEASIBLE and descent and not self.best.breaches:
            for name in without_room(descent.model, self.best.audit):
                raise refusal(name)
        if status is None:  # a proof found what the searches had missed
            progress.quiet, progress.pursued, progress.audited = 0, [], []
        return self._result(status) if status else None

    def _meets_known_bound(self) -> bool:
        bound, best = self.starts.bound, self.best
        return (
            bound is not None
            and best is not None
            and best.feasible
            and abs(best.audit.loss - bound) <= self._tolerance(bound)
        )

    def hints(self, point: np.ndarray) -> dict[str, np.ndarray]:
        return self.descent.model.hints(point) if self.descent else {}

    def _unforeseen(self, point: np.ndarray, candidate: Candidate, last: bool) -> tuple[list[Finding], Audit]:
        """Audit a plan. Gives the worst distributions that the model lacks."""
        self.latest, guessed = point, self.descent is not None and self.descent.model.guessed
        self.memory.audited.append(candidate.rank)
        cuts = [cut for cut, _ in candidate.binding if self.master.is_objective(cut)]
        hoped = self.master.rows(cuts, point)[0].max(initial=candidate.value) + self._tolerance(
            candidate.value
        )
        learning = guessed or (candidate.feasible and not last)
        audit = self._consider(
            point, deciding=True, hoped=hoped if learning and not guessed else math.inf
        ).audit
        return [
            each
            for each in audit.findings
            if learning and (each.branch.name != OBJECTIVE or guessed or each.loss > hoped)
        ], audit

    def _promising(self, candidate: Candidate) -> bool:
        """With no safe plan in hand, so is one that comes nearer to meeting the constraints."""
        nearest = min((violation for violation, _ in self.memory.pursued), default=math.inf)
        return self._may_win(candidate) and (
            candidate.feasible or self.best is None or candidate.violation < 0.99 * nearest
        )

    def _is_among(self, candidate: Candidate, ranks: list[tuple[float, float]]) -> bool:
        """Optima are told apart by their values, since a flat one has many plans."""
        violation, value = candidate.rank
        return any(
            math.isclose(violation, other[0], rel_tol=0.01)
            and (violation or abs(value - other[1]) <= self._tolerance(value))
            for other in ranks
        )

    def _distinct(self, candidates: list[Candidate]) -> list[Candidate]:
        ranks = [candidate.rank for candidate in candidates]
        return [each for index, each in enumerate(candidates) if not self._is_among(each, ranks[:index])]

    def _stopped(self, note: str) -> Result:
        self._settle_for_latest()
        return self._result(Status.STOPPED, note)

    def _bound(self, loss: float, converged: bool) -> tuple[float | None, bool]:
        """On the best plan's loss, and whether its relaxation was solved exactly."""
        known, searched = self.starts.bound, self.memory.bound
        # A search that was cut short says less than a relaxation that was solved.
        if (
            known is not None
            and not self._beats_known_bound(loss)
            and (searched is None or not converged or searched <= known + self._tolerance(known))
        ):
            return min(known, loss), True
        if searched is None:
            return None, False
        return min(searched, loss), self.master.is_linear(self.master.cuts) and not self.space.integer.any()

    def _beats_known_bound(self, loss: float) -> bool:
        known = self.starts.bound
        return known is not None and loss < known - self._tolerance(known)

    def _result(self, status: Status, *notes: str) -> Result:
        best, converged = self._fully_audited(), status in (Status.SOLVED, Status.UNPROVED)
        loss = best.audit.loss if best.feasible else math.inf
        if self._beats_known_bound(loss):
            notes += ("This plan beats the bound of solver_hints, which is therefore wrong.",)
        bound, exact = self._bound(loss, converged)
        result = best.result(self.space, status, notes, tuple(self.rounds), bound)
        if not converged:
            return replace(result, bound_exact=exact)
        with self.engine.finishing(math.inf):
            slopes, kinks = sensitivities(self.master, self.auditor.subproblem, best.audit, self.nearby)
        return replace(result, bound_exact=exact, sensitivities=slopes, kinks=kinks)

    def _state(self) -> dict[str, Any]:
        return super()._state() | {
            "descent": self.descent and model_state(self.descent.model),
            "nearby cuts": self.nearby,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self.nearby = cuts_from(state.get("nearby cuts", ()))  # from format 4
        if self.descent and "descent" in state:
            restore_model(self.descent.model, state["descent"])

"""The outer loop over a ball: D_k proposes starts, each descends, and the best end is audited."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.samples.auditor import BallAuditor
from torchrcc.ambiguity.samples.descent import Descent, Optimum
from torchrcc.ambiguity.samples.prover import BallProver
from torchrcc.ambiguity.samples.tangents import Tangent, thinned
from torchrcc.planning.assignments import Assignment, Assignments
from torchrcc.planning.loop import Loop
from torchrcc.planning.master import Candidate, Survey
from torchrcc.planning.parts import Parts
from torchrcc.results.result import Result, Status

_FIRST_EFFORT = 0.3  # the first search knows only the mean scenario, and serves as a start
_QUIET_ROUNDS = (
    1,
    4,
)  # that end the search: where it is convex in the rows and the swarm agrees, and elsewhere
_STARTS, _FEW_ROWS = 3, 3  # in one round
_SAME_START = 0.05  # of the decisions' sizes
_SWARM_ATOMS = 4  # in a cut that the swarm carries
_PERTURBED_REFINEMENTES, _EXCHANGE_REFINEMENTES = 20, 200  # in one round
_PERTURBATIONS = -2, 0  # as powers of 10 of the decisions' sizes
_MOST_ASSIGNMENTS = 50  # of the integers, after one descent
_MOST_AUDITS = 8  # of one descent. Each that fails has found what the quick searches missed.


@dataclass
class Progress:
    spread: float = 0.0  # of the objective over the box
    quiet: int = 0  # rounds in a row that found nothing better
    visited: list[list[float]] = field(default_factory=list)  # the starts and ends of descents
    exchanged: list[float] = field(
        default_factory=list
    )  # the values before and after each search of exchanges


class BallPlanner(Loop):
    """Between rounds, `Master.cuts` are the best plan's tangents. They guide the swarm, and bound nothing."""

    memory: Progress
    auditor: BallAuditor
    prover: BallProver
    exact = True  # whether the rows that are given up are searched, and the best plan is refined in full

    def __init__(self, parts: Parts, memory: Progress | None = None) -> None:
        super().__init__(parts, memory or Progress())
        self._plan_for(self.auditor)
        self.master.cuts = self._cuts_at(self.problem.moments.centre.numpy()[None])

    def _plan_for(self, auditor: BallAuditor) -> None:
        auditor.counterexamples = self.auditor.counterexamples
        self.auditor, self.prover = auditor, BallProver(auditor, self.options)
        self.descent = Descent(self.master, auditor, self._tolerance)

    def _round(self) -> Result | None:
        progress, before, first = self.memory, self.best, not self.rounds
        self.auditor.trails.clear()  # a checkpoint does not hold them
        # Which rows to give up is a choice among many. Plans made for a few rows at random start it afresh.
        survey = self._survey(self._few_rows() if progress.quiet else None)
        starts = [*self.starts.points] * first + self._new_starts(survey)
        self._improve(starts, cautiously=first)
        assert self.best is not None
        progress.quiet = 0 if self.best.clearly_beats(before, self._tolerance) else progress.quiet + 1
        self._record(survey.candidates[0].value, self.best.audit.risks)
        if progress.quiet < _QUIET_ROUNDS[self.descent.is_rugged or not survey.agreed]:
            return None
        status = self._conclude()
        if status is None:  # enclosures found what the searches had missed
            progress.quiet, progress.visited, progress.exchanged = 0, [], []
        return self._result(status) if status else None

    def _cuts_at(self, scenarios: np.ndarray) -> list[Cut]:
        return [Cut.at(row, entry) for row in scenarios for entry in range(self.auditor.table.losses.count)]

    def _few_rows(self) -> list[Cut]:
        table = self.auditor.table
        return self._cuts_at(table.rows[self.engine.random.integers(table.count, size=_FEW_ROWS)])

    def _survey(self, cuts: list[Cut] | None = None) -> Survey:
        """Against `cuts`, or the best plan's. Until there is one, the mean scenario stands in."""
        master, known, first = self.master, self.master.cuts, self.best is None
        master.cuts = cuts or known
        try:
            if not first and master.is_linear(master.cuts) and not self.space.integer.any():
                return Survey([master.refine(master.warm[0])], True, self.memory.spread)
            survey = master.survey(_FIRST_EFFORT if first else 1)
        finally:
            master.cuts = known
        self.memory.spread, self.latest = self.memory.spread or survey.spread, survey.candidates[0].point
        return survey

    def _new_starts(self, survey: Survey, cutoff: float = math.inf) -> list[np.ndarray]:
        starts: list[np.ndarray] = []
        for candidate in survey.candidates:
            known = np.array([*self.memory.visited, *starts]).reshape(-1, self.space.size)
            apart = (np.abs(known - candidate.point) / self._sizes(candidate.point)).max(1)
            if (apart > _SAME_START).all() and not candidate.value > cutoff:
                starts.append(candidate.point)
        return starts[:_STARTS]

    def _sizes(self, point: np.ndarray) -> np.ndarray:
        """Of the decisions, in the unit box, since a range may be far wider than any sensible value."""
        sizes = self.space.sizes(self.space.plan(point)).clip(max=1)
        return np.maximum(sizes, sizes.mean() or 1.0)

    def _improve(self, starts: list[np.ndarray], cautiously: bool = False) -> None:
        """Descend from each start, and audit the best end if it is clearly the best yet."""
        if not starts:
            return
        guides, self.master.cuts = self.master.cuts, []
        try:
            optimum = self._descended(starts, cautiously)
            if self.exact:
                optimum = self._perturbed(optimum)
            if self.space.integer.any():
                optimum = self._reassigned(optimum)
            if self.exact and not self._was_exchanged(optimum.candidate):
                first, optimum = optimum, self._exchanged(optimum)
                self.memory.exchanged += [first.candidate.value, optimum.candidate.value]
            if self._may_win(optimum.candidate):
                guides = self._audited(optimum) or guides
        finally:
            self.master.cuts = guides

    def _descended(self, starts: list[np.ndarray], cautiously: bool) -> Optimum:
        descent, optima = self.descent, list[Optimum]()
        choices = [None, descent.none_given_up()] if cautiously and descent.quantiles else [None]
        for start in starts:
            for given_up in choices:
                cutoff = min(
                    [self._cutoff(), *(each.candidate.value for each in optima if each.candidate.feasible)]
                )
                optima.append(descent.run(start, given_up, self._lasting(optima), cutoff))
                self.latest = min(optima, key=_rank).candidate.point
                self.memory.visited += [start.tolist(), optima[-1].candidate.point.tolist()]
        return min(optima, key=_rank)

    def _lasting(self, optima: list[Optimum]) -> list[Tangent]:
        """A mean's tangents hold everywhere."""
        return [
            each for optimum in optima[-1:] for each in optimum.tangents if self.auditor.is_mean(each.name)
        ]

    def _reassigned(self, best: Optimum) -> Optimum:
        """Try other integers, while the tangents from those tried promise a better plan."""
        latest, cuts, tried = best, list[Cut](), set[Assignment]()
        for _ in range(_MOST_ASSIGNMENTS):
            tried.add(self.space.assignment(latest.candidate.point))
            cuts += self.descent.touching(latest)
            cutoff = min(self._cutoff(), self._beneath(best.candidate))
            start = self.master.refine(latest.candidate.point, thorough=False, more=cuts)
            other = Assignments(self.master, cuts).best(start, False, cutoff, tried)
            if other is None or not other.feasible or other.value >= cutoff:
                break
            latest = self.descent.run(other.point, None, self._lasting([latest]), cutoff)
            best = min(best, latest, key=_rank)
        return best

    def _perturbed(self, best: Optimum) -> Optimum:
        """Iterated local search: give up the rows that fail at a random plan nearby, and descend again."""
        descent, random, limit = (
            self.descent,
            self.engine.random,
            self.descent.refinements + _PERTURBED_REFINEMENTES,
        )
        centre = self.space.point(self.best.audit.plan) if self.best else best.candidate.point
        while descent.is_rugged and descent.refinements < limit:
            if self._may_win(best.candidate):
                centre = best.candidate.point
            step = (
                10 ** random.uniform(*_PERTURBATIONS) * random.normal(size=len(centre)) * self._sizes(centre)
            )
            start = np.where(self.space.integer, centre, (centre + step).clip(0, 1))
            best = min(
                best, descent.run(start, cutoff=min(self._cutoff(), self._beneath(best.candidate))), key=_rank
            )
        return best

    def _was_exchanged(self, candidate: Candidate) -> bool:
        """Optima are told apart by their values, since a flat one has many plans."""
        value = candidate.value
        return any(abs(value - other) <= self._tolerance(value) for other in self.memory.exchanged)

    def _exchanged(self, best: Optimum) -> Optimum:
        """A local search over the rows that are given up, which takes the first exchange that gains."""
        descent, limit = self.descent, self.descent.refinements + _EXCHANGE_REFINEMENTES
        choices = descent.exchanges(best)
        while descent.refinements < limit and (given_up := next(choices, None)) is not None:
            cutoff = self._beneath(best.candidate)
            other = descent.run(best.candidate.point, given_up, descent.still_holding(best, given_up), cutoff)
            if other.candidate.feasible and other.candidate.value < cutoff:
                best, choices, self.latest = other, descent.exchanges(other), other.candidate.point
        return best

    def _audited(self, optimum: Optimum) -> list[Cut]:
        """Make a safe plan of an optimum. Gives its cuts for the swarm, if it is the best."""
        for _ in range(_MOST_AUDITS):
            if self.exact:
                start = optimum.candidate.point
                optimum = self.descent.run(start, optimum.given_up, optimum.tangents, exactly=True)
            safe = self.descent.backed_off(optimum, self.exact)
            self.latest, value = safe.candidate.point, safe.candidate.value
            new = self._consider(self.latest)
            if not safe.candidate.feasible or (
                new.feasible and new.audit.loss <= value + self._tolerance(value)
            ):
                break
            self.engine.check()
            last, optimum = optimum, self.descent.run(self.latest, None, safe.tangents)
            if np.array_equal(last.candidate.point, optimum.candidate.point):
                break
        return self._guides(safe) if new is self.best else []

    def _guides(self, optimum: Optimum) -> list[Cut]:
        """Its cuts with few atoms, and the same values there."""
        cuts, point = self.descent.touching(optimum), optimum.candidate.point
        thin = [thinned(cut, _SWARM_ATOMS) for cut in cuts]
        shifts = np.nan_to_num(
            self.master.rows(cuts, point)[0] - self.master.rows(thin, point)[0], posinf=0, neginf=0
        )
        return [cut._replace(offset=cut.offset + shift) for cut, shift in zip(thin, shifts, strict=True)]

    def _beneath(self, candidate: Candidate) -> float:
        return candidate.value - self._tolerance(candidate.value) if candidate.feasible else math.inf

    def _stopped(self, note: str) -> Result:
        self._settle_for_latest()
        return self._result(Status.STOPPED, note)

    def _result(self, status: Status, *notes: str) -> Result:
        assert self.best is not None
        return self.best.result(self.space, status, notes, tuple(self.rounds))


def _rank(optimum: Optimum) -> tuple[float, float]:
    return optimum.candidate.rank

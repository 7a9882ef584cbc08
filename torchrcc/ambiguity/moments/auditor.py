"""What one plan guarantees: M_k in full, for all its losses at once."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.moments.risks import distribution_of, mean_certificate, risk_of
from torchrcc.ambiguity.moments.subproblem.bounds import Probability, TailMean
from torchrcc.ambiguity.moments.subproblem.generation import close_gaps, opened
from torchrcc.ambiguity.moments.subproblem.programme import likeliest
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Question
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.ambiguity.moments.subproblem.value_at_risk import Depth, deepened, value_at_risk, weighty
from torchrcc.ambiguity.moments.tracked import Branch
from torchrcc.ambiguity.undefined import UNDEFINED
from torchrcc.formulation.traced import TracedProblem
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Certificate, Distribution, Risk


class Room(NamedTuple):
    """What a plan leaves unused, so that an upper bound, which is never exact, can still pass."""

    risk: float  # as a share of δ
    loss: float  # as a share of a loss's spread; it serves where the risk jumps


SEARCH_ROOM = Room(1e-5, 1e-7)
PROOF_ROOM = Room(2e-4, 1e-6)


class Finding(NamedTuple):
    """A worst distribution that the plan's model may not know."""

    branch: Branch
    movable: bool
    doubt: float = 0.0  # the excess between what it reaches and what was shown safe

    @property
    def loss(self) -> float:
        """In the units of the question's first entry."""
        question, value = self.branch.question, self.branch.worst_case.value
        return math.inf if value >= UNDEFINED else float(question.levels[0] + value * question.scales[0])


@dataclass(frozen=True)
class Audit:
    """`loss` is the guaranteed objective, as a loss."""

    plan: Tensor
    loss: float
    risks: dict[str, Risk]
    distribution: Distribution | None = None
    findings: Sequence[Finding] = ()
    complete: bool = True  # or ended as soon as the plan was seen to fail
    cut_short: bool = False  # by a limit or a signal
    certificate: Certificate | None = None  # of a finite `loss` that is an expectation or a CVaR
    objective_proved: bool = False
    notes: tuple[str, ...] = ()

    @property
    def proved(self) -> bool:
        return self.objective_proved and all(risk.proved for risk in self.risks.values())

    @property
    def excess_risk(self) -> float:
        bounds = [
            (risk.upper if self.complete else risk.lower) - (risk.delta or 0) for risk in self.risks.values()
        ]
        return max([*bounds, 0.0 if self.complete else 1e-300])


class Auditor:
    def __init__(self, problem: TracedProblem, subproblem: Subproblem | None, room: Room) -> None:
        self.problem, self.subproblem, self.room = problem, subproblem, room
        self.chance = [name for name in problem.losses if name != OBJECTIVE]
        # The scenarios that a search had missed.
        self.counterexamples = np.zeros((0, problem.moments.layout.size))
        # The share of the probability for which plans are made.
        self.masses = {name: delta * (1 - room.risk) for name, delta in problem.deltas.items()}
        if problem.uncertain_objective and problem.measure != "var":
            self.masses[OBJECTIVE] = problem.deltas.get(OBJECTIVE, 1.0)

    def is_mean(self, name: str) -> bool:
        return name == OBJECTIVE and self.problem.measure != "var" and self.masses[name] > 0

    def audit(
        self,
        plan: Tensor,
        level: float | None = None,
        hints: Mapping[str, np.ndarray] = {},
        deciding: bool = False,
        explaining: bool = False,
        hoped: float = math.inf,
    ) -> Audit:
        """With `level`, the objective is held to it. `hints` are scenarios in which each loss has been high.

        When `deciding`, a plan that fails gets findings in place of upper bounds. So does one whose objective
        is worse than `hoped`. When `explaining`, it gets both.
        """
        subproblem = self.subproblem
        if subproblem is None or not self.masses:
            return Audit(plan, certain_loss(self.problem, plan), {})
        with subproblem.engine.finishing():
            audit = self._audit(subproblem, plan, level, hints, deciding, explaining, hoped)
            return replace(audit, cut_short=subproblem.engine.overdue())

    def _audit(
        self,
        subproblem: Subproblem,
        plan: Tensor,
        level: float | None,
        hints: Mapping[str, np.ndarray],
        deciding: bool,
        explaining: bool,
        hoped: float,
    ) -> Audit:
        problem = self.problem
        loss = math.inf if problem.uncertain_objective else certain_loss(problem, plan)
        at = subproblem.at(plan)
        starts = {
            name: subproblem.standardised(
                np.vstack([self.counterexamples, hints.get(name, self.counterexamples[:0])])
            )
            for name in self.masses
        }
        levels = dict.fromkeys(self.chance, 0.0)
        if level is not None and OBJECTIVE in problem.deltas and problem.measure == "var":
            levels, loss = {OBJECTIVE: level} | levels, level
        cases = self._probabilities(at, levels, starts, deciding)
        risks = {name: risk_of(subproblem, case, problem.deltas[name], plan) for name, case in cases.items()}
        failed = {name: case for name, case in cases.items() if case.upper > problem.deltas[name]}
        wanted = (deciding or explaining) and not subproblem.engine.overdue()
        findings = self._failures(at, failed, starts, explaining) if wanted else []
        if deciding and findings:
            return Audit(plan, loss, risks, None, findings, complete=False)
        if OBJECTIVE in risks or not problem.uncertain_objective:
            return Audit(plan, loss, risks, None, findings)
        loss, evidence, finding = self._guarantee(at, starts[OBJECTIVE], hoped)
        if finding.loss > hoped and (loss == math.inf or not self.is_mean(OBJECTIVE)):
            return Audit(plan, finding.loss, risks, None, [finding], complete=False)
        audit = Audit(
            plan, loss, risks, distribution_of(subproblem, finding.branch.worst_case), [finding, *findings]
        )
        if isinstance(evidence, Risk):
            return replace(audit, risks={OBJECTIVE: evidence} | risks)
        return replace(audit, certificate=evidence if math.isfinite(loss) else None)

    def risk(self, plan: Tensor, name: str, level: float) -> Risk:
        """That one loss is above `level`."""
        assert self.subproblem is not None
        starts = {name: self.subproblem.standardised(self.counterexamples)}
        with self.subproblem.engine.finishing():
            case = self._probabilities(self.subproblem.at(plan), {name: level}, starts, False)[name]
        return risk_of(self.subproblem, case, None)

    def _question(self, at: AtPlan, name: str, level: float) -> Question:
        return at.question(at.losses.entries[name], level, self.masses[name])

    def _probabilities(
        self, at: AtPlan, levels: Mapping[str, float], starts: Mapping[str, np.ndarray], deciding: bool
    ) -> dict[str, Probability]:
        assert self.subproblem is not None
        if not levels:
            return {}
        questions = [self._question(at, name, level) for name, level in levels.items()]
        cases = opened(self.subproblem, at, Probability, questions, [starts[name] for name in levels])
        close_gaps(self.subproblem, at, cases, [self.problem.deltas[name] for name in levels] * deciding)
        return dict(zip(levels, cases, strict=True))

    def _failures(
        self, at: AtPlan, cases: Mapping[str, Probability], starts: Mapping[str, np.ndarray], deep: bool
    ) -> list[Finding]:
        """A distribution with many atoms that Newton's method found can follow the plan as it is.

        Any other is taken as `deep` as it goes, where it cuts off the most. Open bounds need that too.
        """
        subproblem, deltas, findings = self.subproblem, self.problem.deltas, []
        assert subproblem is not None
        refuted = {name: case for name, case in cases.items() if case.refutes(deltas[name])}
        following = [
            name for name, case in refuted.items() if not deep and _can_follow(subproblem, name, case)
        ]
        for name in following:
            findings.append(
                Finding(Branch(name, False, cases[name].question, cases[name].with_every_entry()), True)
            )
        others = {name: case for name, case in refuted.items() if name not in following}
        depths = dict(zip(others, deepened(subproblem, at, [*others.values()]), strict=True))
        undecided = {name: case for name, case in cases.items() if case.certified is not None}
        for name, case in (others if refuted else undecided).items():
            depth, doubt = depths.get(name), 0.0
            if depth is None or (
                not depth.solved and case.question.mass and depth.worst_case.value < UNDEFINED
            ):
                z = np.vstack([starts[name], case.best.atoms.z])
                depth, safe = value_at_risk(subproblem, at, case.question, deltas[name], z, self.room.loss)
                doubt = (safe.question.levels[0] - depth.question.levels[0]) / safe.question.scales[0]
                doubt = max(doubt - depth.worst_case.value, 0.0)
            findings.append(_finding(subproblem, name, depth, doubt))
        return findings

    def _guarantee(
        self, at: AtPlan, z: np.ndarray, hoped: float
    ) -> tuple[float, Risk | Certificate | None, Finding]:
        """The objective's worst-case value from above, its risk or certificate, and its distribution."""
        subproblem = self.subproblem
        assert subproblem is not None
        question = self._question(at, OBJECTIVE, at.statistics[0, at.losses.entries[OBJECTIVE][0]])
        if self.is_mean(OBJECTIVE):
            (mean,) = opened(subproblem, at, TailMean, [question], [z])
            close_gaps(subproblem, at, [mean])
            finding = Finding(Branch(OBJECTIVE, True, question, mean.best), mean.best.slopes is not None)
            upper = question.raised(mean.upper + self.room.loss * bool(at.statistics[1, question.entries[0]]))
            if mean.upper < UNDEFINED:
                return float(upper.levels[0]), mean_certificate(mean), finding
            return math.inf, None, finding
        delta = self.problem.deltas[OBJECTIVE]
        depth, case = value_at_risk(subproblem, at, question, delta, z, self.room.loss, hoped)
        loss = float(case.question.levels[0]) if case.upper <= delta else math.inf
        risk = risk_of(subproblem, case, delta)
        evidence = risk if self.problem.measure == "var" else risk.certificate
        return loss, evidence, _finding(subproblem, OBJECTIVE, depth)


def _can_follow(subproblem: Subproblem, name: str, case: Probability) -> bool:
    """Whether its worst distribution has a tangent and many atoms. Near a risk of 1 a tangent misleads."""
    branch, mass = Branch(name, False, case.question, case.best), case.question.mass
    if not mass or case.best.value >= (1 + mass) / 2:
        return False
    return branch.tangent(subproblem) is not None and len(_plainest(subproblem, branch).tail()[0]) > 1


def _finding(subproblem: Subproblem, name: str, depth: Depth, doubt: float = 0.0) -> Finding:
    return Finding(
        _plainest(subproblem, Branch(name, False, depth.question, depth.worst_case)), depth.movable, doubt
    )


def _plainest(subproblem: Subproblem, branch: Branch) -> Branch:
    """With one atom in the tail, if that can carry it all. Newton's method spreads it over ties."""
    worst_case = branch.worst_case
    if not subproblem.functions.custom_count or len(branch.tail()[0]) < 2:
        return branch
    mass = worst_case.weights @ worst_case.tail
    vertex = likeliest(subproblem.space, worst_case.atoms, weighty(worst_case, mass))
    if vertex is None or weighty(vertex, mass).sum() > 1 or vertex.value < mass * (1 - SEARCH_ROOM.risk / 10):
        return branch
    return branch._replace(worst_case=vertex._replace(value=worst_case.value))


def certain_loss(problem: TracedProblem, plan: Tensor) -> float:
    value = problem.losses[OBJECTIVE](plan, problem.moments.centre)[0].item()
    return math.inf if math.isnan(value) else value

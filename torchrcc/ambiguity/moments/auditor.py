"""What one plan guarantees: M_k in full, for all its losses at once."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.moments.risks import distribution_of, mean_certificate, risk_of, with_risks
from torchrcc.ambiguity.moments.subproblem.bounds import Probability, TailMean, size_of_risk
from torchrcc.ambiguity.moments.subproblem.generation import close_gaps, opened
from torchrcc.ambiguity.moments.subproblem.programme import likeliest
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Question
from torchrcc.ambiguity.moments.subproblem.settings import VALUE_AT_RISK
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.ambiguity.moments.subproblem.value_at_risk import Depth, deepened, value_at_risk, weighty
from torchrcc.ambiguity.moments.tracked import Tracked
from torchrcc.ambiguity.undefined import LOWEST, UNDEFINED
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Certificate, Risk


class Room(NamedTuple):
    """What a plan leaves unused, so that an upper bound, which is never exact, can still pass."""

    risk: float  # as a share of δ
    loss: float  # as a share of a loss's spread; it serves where the risk jumps


SEARCH_ROOM = Room(1e-5, 1e-7)
PROOF_ROOM = Room(2e-4, 1e-6)


class Finding(NamedTuple):
    """A worst distribution that the master problem may not know."""

    tracked: Tracked
    movable: bool
    doubt: float = 0.0  # the excess between what it reaches and what was shown safe

    @property
    def loss(self) -> float:
        """In the units of the question's first entry."""
        question, value = self.tracked.question, self.tracked.worst_case.value
        return math.inf if value >= UNDEFINED else float(question.levels[0] + value * question.scales[0])


class Auditor:
    def __init__(self, subproblem: Subproblem, room: Room) -> None:
        self.subproblem, self.losses, self.room = subproblem, subproblem.losses, room
        self.deltas = self.losses.deltas
        # The share of the probability for which plans are made. A mean needs no room in it.
        self.masses = {name: delta - room.risk * size_of_risk(delta) for name, delta in self.deltas.items()}
        if self.losses.has_objective and self.losses.measure != "var":
            self.masses[OBJECTIVE] = self.losses.share(OBJECTIVE)

    def audit(
        self,
        plan: Tensor,
        scenarios: Mapping[str, np.ndarray],
        level: float | None = None,
        deciding: bool = False,
        explaining: bool = False,
        hoped: float = math.inf,
        names: Collection[str] | None = None,
    ) -> tuple[Audit, list[Finding]]:
        """Returns the audit, and the worst distributions of the objective and of the risks that are over δ.

        Each loss's search starts from its `scenarios`. With `level`, the objective is held to it. When
        `deciding`, a plan that fails gets findings in place of upper bounds, and so does one whose objective
        is worse than `hoped`. When `explaining`, it gets both. `names` chooses among the losses.
        """
        engine = self.subproblem.engine
        with engine.finishing():
            at = self.subproblem.at(plan)
            starts = {name: self.subproblem.standardised(own) for name, own in scenarios.items()}
            names = self.losses.entries if names is None else names
            levels = {name: 0.0 for name in self.losses.chance if name in names}
            audit = Audit(plan)
            if level is not None and OBJECTIVE in names and self.losses.measure == "var":
                levels, audit = {OBJECTIVE: level} | levels, Audit(plan, level)
            cases = self._probabilities(at, levels, starts, deciding)
            audit = with_risks(audit, self.subproblem, at, cases)
            findings = []
            if (deciding or explaining) and not engine.overdue():
                failed = {name: case for name, case in cases.items() if not case.confirms(self.deltas[name])}
                findings = self._failures(at, failed, starts, explaining)
            if deciding and findings:
                audit = replace(audit, complete=False)
            elif OBJECTIVE in names and OBJECTIVE not in levels:
                audit, finding = self._with_objective(audit, at, starts[OBJECTIVE], hoped)
                findings.insert(0, finding)
            return replace(audit, cut_short=engine.overdue()), findings

    def _with_objective(self, audit: Audit, at: AtPlan, z: np.ndarray, hoped: float) -> tuple[Audit, Finding]:
        loss, evidence, finding = self._guarantee(at, z, hoped)
        ended_early = loss == math.inf or not self.losses.is_mean(OBJECTIVE)
        if finding.loss > hoped and ended_early:
            return replace(audit, loss=finding.loss, complete=False), finding
        audit = replace(
            audit, loss=loss, distribution=distribution_of(self.subproblem, finding.tracked.worst_case)
        )
        if isinstance(evidence, Risk):
            return replace(audit, risks={OBJECTIVE: evidence} | audit.risks), finding
        return replace(audit, certificate=evidence if math.isfinite(loss) else None), finding

    def risk(self, plan: Tensor, name: str, level: float, scenarios: np.ndarray) -> Risk:
        """Returns the risk that one loss is above `level`. The search starts from `scenarios`."""
        starts = {name: self.subproblem.standardised(scenarios)}
        with self.subproblem.engine.finishing():
            at = self.subproblem.at(plan)
            case = self._probabilities(at, {name: level}, starts, False)[name]
            return risk_of(self.subproblem, at, case, None)

    def _question(self, at: AtPlan, name: str, level: float) -> Question:
        return at.question(at.losses.entries[name], level, self.masses[name])

    def _probabilities(
        self, at: AtPlan, levels: Mapping[str, float], starts: Mapping[str, np.ndarray], deciding: bool
    ) -> dict[str, Probability]:
        if not levels:
            return {}
        questions = [self._question(at, name, level) for name, level in levels.items()]
        cases = opened(self.subproblem, at, Probability, questions, [starts[name] for name in levels])
        close_gaps(self.subproblem, at, cases, [self.deltas[name] for name in levels] * deciding)
        return dict(zip(levels, cases, strict=True))

    def _failures(
        self, at: AtPlan, cases: Mapping[str, Probability], starts: Mapping[str, np.ndarray], deep: bool
    ) -> list[Finding]:
        """A distribution with many atoms that Newton's method found can follow the plan as it is.

        Any other is taken as `deep` as it goes, where it cuts off the most. Open bounds need that too.
        """
        subproblem, deltas, findings = self.subproblem, self.deltas, []
        refuted = {name: case for name, case in cases.items() if case.refutes(deltas[name])}
        following = [
            name for name, case in refuted.items() if not deep and _can_follow(subproblem, name, case)
        ]
        for name in following:
            findings.append(
                Finding(Tracked(name, False, cases[name].question, cases[name].with_every_entry()), True)
            )
        others = {name: case for name, case in refuted.items() if name not in following}
        found = deepened(subproblem, at, [*others.values()], [deltas[name] for name in others])
        depths = dict(zip(others, found, strict=True))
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
        question = self._question(at, OBJECTIVE, at.statistics[0, at.losses.entries[OBJECTIVE][0]])
        if self.losses.is_mean(OBJECTIVE):
            (mean,) = opened(subproblem, at, TailMean, [question], [z])
            close_gaps(subproblem, at, [mean])
            finding = Finding(Tracked(OBJECTIVE, True, question, mean.best), mean.best.slopes is not None)
            upper = question.raised(mean.upper + self.room.loss * bool(at.statistics[1, question.entries[0]]))
            if mean.upper < UNDEFINED:
                return float(upper.levels[0]), mean_certificate(mean), finding
            return math.inf, None, finding
        delta = self.deltas[OBJECTIVE]
        depth, case = value_at_risk(subproblem, at, question, delta, z, self.room.loss, hoped)
        loss = float(case.question.levels[0]) if case.confirms(delta) else math.inf
        loss = -math.inf if loss <= LOWEST else loss
        risk = risk_of(subproblem, at, case, delta)
        evidence = risk if self.losses.measure == "var" else risk.certificate
        return loss, evidence, _finding(subproblem, OBJECTIVE, depth)


def _can_follow(subproblem: Subproblem, name: str, case: Probability) -> bool:
    """Whether its worst distribution has a tangent and many atoms.

    A tangent misleads near a risk of 1, and knows nothing of the steps that lie between this risk and δ.
    """
    if subproblem.functions.has_steps:
        return False
    tracked, mass = Tracked(name, False, case.question, case.best), case.question.mass
    if not 0 < mass <= VALUE_AT_RISK.most_movable_mass or case.best.value >= (1 + mass) / 2:
        return False
    return tracked.tangent(subproblem) is not None and len(_plainest(subproblem, tracked).tail()[0]) > 1


def _finding(subproblem: Subproblem, name: str, depth: Depth, doubt: float = 0.0) -> Finding:
    return Finding(
        _plainest(subproblem, Tracked(name, False, depth.question, depth.worst_case)), depth.movable, doubt
    )


def _plainest(subproblem: Subproblem, tracked: Tracked) -> Tracked:
    """With one atom in the tail, if that can carry it all. Newton's method spreads it over ties."""
    worst_case = tracked.worst_case
    if not subproblem.functions.custom_count or len(tracked.tail()[0]) < 2:
        return tracked
    mass = worst_case.weights @ worst_case.tail
    vertex = likeliest(subproblem.space, worst_case.atoms, weighty(worst_case, mass))
    if vertex is None or weighty(vertex, mass).sum() > 1 or vertex.value < mass * (1 - SEARCH_ROOM.risk / 10):
        return tracked
    return tracked._replace(worst_case=vertex._replace(value=worst_case.value))

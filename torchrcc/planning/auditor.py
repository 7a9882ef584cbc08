"""What one plan guarantees: an adversary for each uncertain loss."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion.engine import Engine
from torchrcc.model.problem import OBJECTIVE
from torchrcc.model.traced import TracedProblem
from torchrcc.planning.cut_making import cuts_from
from torchrcc.planning.cuts import Cut
from torchrcc.planning.risks import distribution_of, risk_of
from torchrcc.results.result import Distribution, Risk
from torchrcc.worst_case.adversary import Adversary, Answer
from torchrcc.worst_case.loss import UNDEFINED
from torchrcc.worst_case.member import MemberSearch
from torchrcc.worst_case.questions import Maximum, Probability, Quantile, Question, TailMean, Witness
from torchrcc.worst_case.space import ScenarioSpace

# Plans are made for a risk this much smaller, relatively, than the one that is allowed.
_SEARCH_ROOM = 4e-6
_PROOF_ROOM = 2e-4


@dataclass(frozen=True)
class Reading:
    """A worst-case value from below, and the cuts that show it."""

    value: float
    cuts: list[Cut]
    excess: float  # of a chance constraint: its audit is expected to pass if this is ≤ 0
    scale: float
    spread: float


@dataclass(frozen=True)
class Audit:
    """`loss` is the guaranteed objective, as a loss; `reached` is what a known distribution forces."""

    plan: Tensor
    loss: float
    reached: float
    risks: dict[str, Risk]
    distribution: Distribution | None = None
    readings: dict[str, Reading] = field(default_factory=dict)
    doubts: dict[str, float] = field(
        default_factory=dict
    )  # upper less lower value, of failed chance constraints

    @property
    def excess_risk(self) -> float:
        return max([risk.upper - (risk.delta or 0.0) for risk in self.risks.values()] + [0.0])


class Auditor:
    def __init__(self, problem: TracedProblem, engine: Engine, proving: bool) -> None:
        self.problem, self.proving = problem, proving
        names = [name for name in problem.losses if name != OBJECTIVE or problem.uncertain_objective]
        self.adversaries: dict[str, Adversary] = {}
        self.random = np.random.default_rng(engine.seed)
        if names or problem.moments.layout.size:
            self.space = ScenarioSpace(problem.moments, engine.seed)
            self.member = MemberSearch(self.space, engine).find()
            self.adversaries = {
                name: Adversary(problem.losses[name], self.space, self.member, engine) for name in names
            }

    def has_risk(self, name: str) -> bool:
        return name in self.adversaries and (name != OBJECTIVE or self.problem.measure == "var")

    def question(self, name: str) -> Question:
        loss, delta = self.adversaries[name].loss, self.problem.deltas.get(name, 1.0)
        if delta == 0:
            return Maximum(loss)
        if not self.has_risk(name):
            return TailMean(loss, delta)
        allowed = delta * (1 - self.proving * _PROOF_ROOM)
        return Quantile(loss, allowed, allowed * (1 - _SEARCH_ROOM))

    def set_plan(self, plan: Tensor) -> None:
        for adversary in self.adversaries.values():
            adversary.set_plan(plan)

    def _padding(self, name: str) -> float:
        """Keeps a guarantee clear of rounding; a proof needs more."""
        return (1e-6 if self.proving else 1e-9) * self.adversaries[name].loss.spread

    def _reading(self, name: str, question: Question, witness: Witness) -> Reading:
        loss = question.loss
        # Where the risk moves with the level, part of the room between `planned` and δ may be used.
        room = 0.4 * _SEARCH_ROOM * witness.tail_price * loss.scale
        excess = witness.value + (0.0 if self.proving and room else self._padding(name) - room)
        value = witness.value if witness.value < UNDEFINED else math.inf
        return Reading(
            value, cuts_from(question, witness), min(excess, 1e6 * loss.scale), loss.scale, loss.spread
        )

    def track(self, plan: Tensor) -> dict[str, Reading]:
        """Quick local readings of every uncertain loss."""
        self.set_plan(plan)
        questions = {name: self.question(name) for name in self.adversaries}
        return {
            name: self._reading(name, question, self.adversaries[name].track(question, self.random))
            for name, question in questions.items()
        }

    def risk(self, name: str, level: float, hint: Answer | None = None, rough: bool = False) -> Risk:
        """The risk that a loss is above `level`, at the plan last set."""
        adversary = self.adversaries[name]
        question = Probability(adversary.loss, level, 1e-2 if rough else 1e-6)
        answer = adversary.answer(question, self.random, hint, thorough=not rough)
        return risk_of(question, answer, self.problem.deltas.get(name))

    def audit(self, plan: Tensor, level: float | None = None) -> Audit:
        """Search for the plan's worst cases. With `level`, the objective is held to it."""
        self.set_plan(plan)
        risks, readings, doubts = {}, {}, {}
        for name in self.adversaries:
            if name != OBJECTIVE:
                risks[name] = self.risk(name, 0.0)
                if risks[name].upper > self.problem.deltas[name]:
                    question = self.question(name)
                    answer = self.adversaries[name].answer(question, self.random, thorough=False)
                    readings[name] = self._reading(name, question, answer.witness)
                    doubts[name] = min(answer.upper - answer.witness.value, question.loss.scale)
        if OBJECTIVE not in self.adversaries:
            value = float(
                self.problem.losses[OBJECTIVE](plan, self.problem.moments.centre)[0].nan_to_num(
                    torch.inf, torch.inf
                )
            )
            return Audit(plan, value, value, risks, None, readings, doubts)
        if level is not None and self.has_risk(OBJECTIVE):
            return Audit(
                plan, level, level, {OBJECTIVE: self.risk(OBJECTIVE, level)} | risks, None, readings, doubts
            )
        question, answer, loss, risk = self._guarantee()
        readings[OBJECTIVE] = self._reading(OBJECTIVE, question, answer.witness)
        risks = risks if risk is None else {OBJECTIVE: risk} | risks
        distribution = distribution_of(self.space, answer.witness)
        return Audit(plan, loss, readings[OBJECTIVE].value, risks, distribution, readings, doubts)

    def _guarantee(self) -> tuple[Question, Answer, float, Risk | None]:
        """The objective's worst-case value. Under "var" a second search must find its risk within δ."""
        adversary, question = self.adversaries[OBJECTIVE], self.question(OBJECTIVE)
        risk = None
        for attempt in range(4):
            answer = adversary.answer(question, self.random, thorough=not self.has_risk(OBJECTIVE))
            level = answer.upper + 30**attempt * (self._padding(OBJECTIVE) + 2e-14 * abs(answer.upper))
            if not self.has_risk(OBJECTIVE):
                break
            defined = answer.known.losses[answer.known.losses < UNDEFINED]
            risk = self.risk(
                OBJECTIVE, level if level < UNDEFINED else float(defined.max(initial=0.0)), answer
            )
            if risk.upper <= self.problem.deltas[OBJECTIVE] or level >= UNDEFINED:
                break
        return question, answer, level if level < UNDEFINED else math.inf, risk

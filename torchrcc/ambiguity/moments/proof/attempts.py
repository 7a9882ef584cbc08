"""Hand an audit's certificates to the prover, within one budget."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.audit import Audit, greatest_safe, holds_objective, rounded_to_delta
from torchrcc.ambiguity.messages import ProofBudget
from torchrcc.ambiguity.moments.proof.claim import Claim, MeanClaim, Verdict
from torchrcc.ambiguity.moments.proof.edges import steepened
from torchrcc.ambiguity.moments.proof.prover import prove
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.enclosure.budget import LEAST_WORK, Budget
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Certificate, Risk

_CLOSER_SECONDS = 10.0  # for a closer bound on a risk that is already proved to be within its δ
# What a proved risk gives up, as a share of it. A proof that nobody asked for must leave its digits alone.
_RISK_ROOM, _TRIED_RISK_ROOM = 1e-3, 5e-5
# What a proved mean gives up, as a share of the loss's spread. Under "auto" it is no more of the mean itself.
_MEAN_ROOM = 2e-5
_LEAST_SPREAD = 1e-4  # as a share of the mean, so that a constant loss has room for rounding
# The work that "auto" may do: nearly a second, and about what the searches did. For each step of a swarm, a
# solve does some work on the plan and some on each loss.
_WORK_FOR_A_STEP, _WORK_FOR_A_LOSS = 4.0, 0.5
_WORK_OF_A_REPAIR = 100.0  # a small problem's audit


def close_bound(searched: float, share: float = _RISK_ROOM) -> float:
    """What to prove where no δ says: a proof needs some room above the search's bound."""
    return min(searched + min(5e-5, share * (searched + 1e-6)), 1.0) if searched else 1e-6


def goal_for(bound: float, delta: float | None) -> float:
    """What to prove for a claimed bound. A risk that equals its δ leaves a proof no room but for rounding."""
    return greatest_safe(bound) if bound == delta else bound


class Prover:
    """One attempt on one audit.

    A proof that is only tried, and does not close, leaves only counter-examples.
    """

    def __init__(self, subproblem: Subproblem, budget: ProofBudget, known: np.ndarray) -> None:
        self.subproblem, self.losses, self.system = subproblem, subproblem.losses, subproblem.functions.system
        self.budget, self.required = budget, budget.required
        self.counterexamples, self._known = known, len(known)

    @property
    def refuted(self) -> bool:
        """Whether a counter-example has been found that the audit did not start from."""
        return len(self.counterexamples) > self._known

    def prove(self, audit: Audit, level: float | None) -> Audit:
        """Returns the audit with what could be proved. A mean that is within `level` is kept within it."""
        if self.budget.work is None and not self.required:
            for_a_step = _WORK_FOR_A_STEP + _WORK_FOR_A_LOSS * len(self.losses.entries)
            self.budget.work = Budget(LEAST_WORK + for_a_step * self.subproblem.engine.steps_taken.total())
        if audit.certificate is not None:
            with (self.budget.work or Budget()).keeping_for(len(audit.risks)):
                audit = self._mean(audit, audit.certificate, level)
        risks = self._required_risks(audit) if self.required else self._affordable_risks(audit)
        if OBJECTIVE in risks:
            audit = replace(audit, objective_proved=holds_objective(risks[OBJECTIVE]))
        if self.budget.work and self.refuted:
            self.budget.work.work -= _WORK_OF_A_REPAIR
        return replace(audit, risks=risks)

    def _affordable_risks(self, audit: Audit) -> dict[str, Risk]:
        """Only bounds close to the search's are tried, so that a proof never makes an answer vaguer."""
        risks, budget = dict(audit.risks), self.budget.work or Budget()
        for done, (name, risk) in enumerate(audit.risks.items(), 1):
            within = risk.delta if risk.delta is not None and risk.upper <= risk.delta else 1.0
            bound = min(close_bound(risk.upper, _TRIED_RISK_ROOM), within)
            with budget.keeping_for(len(risks) - done):
                tried = self._risk(audit.plan, name, risk, bound)
            risks[name] = tried if tried.proved else risk
            if self.refuted:
                break
        return risks

    def _required_risks(self, audit: Audit) -> dict[str, Risk]:
        risks = dict(audit.risks)
        for name, risk in audit.risks.items():
            if risk.delta is not None and risk.upper <= risk.delta:
                risks[name] = self._risk(audit.plan, name, risk, risk.delta)
        # The status rests on the proofs of δ. The time that they leave goes to risks far from their δ.
        for name, risk in audit.risks.items():
            close = close_bound(risk.upper)
            if self.refuted:
                break
            if risk.delta is None or risk.upper > risk.delta:
                risks[name] = self._risk(audit.plan, name, risk, close)
            elif risks[name].proved and risks[name].upper - close > close - risk.upper:
                closer = self._risk(audit.plan, name, risk, close, _CLOSER_SECONDS, learning=False)
                risks[name] = closer if closer.proved else risks[name]
        return risks

    def _risk(
        self, plan: Tensor, name: str, risk: Risk, bound: float, most: float = math.inf, learning: bool = True
    ) -> Risk:
        assert risk.certificate is not None
        claim = Claim(
            self.losses.graphs[name], plan, self.system, risk.certificate, goal_for(bound, risk.delta)
        )
        certificate, verdict = self._attempt(claim, 1.0, most, learning)
        if verdict.closed:
            # `upper` is the bound that was asked for, so that a later check repeats this very proof.
            upper = max(bound if verdict.bound else 0.0, risk.lower)
            proved_upper = rounded_to_delta(verdict.bound, risk.delta)
            return replace(risk, proved=True, upper=upper, certificate=certificate, proved_upper=proved_upper)
        return replace(risk, proved_upper=verdict.bound, notes=(*risk.notes, f"Not proved: {verdict.cause}."))

    def _mean(self, audit: Audit, certificate: Certificate, level: float | None) -> Audit:
        subproblem, loss = self.subproblem, audit.loss
        spread = subproblem.at(audit.plan).statistics[1, subproblem.losses.entries[OBJECTIVE][0]]
        spread = max(float(spread), _LEAST_SPREAD * abs(loss))
        bound = loss + _MEAN_ROOM * (spread if self.required else min(spread, abs(loss)))
        bound = level if level is not None and loss <= level < bound else bound
        share = self.losses.share(OBJECTIVE)
        claim = MeanClaim(self.losses.graphs[OBJECTIVE], audit.plan, self.system, certificate, bound, share)
        certificate, verdict = self._attempt(claim, spread, math.inf, True)
        if verdict.closed:
            return replace(audit, loss=bound, certificate=certificate, objective_proved=True)
        return replace(audit, notes=(unproved_objective(verdict.cause),)) if self.required else audit

    def _attempt(self, claim: Claim, unit: float, most: float, learning: bool) -> tuple[Certificate, Verdict]:
        """`unit` is the usual size of the certificate's q."""
        subproblem = self.subproblem
        began, engine = time.monotonic(), subproblem.engine
        deadline = began + min(self.budget.seconds, most)
        for certificate in steepened(claim.certificate, claim.moments, subproblem.functions.host, unit):
            verdict = prove(
                replace(claim, certificate=certificate),
                seconds=max(deadline - time.monotonic(), 0.0),
                interrupted=engine.stopped,
                device=engine.device,
                budget=self.budget.work,
            )
            if not len(verdict.counterexamples):
                break
        self.budget.seconds -= time.monotonic() - began
        if learning and len(verdict.counterexamples):
            found = np.vstack([self.counterexamples, verdict.counterexamples.cpu().numpy()])
            self.counterexamples = np.unique(found, axis=0)
        return certificate, verdict


def unproved_objective(cause: str) -> str:
    return f"The objective is not proved: {cause}."

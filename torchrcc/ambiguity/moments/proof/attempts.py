"""Hand an audit's certificates to the prover, within one budget."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.moments.auditor import Audit, Auditor
from torchrcc.ambiguity.moments.proof.claim import Claim, MeanClaim, Verdict
from torchrcc.ambiguity.moments.proof.edges import steepened
from torchrcc.ambiguity.moments.proof.prover import prove
from torchrcc.enclosure.budget import Budget
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.options import Options
from torchrcc.results.result import Certificate, Risk, Status

MOST_REPAIRS = 25
_CLOSER_SECONDS = 10.0  # for a closer bound on a risk that is already proved to be within its δ
# What a proved risk gives up, as a share of it. A proof that nobody asked for must leave its digits alone.
_RISK_ROOM, _TRIED_RISK_ROOM = 1e-3, 5e-5
# What a proved mean gives up, as a share of the loss's spread. Under "auto" it is no more of the mean itself.
_MEAN_ROOM = 2e-5
_LEAST_SPREAD = 1e-4  # as a share of the mean, so that a constant loss has room for rounding
# The work that "auto" may do: nearly a second, and about what the searches did. For each step of a swarm, a
# solve does some work on the plan and some on each loss.
LEAST_WORK, _WORK_FOR_A_STEP, _WORK_FOR_A_LOSS = 800.0, 4.0, 0.5
_WORK_OF_A_REPAIR = 100.0  # a small problem's audit


def close_bound(searched: float, share: float = _RISK_ROOM) -> float:
    """What to prove where no δ says: a proof needs some room above the search's bound."""
    return min(searched + min(5e-5, share * (searched + 1e-6)), 1.0) if searched else 1e-6


def holds_objective(risk: Risk) -> bool:
    """Whether the objective's risk proves its value at risk."""
    return risk.proved and risk.delta is not None and risk.upper <= risk.delta


class Prover:
    """Under "auto", a proof that does not close leaves no trace but its counter-examples."""

    def __init__(self, auditor: Auditor, options: Options) -> None:
        self.auditor, self.wanted, self.required = auditor, bool(options.prove), options.proof_required
        self.seconds_left = options.proof_time_limit
        self.budget: Budget | None = None  # of "auto", set when the search first ends
        self.repairs = 0

    def prove(self, audit: Audit, level: float | None = None) -> tuple[Audit, bool]:
        """The audit with what could be proved, and whether a counter-example calls for another search.

        A mean that is within `level` is kept within it.
        """
        if not self.wanted:
            return audit, False
        subproblem, known = self.auditor.subproblem, len(self.auditor.counterexamples)
        if self.budget is None and subproblem is not None and not self.required:
            for_a_step = _WORK_FOR_A_STEP + _WORK_FOR_A_LOSS * len(self.auditor.masses)
            self.budget = Budget(LEAST_WORK + for_a_step * subproblem.engine.steps_taken.total())
        if audit.certificate is not None:
            with (self.budget or Budget()).keeping_for(len(audit.risks)):
                audit = self._mean(audit, audit.certificate, level)
        risks = self._required_risks(audit, known) if self.required else self._affordable_risks(audit)
        if OBJECTIVE in risks:
            audit = replace(audit, objective_proved=holds_objective(risks[OBJECTIVE]))
        elif not self.auditor.problem.uncertain_objective:
            audit = replace(audit, objective_proved=math.isfinite(audit.loss))
        learnt = len(self.auditor.counterexamples) > known
        self.repairs += learnt
        if self.budget and learnt:
            self.budget.work -= _WORK_OF_A_REPAIR
        return replace(audit, risks=risks), learnt and self.repairs <= MOST_REPAIRS

    def status(self, audit: Audit) -> Status:
        """Of a plan that passes its audit."""
        return Status.UNPROVED if self.required and not audit.proved else Status.SOLVED

    def _affordable_risks(self, audit: Audit) -> dict[str, Risk]:
        """Only bounds close to the search's are tried, so that a proof never makes an answer vaguer."""
        risks, known = dict(audit.risks), len(self.auditor.counterexamples)
        budget = self.budget or Budget()
        for done, (name, risk) in enumerate(audit.risks.items(), 1):
            within = risk.delta if risk.delta is not None and risk.upper <= risk.delta else 1.0
            bound = min(close_bound(risk.upper, _TRIED_RISK_ROOM), within)
            with budget.keeping_for(len(risks) - done):
                tried = self._risk(audit.plan, name, risk, bound)
            risks[name] = tried if tried.proved else risk
            if len(self.auditor.counterexamples) > known:
                break
        return risks

    def _required_risks(self, audit: Audit, known: int) -> dict[str, Risk]:
        risks = dict(audit.risks)
        for name, risk in audit.risks.items():
            if risk.delta is not None and risk.upper <= risk.delta:
                risks[name] = self._risk(audit.plan, name, risk, risk.delta)
        # The status rests on the proofs of δ. The time that they leave goes to risks far from their δ.
        for name, risk in audit.risks.items():
            close = close_bound(risk.upper)
            if len(self.auditor.counterexamples) > known:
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
        problem = self.auditor.problem
        assert risk.certificate is not None
        claim = Claim(problem.losses[name], plan, problem.moments, risk.certificate, bound)
        certificate, verdict = self._attempt(claim, 1.0, most, learning)
        if verdict.closed:
            # `upper` is the bound that was asked for, so that a later check repeats this very proof.
            upper = max(bound if verdict.bound else 0.0, risk.lower)
            return replace(
                risk, proved=True, upper=upper, certificate=certificate, proved_upper=verdict.bound
            )
        return replace(risk, proved_upper=verdict.bound, notes=(*risk.notes, f"Not proved: {verdict.cause}."))

    def _mean(self, audit: Audit, certificate: Certificate, level: float | None) -> Audit:
        subproblem, problem, loss = self.auditor.subproblem, self.auditor.problem, audit.loss
        assert subproblem is not None
        spread = subproblem.at(audit.plan).statistics[1, subproblem.losses.entries[OBJECTIVE][0]]
        spread = max(float(spread), _LEAST_SPREAD * abs(loss))
        bound = loss + _MEAN_ROOM * (spread if self.required else min(spread, abs(loss)))
        bound = level if level is not None and loss <= level < bound else bound
        share = problem.deltas.get(OBJECTIVE, 1.0)
        claim = MeanClaim(problem.losses[OBJECTIVE], audit.plan, problem.moments, certificate, bound, share)
        certificate, verdict = self._attempt(claim, spread, math.inf, True)
        if verdict.closed:
            return replace(audit, loss=bound, certificate=certificate, objective_proved=True)
        return replace(audit, notes=(unproved_objective(verdict.cause),)) if self.required else audit

    def _attempt(self, claim: Claim, unit: float, most: float, learning: bool) -> tuple[Certificate, Verdict]:
        """`unit` is the usual size of the certificate's q."""
        subproblem = self.auditor.subproblem
        assert subproblem is not None
        began, engine = time.monotonic(), subproblem.engine
        deadline = began + min(self.seconds_left, most)
        for certificate in steepened(claim.certificate, claim.moments, subproblem.functions.host, unit):
            verdict = prove(
                replace(claim, certificate=certificate),
                seconds=max(deadline - time.monotonic(), 0.0),
                interrupted=engine.stopped,
                device=engine.device,
                budget=self.budget,
            )
            if not len(verdict.counterexamples):
                break
        self.seconds_left -= time.monotonic() - began
        if learning and len(verdict.counterexamples):
            found = np.vstack([self.auditor.counterexamples, verdict.counterexamples.cpu().numpy()])
            self.auditor.counterexamples = np.unique(found, axis=0)
        return certificate, verdict


def unproved_objective(cause: str) -> str:
    return f"The objective is not proved: {cause}."

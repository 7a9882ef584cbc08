"""The test of a given plan on rows that did not shape it."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.messages import Audited, Hope, Knowledge, Proof, ProofBudget
from torchrcc.ambiguity.samples.auditor import above_rounding, finite_level
from torchrcc.ambiguity.samples.ball import Loss
from torchrcc.ambiguity.samples.binomial import greatest_risk, level_of, most_failures, rows_needed
from torchrcc.ambiguity.samples.oracle import BallOracle
from torchrcc.ambiguity.samples.rows import Samples
from torchrcc.ambiguity.samples.swarm import MoveSwarm
from torchrcc.ambiguity.samples.transport import counted_risk
from torchrcc.errors import InputError
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.formatting import percent
from torchrcc.results.result import Distribution, Result, Risk
from torchrcc.results.sample_use import SampleUse

_UNFITTED = (
    "With no radius, the bound is from an exact binomial test on all {rows:,} rows, at {confidence} "
    "confidence. It holds only if the event was not fitted to these rows."
)
_NO_PROOF = "Not proved: a test on rows holds with its confidence, which is not a proof."


def check_testable(losses: Losses) -> None:
    if losses.has_objective and losses.measure != "var":
        raise InputError(
            f"The measure {losses.measure!r} needs a SampleSet with a radius: counting failures cannot test "
            "a mean. Give a radius, which may be 0, or use measure='var'."
        )
    for name in (name for name, delta in losses.deltas.items() if not delta):
        raise InputError(
            f"delta is 0 for {name!r}, and no number of rows can show that a plan never fails. "
            "Give a delta above 0, or give the SampleSet a radius."
        )


def too_few_rows(name: str, delta: float, confidence: float, needed: int, rows: int) -> str:
    return (
        f"Showing that the risk of {name!r} is within {percent(delta)}, with {percent(confidence)} "
        f"confidence, needs at least {needed:,} rows, and there are {rows:,}."
    )


class RowsOracle(BallOracle):
    """With no radius, every row tests the plan. The claims share the error rate, so they hold together."""

    def __init__(self, samples: Samples, swarm: MoveSwarm) -> None:
        super().__init__(samples, swarm, 0.0)
        self.confidence = samples.confidence

    @property
    def _error(self) -> float:
        return (1 - self.confidence) / len(self.losses.deltas)

    def audit(
        self, plan: Tensor, knowledge: Knowledge, level: float | None = None, hope: Hope | None = None
    ) -> Audited:
        check_testable(self.losses)
        audit, deltas = Audit(plan), self.losses.deltas
        if self.losses.has_objective:
            level = self._level(Loss(self.table, OBJECTIVE, plan)) if level is None else level
            own = self._risk(plan, OBJECTIVE, finite_level(level), deltas[OBJECTIVE])
            audit = Audit(plan, level, {OBJECTIVE: own}, Distribution(own.atoms, own.weights))
        risks = audit.risks | {name: self._risk(plan, name, 0.0, deltas[name]) for name in self.losses.chance}
        notes = [self._too_few(name) for name in risks if self._allowed(name) < 0 and not risks[name].lower]
        return Audited(replace(audit, risks=risks, notes=tuple(notes)), knowledge)

    def risk(self, plan: Tensor, name: str, level: float, knowledge: Knowledge) -> Risk:
        risk = self._risk(plan, name, level, None)
        note = _UNFITTED.format(rows=self.table.count, confidence=percent(self.confidence))
        return replace(risk, notes=(note, *risk.notes))

    def prove(self, audit: Audit, knowledge: Knowledge, budget: ProofBudget, level: float | None) -> Proof:
        notes = (_NO_PROOF,) if budget.required else ()
        risks = {name: replace(risk, notes=(*risk.notes, *notes)) for name, risk in audit.risks.items()}
        return Proof(replace(audit, risks=risks, notes=(*audit.notes, *notes)), knowledge)

    def explained(self, result: Result, knowledge: Knowledge) -> Result:
        failures = {name: int(torch.count_nonzero(risk.failing)) for name, risk in result.risks.items()}
        allowed = {name: self._allowed(name) for name in failures}
        passed = all(failures[name] <= allowed[name] for name in failures)
        use = SampleUse(0.0, 0, self.table.count, self.confidence, passed, failures, allowed)
        return self.samples.explained(result, use, self.table)

    def _allowed(self, name: str) -> int:
        return most_failures(self.table.count, self.losses.deltas[name], self._error)

    def _too_few(self, name: str) -> str:
        delta = self.losses.deltas[name]
        return too_few_rows(name, delta, self.confidence, rows_needed(delta, self._error), self.table.count)

    def _level(self, loss: Loss) -> float:
        if self._allowed(OBJECTIVE) < 0:
            raise InputError(f"{self._too_few(OBJECTIVE)} Add rows, allow a larger delta, or give a radius.")
        return above_rounding(level_of(loss.highest, self._allowed(OBJECTIVE)), loss)

    def _risk(self, plan: Tensor, name: str, level: float, delta: float | None) -> Risk:
        risk = counted_risk(Loss(self.table, name, plan), level, delta)
        return replace(risk, upper=greatest_risk(int(risk.failing.sum()), self.table.count, self._error))

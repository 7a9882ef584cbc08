"""Tests of a plan on rows that did not shape it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.auditor import SEARCH_ROOM, Audit, Auditor, certain_loss
from torchrcc.ambiguity.moments.proof.attempts import Prover
from torchrcc.ambiguity.samples.auditor import HIGHEST, above_rounding
from torchrcc.ambiguity.samples.ball import Loss, Table
from torchrcc.ambiguity.samples.binomial import greatest_risk, level_of, most_failures, rows_needed
from torchrcc.ambiguity.samples.transport import counted_risk
from torchrcc.errors import InputError
from torchrcc.formulation.traced import TracedProblem
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.formatting import percent
from torchrcc.results.result import Distribution, Risk
from torchrcc.results.sample_use import SampleUse

_UNFITTED = (
    "With no radius, the bound is from an exact binomial test on all {rows:,} rows, at {confidence} "
    "confidence. It holds only if the event was not fitted to these rows."
)
_NO_PROOF = "Not proved: a test on rows holds with its confidence, which is not a proof."


def check_testable(problem: TracedProblem) -> None:
    if problem.uncertain_objective and problem.measure != "var":
        raise InputError(
            f"The measure {problem.measure!r} needs a SampleSet with a radius: counting failures cannot test "
            "a mean. Give a radius, which may be 0, or use measure='var'."
        )
    for name in (name for name, delta in problem.deltas.items() if not delta):
        raise InputError(
            f"delta is 0 for {name!r}, and no number of rows can show that a plan never fails. "
            "Give a delta above 0, or give the SampleSet a radius."
        )


def too_few_rows(name: str, delta: float, confidence: float, needed: int, rows: int) -> str:
    return (
        f"Showing that the risk of {name!r} is within {percent(delta)}, with {percent(confidence)} "
        f"confidence, needs at least {needed:,} rows, and there are {rows:,}."
    )


class RowsAuditor(Auditor):
    """With no radius, every row tests the plan. The claims share the error rate, so they hold together."""

    def __init__(self, problem: TracedProblem, table: Table) -> None:
        assert problem.samples is not None
        check_testable(problem)
        super().__init__(problem, None, SEARCH_ROOM)
        self.table, self.confidence = table, problem.samples.confidence
        self.error = (1 - self.confidence) / len(problem.deltas)

    def audit(
        self,
        plan: Tensor,
        level: float | None = None,
        hints: Mapping[str, np.ndarray] = {},
        deciding: bool = False,
        explaining: bool = False,
        hoped: float = math.inf,
    ) -> Audit:
        problem, risks, worst = self.problem, {}, None
        if not problem.uncertain_objective:
            level = certain_loss(problem, plan)
        else:
            level = self._level(Loss(self.table, OBJECTIVE, plan)) if level is None else level
            risks[OBJECTIVE] = self._risk(plan, OBJECTIVE, min(level, HIGHEST), problem.deltas[OBJECTIVE])
            worst = Distribution(risks[OBJECTIVE].atoms, risks[OBJECTIVE].weights)
        risks |= {name: self._risk(plan, name, 0.0, problem.deltas[name]) for name in self.chance}
        notes = [self._too_few(name) for name in risks if self._allowed(name) < 0 and not risks[name].lower]
        return Audit(plan, level, risks, worst, notes=tuple(notes))

    def risk(self, plan: Tensor, name: str, level: float) -> Risk:
        risk = self._risk(plan, name, level, None)
        note = _UNFITTED.format(rows=self.table.count, confidence=percent(self.confidence))
        return replace(risk, notes=(note, *risk.notes))

    def use(self, risks: Mapping[str, Risk]) -> SampleUse:
        failures = {name: int(torch.count_nonzero(risk.failing)) for name, risk in risks.items()}
        allowed = {name: self._allowed(name) for name in risks}
        passed = all(failures[name] <= allowed[name] for name in risks)
        return SampleUse(0.0, 0, self.table.count, self.confidence, passed, failures, allowed)

    def _allowed(self, name: str) -> int:
        return most_failures(self.table.count, self.problem.deltas[name], self.error)

    def _too_few(self, name: str) -> str:
        delta = self.problem.deltas[name]
        return too_few_rows(name, delta, self.confidence, rows_needed(delta, self.error), self.table.count)

    def _level(self, loss: Loss) -> float:
        if self._allowed(OBJECTIVE) < 0:
            raise InputError(f"{self._too_few(OBJECTIVE)} Add rows, allow a larger delta, or give a radius.")
        return above_rounding(level_of(loss.highest, self._allowed(OBJECTIVE)), loss)

    def _risk(self, plan: Tensor, name: str, level: float, delta: float | None) -> Risk:
        risk = counted_risk(Loss(self.table, name, plan), level, delta)
        return replace(risk, upper=greatest_risk(int(risk.failing.sum()), self.table.count, self.error))


class RowsProver(Prover):
    def prove(self, audit: Audit, level: float | None = None) -> tuple[Audit, bool]:
        notes = (_NO_PROOF,) * self.required
        risks = {name: replace(risk, notes=(*risk.notes, *notes)) for name, risk in audit.risks.items()}
        certain = self.wanted and not self.auditor.problem.uncertain_objective and math.isfinite(audit.loss)
        return replace(audit, risks=risks, objective_proved=certain, notes=(*audit.notes, *notes)), False

"""An audited plan as a result, and as something to compare and to store."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from torchrcc.planning.auditor import Audit
from torchrcc.planning.plan_space import PlanSpace
from torchrcc.planning.risks import UNDEFINED_NOTE
from torchrcc.proof.claim import Certificate
from torchrcc.results.result import Distribution, Result, Risk, Round, Status


@dataclass(frozen=True)
class Incumbent:
    audit: Audit
    breaches: dict[str, float]  # of bounds and certain constraints, beyond the tolerance
    violation: float  # the largest of them, relative
    allowance: float = 0.0  # what backing off cost it, which the model does not pay

    @staticmethod
    def of(audit: Audit, space: PlanSpace, tolerance: float, allowance: float = 0.0) -> Incumbent:
        amounts, relative = space.breaches(audit.plan)
        outside = (space.lower - audit.plan).maximum(audit.plan - space.upper).clamp_min(0).numpy()
        sizes = np.maximum(np.minimum(space.width, audit.plan.abs().numpy()), 1e-4 * space.width) + 1e-300
        amounts, relative = np.r_[amounts, outside], np.r_[relative, outside / sizes]
        names = space.names + space.problem.variables.names
        broken = np.flatnonzero(relative > tolerance)
        breaches = {names[index]: float(amounts[index]) for index in broken}
        return Incumbent(audit, breaches, float(relative[broken].max(initial=0.0)), allowance)

    @property
    def feasible(self) -> bool:
        return not self.breaches and self.audit.excess_risk <= 0 and self.audit.loss < math.inf

    @property
    def rank(self) -> tuple[float, ...]:
        """Feasible plans by their guarantee, ahead of the others by how near they come."""
        return self.violation, float(self.audit.loss == math.inf), self.audit.excess_risk, self.audit.loss

    def result(
        self, space: PlanSpace, status: Status, notes: tuple[str, ...] = (), rounds: tuple[Round, ...] = ()
    ) -> Result:
        problem, audit = space.problem, self.audit
        if audit.loss == math.inf and not any(UNDEFINED_NOTE in risk.notes for risk in audit.risks.values()):
            notes = (*notes, "The objective is NaN or infinite at this plan, so it guarantees nothing.")
        return Result(
            status=status,
            x={name: value.clone() for name, value in problem.variables.unpack(audit.plan).items()},
            objective=problem.sign * audit.loss + 0.0,
            risks=audit.risks,
            maximize=problem.maximize,
            measure=problem.measure,
            distribution=audit.distribution,
            breaches=self.breaches,
            notes=(*problem.moments.notes, *notes),
            rounds=rounds,
        )

    def state(self) -> dict[str, Any]:
        return asdict(replace(self, audit=replace(self.audit, readings={}, doubts={})))

    @staticmethod
    def restored(state: dict[str, Any]) -> Incumbent:
        def risk(fields: dict[str, Any]) -> Risk:
            certificate = fields["certificate"] | {
                "coefficients": tuple(fields["certificate"]["coefficients"])
            }
            return replace(
                Risk(**fields), certificate=Certificate(**certificate), notes=tuple(fields["notes"])
            )

        audit = state["audit"]
        audit = audit | {
            "risks": {name: risk(fields) for name, fields in audit["risks"].items()},
            "distribution": audit["distribution"] and Distribution(**audit["distribution"]),
        }
        return replace(Incumbent(**state), audit=Audit(**audit))

"""An audited plan as a result, and as something to compare."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.audit import UNDEFINED_NOTE, Audit
from torchrcc.ambiguity.cuts import Cut
from torchrcc.planning.plan_space import PlanSpace
from torchrcc.results.result import Result, Round, Status

NEARER = 0.99  # a violation or an excess of risk must fall to this share of itself to count as a gain


def _fractions(space: PlanSpace, plan: Tensor) -> np.ndarray:
    """How far each variable that must be whole is from being so."""
    return ((plan - plan.round()).abs() * space.problem.variables.integer).numpy()


@dataclass(frozen=True)
class Incumbent:
    audit: Audit
    breaches: dict[str, float]  # of bounds and certain constraints, beyond the tolerance
    violation: float  # the largest of them, relative
    claim: float = math.inf  # the master problem's value for the plan, if it proposed it
    local_cuts: tuple[Cut, ...] = ()  # under which it did

    @staticmethod
    def of(audit: Audit, space: PlanSpace, tolerance: float) -> Incumbent:
        amounts, relative = space.breaches(audit.plan)
        outside = (space.lower - audit.plan).maximum(audit.plan - space.upper).clamp_min(0).numpy()
        least = np.minimum(1e-4 * space.width, 1.0)  # a range that stands for "no limit" excuses nothing
        sizes = np.maximum(np.minimum(space.width, audit.plan.abs().numpy()), least) + 1e-300
        fractions = _fractions(space, audit.plan)
        outside, sizes = np.maximum(outside, fractions), np.where(fractions > outside, 1.0, sizes)
        amounts, relative = np.r_[amounts, outside], np.r_[relative, outside / sizes]
        names = space.names + space.problem.variables.names
        broken = np.flatnonzero(relative > tolerance)
        breaches = {names[index]: float(amounts[index]) for index in broken}
        return Incumbent(audit, breaches, float(relative[broken].max(initial=0.0)))

    @property
    def feasible(self) -> bool:
        return not self.breaches and self.audit.excess_risk <= 0 and self.audit.loss < math.inf

    @property
    def is_refuted(self) -> bool:
        """Whether a distribution was found that takes some risk over its δ."""
        return any(risk.lower > (risk.delta or 0) for risk in self.audit.risks.values())

    @property
    def rank(self) -> tuple[float, ...]:
        """Feasible plans by their guarantee, ahead of the others by how near they come."""
        audit = self.audit
        return self.violation, float(audit.complete and audit.loss == math.inf), audit.excess_risk, audit.loss

    def clearly_beats(self, other: Incumbent | None, tolerance: Callable[[float], float]) -> bool:
        if other is None or self.feasible != other.feasible:
            return True
        if self.feasible:
            return self.audit.loss < other.audit.loss - tolerance(other.audit.loss)
        return bool(np.any(np.array(self.rank[:3]) < NEARER * np.array(other.rank[:3])))

    def result(
        self,
        space: PlanSpace,
        status: Status,
        notes: tuple[str, ...] = (),
        rounds: tuple[Round, ...] = (),
        bound: float | None = None,
    ) -> Result:
        problem, audit = space.problem, self.audit
        notes = (*notes, *audit.notes)
        fractions = zip(problem.variables.names, _fractions(space, audit.plan), strict=True)
        if broken := [name for name, part in fractions if part and name in self.breaches]:
            listed = ", ".join(broken[:5]) + ", …" * (len(broken) > 5)
            notes = (*notes, f"{listed} must be a whole number, and the plan gives a fraction.")
        if audit.cut_short:
            notes = (*notes, "The audit was cut short, so its bounds are wider than they need be.")
        elif audit.loss == math.inf and not any(
            UNDEFINED_NOTE in risk.notes for risk in audit.risks.values()
        ):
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
            notes=(*problem.ambiguity.notes, *notes),
            rounds=rounds,
            bound=None if bound is None else problem.sign * bound + 0.0,
            objective_proved=audit.objective_proved,
            objective_certificate=audit.certificate,
        )

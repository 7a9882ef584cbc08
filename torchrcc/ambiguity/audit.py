"""What one plan guarantees."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from torch import Tensor

from torchrcc.results.result import Certificate, Distribution, Risk

UNDEFINED_NOTE = "The model is NaN or infinite for some scenarios inside the support; they count as failures."

# Bounds on a risk that are further apart than this, relatively and absolutely, get a note.
_MET_RELATIVE, _MET_ABSOLUTE = 1e-3, 1e-6

# Of δ. Round probabilities often make a risk exactly δ, and the last digits of a sum must not decide that.
_RISK_ROUNDING = 1e-9


def greatest_safe(delta: float) -> float:
    """Returns the greatest figure for a risk that counts as within δ."""
    return delta * (1 + _RISK_ROUNDING)


def rounded_to_delta(risk: float, delta: float | None) -> float:
    """Returns δ for a risk that is over it only by rounding, and otherwise the risk."""
    return delta if delta is not None and delta < risk <= greatest_safe(delta) else risk


@dataclass(frozen=True)
class Audit:
    """Bounds on every risk of a plan. Like all objectives in the solver, `loss` is minimised."""

    plan: Tensor
    loss: float = math.inf  # guaranteed. An oracle leaves it alone if the objective is certain.
    risks: dict[str, Risk] = field(default_factory=dict)
    distribution: Distribution | None = None  # reaches `loss`
    complete: bool = True  # or it ended as soon as the plan was seen to fail, with no upper bounds
    cut_short: bool = False  # by a limit or a signal
    certificate: Certificate | None = None  # of a finite `loss` that is an expectation or a CVaR
    objective_proved: bool = False
    notes: tuple[str, ...] = ()
    hairline: tuple[str, ...] = ()  # the risks whose failures are so small that they may be rounding

    @property
    def proved(self) -> bool:
        return self.objective_proved and all(risk.proved for risk in self.risks.values())

    @property
    def excess_risk(self) -> float:
        """The most by which a risk may be over its δ. It is 0 only if the plan is shown to be safe."""
        if self.complete:
            return max([0.0, *(risk.upper - (risk.delta or 0) for risk in self.risks.values())])
        return max([math.ulp(0.0), *(risk.lower - (risk.delta or 0) for risk in self.risks.values())])


def holds_objective(risk: Risk) -> bool:
    """Returns whether the objective's risk proves its value at risk."""
    return risk.proved and risk.delta is not None and risk.upper <= risk.delta


def notes_on_risk(lower: float, upper: float, meets_nan: bool) -> tuple[str, ...]:
    """Returns what any kind of set should say of these bounds."""
    notes = [UNDEFINED_NOTE] if meets_nan else []
    if upper - lower > _MET_RELATIVE * upper + _MET_ABSOLUTE:
        notes.append(f"The bounds on the risk did not meet: it lies between {lower:.6g} and {upper:.6g}.")
    return tuple(notes)

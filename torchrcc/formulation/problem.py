"""The base class of every problem, and what its `forward` returns."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchrcc.ambiguity.sets import Uncertainty
from torchrcc.errors import InputError
from torchrcc.model.declarations import Variable
from torchrcc.model.labels import check_one_order
from torchrcc.model.layout import Layout

MEASURES = ("var", "cvar", "expectation")


@dataclass
class Outcome:
    """What one plan gives in one scenario.

    Equalities are = 0 and inequalities ≤ 0; neither may depend on `w`. The entries of each `chance`
    tensor must be ≤ 0 together, with probability at least 1 − δ. Each entry of an `individual` tensor must
    be so by itself: it is a chance constraint of its own, with a name such as `lines[3]`.
    """

    objective: Tensor | float
    equalities: Mapping[str, Tensor] = field(default_factory=dict)
    inequalities: Mapping[str, Tensor] = field(default_factory=dict)
    chance: Mapping[str, Tensor] = field(default_factory=dict)
    individual: Mapping[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class Hints:
    """What a problem knows of itself, and the solver could not find as cheaply.

    Each of `starts` is a plan by name, which is refined before any search. No plan has a better objective
    than `bound`, which is the value of a relaxation that was solved exactly.
    """

    starts: Sequence[Mapping[str, Any]] = ()
    bound: float | None = None


class Problem(torch.nn.Module):
    """Subclass this and write `forward(x, w)` for one plan and one scenario.

    Args:
        variables: the decisions by name.
        uncertainty: what is known of `w`. Without it, `solve` is a plain global optimiser.
        delta: the allowed risk of each chance constraint, or a dict that names them all. The key of an
            `individual` tensor names all its entries, and a key such as "lines[3]" overrides one.
        maximize: whether a larger objective is better.
        measure: how an uncertain objective is judged: "var", "cvar" or "expectation", each at its worst.

    Each is also an attribute, and a change to one counts at the next call.
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        uncertainty: Uncertainty | None = None,
        delta: float | Mapping[str, float] = 0.05,
        maximize: bool = False,
        measure: str = "var",
    ) -> None:
        super().__init__()
        checked_layout(variables, uncertainty, maximize, measure)
        for name, risk in delta.items() if isinstance(delta, Mapping) else [(None, delta)]:
            label = "delta" if name is None else f"delta[{name!r}]"
            if checked_delta(label, risk) > 0.5:
                warnings.warn(
                    f"{label} is {risk:g}, but delta is the risk of failure, not the confidence. "
                    f"For {risk:.4g} confidence, use {1 - risk:.4g}.",
                    stacklevel=3,
                )
        self.variables = dict(variables)
        self.uncertainty = uncertainty
        self.delta = dict(delta) if isinstance(delta, Mapping) else delta
        self.maximize = maximize
        self.measure = measure

    def forward(self, x: Mapping[str, Tensor], w: Mapping[str, Tensor]) -> Outcome:
        raise InputError(f"{type(self).__name__} must define forward(self, x, w) and return an Outcome.")

    def solver_hints(self) -> Hints:
        """Override this to help `solve`, which calls it once."""
        return Hints()

    def _as_first_recorded(self) -> Problem:
        """The same problem, in the formulas by which an earlier release's checkpoint knows it."""
        return self


def checked_layout(variables: Any, uncertainty: Any, maximize: Any, measure: Any) -> Layout:
    """Checks a problem's attributes, which may be assigned at any time. Returns its variables' layout."""
    layout = Layout("variable", variables, Variable)
    if layout.size == 0:
        raise InputError("variables is empty; declare at least one Variable.")
    if uncertainty is not None:
        check_uncertainty(uncertainty)
        check_one_order([*layout.labelled, *uncertainty._layout.labelled])
    if measure not in MEASURES:
        raise InputError(f"measure is {measure!r}; choose one of {', '.join(MEASURES)}.")
    if maximize not in (True, False):
        raise InputError(f"maximize must be True or False, not {maximize!r}.")
    return layout


def check_uncertainty(uncertainty: Any) -> None:
    if not isinstance(uncertainty, Uncertainty):
        raise InputError(
            "uncertainty must be a MomentSet, such as MomentSet({'w': Uncertain(0, 1)}), or a SampleSet."
        )


def checked_delta(label: str, risk: Any) -> float:
    if isinstance(risk, Tensor) and risk.numel() == 1:
        risk = risk.item()
    if isinstance(risk, bool) or not isinstance(risk, numbers.Real) or not 0 <= float(risk) < 1:
        raise InputError(f"{label} is {risk!r}, but a risk must be a number in [0, 1): write 5% as 0.05.")
    return float(risk)

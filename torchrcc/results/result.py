"""What a solve or an audit returns."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchrcc.results.context import Context, Filing
from torchrcc.results.sample_use import SampleUse
from torchrcc.results.status import Status
from torchrcc.results.summary import summarise
from torchrcc.results.writing import writing


@dataclass(frozen=True)
class Certificate:
    """The dual function q(w) = constant + coefficients · features(w), and the level that defines failure.

    A scenario fails when some entry of the loss is above `level`, or is NaN. If q ≥ 0 on the support and
    q ≥ 1 where the plan fails, the risk is at most E[q].

    For a mean, q ≥ loss − `level` on the support, and for CVaR also q ≥ 0. The mean of the worst share s is
    then at most `level` + E[q] / s.
    """

    level: float
    constant: float
    coefficients: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Distribution:
    """Finitely many scenarios (one a row of each tensor in `atoms`) and their probabilities."""

    atoms: Mapping[str, Tensor]
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Risk:
    """Bounds on a worst-case probability of failure, and the distribution that reaches `lower`.

    `upper` is rigorous if `proved`; otherwise it holds as far as the search was global.
    """

    lower: float
    upper: float
    proved: bool
    atoms: Mapping[str, Tensor]
    weights: Tensor
    failing: Tensor  # which atoms fail; their weights sum to `lower`
    delta: float | None = None  # the allowed risk, where there is one
    certificate: Certificate | None = None
    proved_upper: float | None = None  # the best rigorous bound, if a proof was tried
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Round:
    """One round of the outer loop. Values are in the user's sign."""

    index: int
    model_value: float  # the optimum of D_k, which is optimistic
    guaranteed_value: float | None  # of the best audited plan so far that meets every constraint
    risk_bounds: dict[str, tuple[float, float]]  # of the best plan so far; in the paper's loops, the round's


@dataclass(frozen=True)
class Estimate:
    """Sent to a run's listeners: the model's value at a step of a descent. No audit stands behind it."""

    objective: float  # in the user's sign


@dataclass(frozen=True, eq=False)
class BestPlan:
    """Sent to a run's listeners: the best audited plan so far that meets every constraint."""

    x: dict[str, Tensor]
    objective: float  # guaranteed, in the user's sign
    risks: dict[str, Risk]


@dataclass(frozen=True, eq=False)
class Result:
    """A plan, what it guarantees, and the distributions that hurt it most. Tensors are CPU float64."""

    status: Status
    x: dict[str, Tensor]
    objective: float
    risks: dict[str, Risk]
    maximize: bool = False
    measure: str = "var"
    distribution: Distribution | None = None  # reaches `objective`, if that is uncertain
    breaches: dict[str, float] = field(default_factory=dict)  # broken bounds and constraints, and by how much
    notes: tuple[str, ...] = ()
    rounds: tuple[Round, ...] = ()
    bound: float | None = None  # a relaxation's value: no plan does better, as far as the search was global
    objective_proved: bool = False
    objective_certificate: Certificate | None = None  # of an expectation or a CVaR; a risk holds its own
    # The slope of `objective` in ["delta"][name], ["mean"][parameter], ["variance"][parameter] and
    # ["constraint"][name]: a float, or a tensor shaped like an array's entries.
    sensitivities: dict[str, dict[str, float | Tensor]] = field(default_factory=dict)
    kinks: tuple[tuple[str, str], ...] = ()  # the keys of those sensitivities that have two sides
    bound_exact: bool = False  # whether the relaxation was solved exactly, or only searched
    samples: SampleUse | None = None  # how the rows of a SampleSet were used
    flows: dict[str, float] | None = None  # a network's plan, by arc
    context: Context = field(default_factory=Context)
    filing: Filing | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as a result.json, which `read_result`, `audit` and `x0` take."""
        from torchrcc.results.file import write_result  # which imports this module

        with writing(path) as scratch:
            write_result(scratch, self, {})

    def __str__(self) -> str:
        return summarise(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """For IPython, where it shows text."""
        printer.text(str(self))

    def _repr_html_(self) -> str:
        from torchrcc.results.notebook import notebook_view  # which imports this module

        return notebook_view(self)

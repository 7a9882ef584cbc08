"""What the rest of the package may ask of an ambiguity set, whatever its kind.

A kind of set is three classes. The user makes an `Uncertainty`. Recording a problem turns that into an
`AmbiguitySet`, which can identify and describe itself. A run asks that for an `Oracle`, which does all the
mathematics.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.oracle import Oracle
from torchrcc.diffusion.engine import Engine
from torchrcc.errors import InputError
from torchrcc.graph.graph import Graph
from torchrcc.model.layout import Layout
from torchrcc.model.recording import record
from torchrcc.results.formatting import UNSTATED, number


class Range(NamedTuple):
    """An end is infinite where nothing is known of it."""

    lower: Tensor
    upper: Tensor


class Marginals(NamedTuple):
    """What every distribution of a set has in common, for each flat parameter, beside its mean and range."""

    variances: Range
    coupled: Tensor  # whether anything is stated of how it moves with another parameter


class Support(NamedTuple):
    """Where scenarios lie. A scenario is a flat vector of the parameters, in float64 on the CPU."""

    layout: Layout  # the finite box that is searched
    stated: Layout  # the user's own ranges, whose ends may be infinite
    centre: Tensor  # the mean scenario, or one that stands in for it
    constraints: Graph  # scenario ↦ entries that are all ≤ 0 inside the support

    @staticmethod
    def box(layout: Layout, centre: Tensor) -> Support:
        """Returns the support that is all of a finite box."""
        nothing = record("The support", lambda w: [w.new_zeros(0)], (layout.lower, layout.upper))
        return Support(layout, layout, centre, nothing)


class Identity(NamedTuple):
    """What tells a set from another on the same ranges. Each item's name is shown when two runs differ."""

    figures: Mapping[str, str] = {}  # each as `written_range` gives it
    formulas: Mapping[str, Graph] = {}
    data: Mapping[str, bytes | str] = {}  # bytes are compared by their digest


def written_range(low: float, high: float) -> str:
    """Returns a figure or a range as an identity has it, without the digits that depend on the processor."""
    return f"{low:.13g}" if low == high else f"[{low:.13g}, {high:.13g}]"


class Description(NamedTuple):
    """A set as the report shows it: a table with a row for each flat parameter, and remarks."""

    columns: Mapping[str, Sequence[str]]
    caption: str = ""
    notes: Sequence[str] = ()


class Demands(NamedTuple):
    """The settings of a run that bear on its oracle."""

    proof_required: bool = False
    method: str = "exact"
    start: str = "mean"
    tolerance: float = 0.0  # relative
    presolve: bool = True  # whether closed forms may be used
    proving: bool = True  # whether a proof is tried at all


class AmbiguitySet(ABC):
    """The distributions that fit what the user knows, as the solver sees them. It never changes."""

    support: Support
    notes: tuple[str, ...] = ()  # on how the set was made; every result that rests on it repeats them
    has_papers_methods = False

    @abstractmethod
    def oracle(self, losses: Losses, engine: Engine, demands: Demands) -> Oracle:
        """Returns the oracle for these losses.

        Every rank calls this, and only rank 0 uses the oracle. So it may register swarms with the engine, but
        it must not run them.
        """

    @abstractmethod
    def identity(self) -> Identity:
        """Returns what a checkpoint compares before it resumes."""

    @abstractmethod
    def describe(self) -> Description:
        """Returns what the report says of the set."""

    def serving(self, deltas: Mapping[str, float], measure: str) -> AmbiguitySet:
        """Returns the set with a searched box that suits these risks and this measure of the objective."""
        return self

    def for_variables(self, variables: Layout) -> AmbiguitySet:
        """Returns the set, told of the plans that it may be asked about."""
        return self

    def rechecked(
        self,
        stored: Audit,
        losses: Mapping[str, Graph],
        deltas: Mapping[str, float],
        seconds: float,
        device: torch.device,
    ) -> Audit:
        """Returns a stored audit with each claim on `losses` proved afresh, as far as it can be."""
        raise InputError(
            "A plan made for this set has no certificate to check. Use audit= to judge it again."
        )


class Uncertainty(ABC):
    """The base of what a user gives as a problem's `uncertainty`.

    Users see it, so its members are private.
    """

    _layout: Layout  # the parameters, with the ranges that were stated
    _mean: Range

    @abstractmethod
    def _ambiguity_set(self) -> AmbiguitySet:
        """Returns the set as the solver sees it."""

    def _marginals(self) -> Marginals | None:
        """Returns None unless the ranges, means and variances are promised for every future scenario."""
        return None


def stated_means(uncertainty: Uncertainty, centre: Tensor) -> list[str]:
    """Returns what every table shows as a parameter's mean: the stated one, or the middle of its range."""
    stated = uncertainty._mean.lower.isfinite() | uncertainty._mean.upper.isfinite()
    means = zip(centre.tolist(), stated, strict=True)
    return [number(mean, 5) if known else UNSTATED for mean, known in means]

"""What a proof is asked, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchrcc.graph.graph import Graph
from torchrcc.model.moment_system import MomentSystem

MOST_COUNTEREXAMPLES = 32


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


@dataclass(frozen=True)
class Claim:
    """The risk of `plan` under every distribution of `moments` is at most `bound`."""

    loss: Graph
    plan: Tensor
    moments: MomentSystem
    certificate: Certificate
    bound: float


@dataclass(frozen=True)
class MeanClaim(Claim):
    """The loss has one entry, and `bound` is on its mean over the worst `share` of any distribution.

    A share of 1 gives the expectation, and a share of 0 the greatest value.
    """

    share: float


@dataclass(frozen=True)
class Verdict:
    """`bound` is always rigorous, and for a risk at most 1. The proof closed if it is at most the claim's."""

    closed: bool
    bound: float
    counterexamples: Tensor  # scenarios, one a row, at which q breaks its conditions
    cause: str = ""  # why it did not close

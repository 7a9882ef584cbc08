"""What a proof is asked, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.graph.graph import Graph
from torchrcc.results.result import Certificate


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

"""What the swarm reports while it runs."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class SwarmProgress:
    """Sent after each stage of a search. Values are in the search's own scaled units."""

    search: str  # "plan" for D_k, "scenario" for M_k
    step: int  # counted over all searches of this kind in the run
    temperature: float
    best_value: float
    violation: float  # the swarm's median
    positions: Tensor  # [particles, coordinates], each from 0 to 1 across its bounds
    values: Tensor  # [particles]

"""The processes that share one swarm."""

from __future__ import annotations

from torch import Tensor


class Team:
    """One process alone. Subclasses span several; every member makes the same calls in the same order."""

    rank = 0
    size = 1

    def gather(self, rows: Tensor) -> Tensor:
        """Every member's rows (the same shape from each), joined along the first axis in order of rank."""
        return rows

    def any(self, flag: bool) -> bool:
        """Whether any member raised the flag."""
        return flag

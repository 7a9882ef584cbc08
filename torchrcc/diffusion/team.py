"""The processes that share one swarm. Rank 0 decides everything, and the others are told."""

from __future__ import annotations

from typing import Any


class Team:
    """One process alone. Subclasses span several."""

    rank = 0
    size = 1

    def tell(self, message: Any = None) -> Any:
        """Rank 0's message, on every rank."""
        return message

    def collect(self, value: Any) -> list[Any]:
        """On rank 0, every rank's value. Elsewhere, nothing."""
        return [value]

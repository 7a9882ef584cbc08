"""The oracle of a problem in which no loss depends on the scenario."""

from __future__ import annotations

from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.messages import Audited, Hope, Knowledge, Query, Separation
from torchrcc.ambiguity.oracle import Oracle


class Certainty(Oracle):
    """It has no `losses`. `unused` is the oracle of a set that was declared all the same."""

    has_derivatives = True

    def __init__(self, unused: Oracle | None) -> None:
        self._unused = unused

    def check(self) -> None:
        """With nothing at risk, an empty set is still a mistake worth naming."""
        if self._unused is not None:
            self._unused.check()

    def start(self) -> Knowledge:
        return Knowledge()

    def separate(self, query: Query) -> Separation:
        return Separation(query.knowledge)

    def audit(
        self, plan: Tensor, knowledge: Knowledge, level: float | None = None, hope: Hope | None = None
    ) -> Audited:
        return Audited(Audit(plan), knowledge)

    def margins(self, query: Query) -> None:
        return None

"""A moment set, as the solver sees it."""

from __future__ import annotations

from collections.abc import Mapping

import torch

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.moments.oracle import MomentOracle
from torchrcc.ambiguity.moments.paper.oracle import PaperOracle
from torchrcc.ambiguity.moments.proof.checking import rechecked
from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.ambiguity.sets import AmbiguitySet, Demands, Description, Identity, Support, written_range
from torchrcc.diffusion.engine import Engine
from torchrcc.graph.graph import Graph


class Moments(AmbiguitySet):
    has_papers_methods = True

    def __init__(self, system: MomentSystem, description: Description) -> None:
        self.system, self.notes, self._description = system, system.notes, description
        self.support = Support(system.layout, system.stated, system.centre, system.support)

    def oracle(self, losses: Losses, engine: Engine, demands: Demands) -> MomentOracle:
        if demands.method == "exact":
            return MomentOracle(self.system, losses, engine, demands.proof_required)
        return PaperOracle(self.system, losses, engine, demands)

    def identity(self) -> Identity:
        system = self.system
        # Means are stored as offsets from the centre.
        shift = torch.zeros_like(system.lower)
        shift[: len(system.means)] = system.centre[system.means]
        ranges = map(written_range, (system.lower + shift).tolist(), (system.upper + shift).tolist())
        return Identity(
            dict(zip(system.names, ranges, strict=True)), {"the moments' functions": system.custom}
        )

    def describe(self) -> Description:
        return self._description

    def serving(self, deltas: Mapping[str, float], measure: str) -> Moments:
        return Moments(self.system.serving(deltas, measure), self._description)

    def rechecked(
        self,
        stored: Audit,
        losses: Mapping[str, Graph],
        deltas: Mapping[str, float],
        seconds: float,
        device: torch.device,
    ) -> Audit:
        return rechecked(self.system, stored, losses, deltas, seconds, device)

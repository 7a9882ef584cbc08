"""A moment set, as the solver sees it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import torch

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.moments.closed.checking import checked_in_closed_form
from torchrcc.ambiguity.moments.closed.forms import MomentForms
from torchrcc.ambiguity.moments.closed.oracle import SplitOracle
from torchrcc.ambiguity.moments.oracle import MomentOracle
from torchrcc.ambiguity.moments.paper.oracle import PaperOracle
from torchrcc.ambiguity.moments.proof.checking import rechecked
from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.ambiguity.oracle import Oracle
from torchrcc.ambiguity.sets import AmbiguitySet, Demands, Description, Identity, Support, written_range
from torchrcc.diffusion.engine import Engine
from torchrcc.graph.graph import Graph
from torchrcc.model.declarations import OBJECTIVE


class Moments(AmbiguitySet):
    has_papers_methods = True

    def __init__(self, system: MomentSystem, description: Description) -> None:
        self.system, self.notes, self._description = system, system.notes, description
        self.support = Support(system.layout, system.stated, system.centre, system.support)

    def oracle(self, losses: Losses, engine: Engine, demands: Demands) -> Oracle:
        if demands.method != "exact":
            return PaperOracle(self.system, losses, engine, demands)
        general = MomentOracle(self.system, losses, engine, demands.proof_required)
        if not demands.presolve or not self.system.layout.size:
            return general
        forms = MomentForms(self.system, losses)
        return SplitOracle(forms, general, demands.proving) if forms.linear.counts else general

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
        if not losses or not self.system.layout.size:
            return rechecked(self.system, stored, losses, deltas, seconds, device)
        closed = checked_in_closed_form(self.system, stored, losses, deltas)
        done = closed.risks.keys() | ({OBJECTIVE} if closed.objective_proved else set())
        left = replace(stored, risks={name: risk for name, risk in stored.risks.items() if name not in done})
        graphs = {name: graph for name, graph in losses.items() if name not in done}
        other = rechecked(self.system, left, graphs, deltas, seconds, device)
        risks = {name: closed.risks.get(name) or other.risks[name] for name in stored.risks}
        return replace(other, risks=risks, objective_proved=closed.objective_proved or other.objective_proved)

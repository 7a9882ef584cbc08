"""Choose the points at which a model's recording is compared with the model itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.graph import Graph
from torchrcc.graph.state import plain_state
from torchrcc.model.layout import Layout
from torchrcc.model.recording import Recording, in_brief, trial_points

# Each point costs a call of the model and one of its graph. Together these bound the cost of one check.
MOST_SCENARIOS = 24
MOST_CORNERS = 8


@dataclass(frozen=True, eq=False)
class Verifier:
    """Called with a flat plan and flat scenarios (one a row). Raises an InputError where the two differ."""

    recording: Recording
    outputs: Sequence[str]  # the names of the graph's outputs
    variables: Layout
    parameters: Layout
    support: Graph | None

    @plain_state()
    def __call__(self, plan: Tensor, scenarios: Tensor) -> None:
        plan, scenarios = (part.detach().to("cpu", torch.float64) for part in (plan, scenarios))
        distinct = np.unique(scenarios.numpy(), axis=0) if scenarios.numel() else scenarios[:0].numpy()
        spread = np.linspace(0, len(distinct) - 1, min(len(distinct), MOST_SCENARIOS)).round().astype(int)
        for scenario in torch.from_numpy(distinct[spread]):
            self._check(plan, scenario, strict=True)
        for corner in self._corners():
            # Outside the support the model may fail as it likes, but the recording must still be the model.
            inside = self.support is None or bool((self.support(corner)[0] <= 0).all())
            self._check(plan, corner, strict=inside)

    def check_trial_points(self) -> None:
        """Before any plan is known."""
        boxes = [(layout.lower, layout.upper) for layout in (self.variables, self.parameters)]
        for plan, scenario in trial_points(boxes):
            self._check(plan, scenario, strict=False)

    def _corners(self) -> Tensor:
        """All the corners of the ranges' box, or some that come in opposite pairs."""
        size = self.parameters.size
        if 2**size <= MOST_CORNERS:
            at_upper = (np.arange(2**size)[:, None] >> np.arange(size)) % 2 == 1
        else:
            half = np.random.default_rng(0).random((MOST_CORNERS // 2, size)) < 0.5
            half[0] = True
            at_upper = np.concatenate([half, ~half])
        return torch.where(torch.from_numpy(at_upper), self.parameters.upper, self.parameters.lower)

    def _check(self, plan: Tensor, scenario: Tensor, strict: bool) -> None:
        def where() -> str:
            parts = [
                [f"{name} = {value:.10g}" for name, value in zip(layout.names, flat.tolist(), strict=True)]
                for layout, flat in ((self.variables, plan), (self.parameters, scenario))
            ]
            return "; ".join(in_brief(part) for part in parts if part)

        self.recording.check((plan, scenario), where, self.outputs, strict)

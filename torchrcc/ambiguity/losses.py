"""The objective and the chance constraints, as functions of a plan and a scenario."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.columns import Differentiable, Fallback
from torchrcc.graph.graph import Graph
from torchrcc.graph.structure import affine_outputs, joined
from torchrcc.model.declarations import OBJECTIVE


class Losses:
    """Every entry of every loss that is at risk, as one vector function of a plan and a scenario.

    `example` is any plan and the mean scenario. The objective has no δ if its measure is the expectation.
    """

    def __init__(
        self,
        graphs: Mapping[str, Graph],
        example: Sequence[Tensor],
        fallback: Fallback | None,
        deltas: Mapping[str, float] = {},
        measure: str = "var",
    ) -> None:
        self.graphs, self.example, self.deltas, self.measure = dict(graphs), example, dict(deltas), measure
        self.chance = [name for name in graphs if name != OBJECTIVE]
        self.has_objective = OBJECTIVE in graphs
        counts = [(graph.outputs[0].shape or (1,))[0] for graph in graphs.values()]
        starts = [0, *accumulate(counts)]
        self.entries = {name: range(*starts[at : at + 2]) for at, name in enumerate(graphs)}
        self.count = starts[-1]
        self.owners = [name for name, entries in self.entries.items() for _ in entries]  # of each entry
        whole = joined(list(graphs.values()))
        self.function = Differentiable(whole, example, fallback)
        self.linear_in_plan, self.linear_in_scenario = (affine_outputs(whole, index)[0] for index in (0, 1))

    def share(self, name: str) -> float:
        """Returns the share of the probability that a loss's measure looks at: its δ, or 1."""
        return self.deltas.get(name, 1.0)

    def is_mean(self, name: str) -> bool:
        """Returns whether a loss is judged by a mean.

        A CVaR at δ = 0 is the greatest value, and is not one.
        """
        return name == OBJECTIVE and self.measure != "var" and self.share(name) > 0

    def slopes(self, plans: Tensor, scenarios: Tensor, entries: Tensor) -> Sequence[Tensor]:
        """Each column's own entry, and that entry's gradients in the plan and in the scenario."""
        chosen = torch.arange(self.count, device=entries.device)[:, None] == entries
        values, *slopes = self.function.pull_back(plans, scenarios, chosen.to(plans.dtype))
        return values.gather(0, entries[None])[0], *slopes

    def own(self, plan: Tensor, scenarios: Tensor, entries: Tensor) -> Sequence[Tensor]:
        """Each column's own entry, and its gradient in the scenario."""
        return self.slopes(plan[:, None].expand(-1, len(entries)), scenarios, entries)[::2]

    def values_and_sizes(
        self, plan: Tensor, scenarios: Tensor, entries: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the entries, and how much each changes as every input changes by its own size.

        `scenarios` are rows, and both tables are [scenario, entry]. Rounding is relative to the second.
        """
        width = len(entries)
        plans = plan.to(scenarios)[:, None].expand(-1, len(scenarios) * width)
        columns = scenarios.T.repeat_interleave(width, 1)
        chosen = torch.from_numpy(entries).to(scenarios.device).repeat(len(scenarios))
        values, in_plan, in_scenario = self.slopes(plans, columns, chosen)
        sizes = torch.cat([in_plan * plans, in_scenario * columns]).abs().sum(0)
        return values.reshape(-1, width).cpu().numpy(), sizes.reshape(-1, width).cpu().numpy()

"""The objective and the chance constraints, as functions of a plan and a scenario."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from torchrcc.graph.columns import Differentiable, Fallback
from torchrcc.graph.graph import Graph
from torchrcc.graph.structure import affine_outputs, joined

_MANY_ENTRIES = 64  # the model gives all its entries at once, so with this many a table of planes is cheaper


class Losses:
    """Every entry of every loss, as one vector function of a plan and a scenario."""

    def __init__(
        self, graphs: Mapping[str, Graph], example: Sequence[Tensor], fallback: Fallback | None
    ) -> None:
        self.graphs = dict(graphs)
        counts = [(graph.outputs[0].shape or (1,))[0] for graph in graphs.values()]
        starts = [0, *accumulate(counts)]
        self.entries = {name: range(*starts[at : at + 2]) for at, name in enumerate(graphs)}
        self.count = starts[-1]
        whole = joined(list(graphs.values()))
        self.function = Differentiable(whole, example, fallback)
        self.linear_in_plan, self.linear_in_scenario = (affine_outputs(whole, index)[0] for index in (0, 1))
        self.tabled, self._centre = self.linear_in_scenario and self.count >= _MANY_ENTRIES, example[1]

    def slopes(self, plans: Tensor, scenarios: Tensor, entries: Tensor) -> Sequence[Tensor]:
        """Each column's own entry, and that entry's gradients in the plan and in the scenario."""
        chosen = torch.arange(self.count, device=entries.device)[:, None] == entries
        values, *slopes = self.function.pull_back(plans, scenarios, chosen.to(plans.dtype))
        return values.gather(0, entries[None])[0], *slopes

    def fixed_at(self, plan: Tensor) -> Tensor:
        """What M_k needs of a plan: the plan or, if `tabled`, each entry's slopes and its value at 0."""
        if not self.tabled:
            return plan
        centre, entries = self._centre.to(plan.device), torch.arange(self.count, device=plan.device)
        plans, scenarios = (part[:, None].expand(-1, self.count) for part in (plan, centre))
        values, _, slopes = self.slopes(plans, scenarios, entries)
        return torch.cat([slopes, (values - centre @ slopes)[None]])

    def own(self, fixed: Tensor, scenarios: Tensor, entries: Tensor) -> Sequence[Tensor]:
        """Each column's own entry, and its gradient in the scenario."""
        if not self.tabled:
            return self.slopes(fixed[:, None].expand(-1, len(entries)), scenarios, entries)[::2]
        table = fixed[:, entries]
        return (table[:-1] * scenarios).sum(0) + table[-1], table[:-1]

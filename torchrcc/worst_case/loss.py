"""One loss of the problem (the objective, or a chance constraint) as a function of the scenario."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion.compiling import PolishKernel
from torchrcc.graph import derivatives
from torchrcc.graph.graph import Graph
from torchrcc.graph.kernel import Kernel
from torchrcc.worst_case.space import Points, ScenarioSpace, SetFunctions, in_batches, over_columns

# Stands for NaN, which counts as failure. It grows with the distance from the mean, so that the worst
# distribution reaches as deep into the undefined region as it can, and its cut excludes the most.
UNDEFINED = 1e200


class Local(NamedTuple):
    """Values and derivatives in z at some points, one a row. The loss is that of each point's own entry."""

    offsets: np.ndarray
    loss: np.ndarray
    loss_slope: np.ndarray
    loss_hessian: np.ndarray
    custom: np.ndarray
    custom_slope: np.ndarray
    custom_hessian: np.ndarray  # weighted, as is the support's
    support: np.ndarray
    support_slope: np.ndarray
    support_hessian: np.ndarray


def chosen_entry(losses: Tensor, entries: Tensor) -> Tensor:
    return losses if len(losses) == 1 else losses.gather(0, entries[None])


class Loss:
    """Evaluates on the host in double precision. `set_plan` fixes the plan, and the loss's scale there."""

    def __init__(self, graph: Graph, space: ScenarioSpace, compiling: bool = False) -> None:
        self.graph, self.space = graph, space
        self.entry_count = (graph.outputs[0].shape or (1,))[0]
        self._values = Kernel(partial(_values, graph, space.functions))
        self._local = PolishKernel(partial(_derivatives, graph, space.functions), 1, compiling)
        self.plan = torch.zeros(0)
        self.scale, self.spread = 1.0, 0.0

    def set_plan(self, plan: Tensor) -> None:
        self.plan = plan
        losses = self.scored(self.space.cloud.take(slice(512))).losses
        losses = losses[np.abs(losses) < UNDEFINED]
        if len(losses):
            quantiles = np.quantile(losses, [0, 0.25, 0.75, 1])
            whole, central = quantiles[3] - quantiles[0], quantiles[2] - quantiles[1]
            self.spread = float(central if central > 1e-9 * whole else whole)
            self.scale = max(self.spread, 1e-9 * abs(quantiles[1])) or 1.0

    def margin(self, level: float) -> float:
        """The paper's ε: how far above `level` a loss must be for its failure to survive rounding."""
        return 1e-10 * self.spread + 1e-13 * abs(level)

    def scored(self, points: Points) -> Points:
        (losses,) = in_batches(self._values, points.z, self.plan)
        if not np.isfinite(losses).all():
            undefined = UNDEFINED * (1 + np.linalg.norm(points.z, axis=1, keepdims=True))
            losses = np.where(losses < UNDEFINED, np.maximum(losses, -UNDEFINED), undefined)
        return points._replace(losses=losses.max(1), entries=losses.argmax(1))

    def points(self, z: np.ndarray) -> Points:
        return self.scored(self.space.points(z)[0])

    def local(
        self, z: np.ndarray, entries: np.ndarray, custom_weights: np.ndarray, support_weights: np.ndarray
    ) -> Local:
        """The weights have a row for each point."""
        columns = z.T, entries, custom_weights.T, support_weights.T
        results = self._local.at(self.plan.numpy(), *columns, least=64 if self.space.size < 16 else 16)
        parts = [part.transpose(-1, *range(part.ndim - 1)) for part in results]
        return Local(parts[0], parts[1][:, 0], parts[2][:, 0], *parts[3:])


def _values(graph: Graph, functions: SetFunctions, z: Tensor, plan: Tensor) -> list[Tensor]:
    return [over_columns(graph, functions.coordinates.scenarios(z), plan)]


def _derivatives(
    graph: Graph,
    functions: SetFunctions,
    plan: Tensor,
    z: Tensor,
    entries: Tensor,
    custom_weights: Tensor,
    support_weights: Tensor,
) -> list[Tensor]:
    def loss(at: Tensor) -> Tensor:
        return chosen_entry(_values(graph, functions, at, plan)[0], entries)

    results = [functions.coordinates.offsets(z)]
    for function, weights in (
        (loss, z.new_ones(1, z.shape[1])),
        (functions.custom, custom_weights),
        (functions.support, support_weights),
    ):
        if len(weights):
            results += derivatives.linearise(lambda at, function=function: [function(at)], z)  # type: ignore[misc]
            results.append(derivatives.weighted_hessian(function, z, weights))
        else:
            results += [z[:0], z[None][:0], z.new_zeros(1, 1, z.shape[1])]
    return results

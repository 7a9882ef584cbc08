"""Cuts: what the worst distributions of earlier plans say about every other plan.

A cut is Σ wⱼ loss(x, uⱼ). It touches the worst-case value V at the plan that gave it, and has V's gradient
there. With several atoms it may lie above V elsewhere, so it is provisional; but the least of its atoms'
losses never does. A cut that is caught above V is therefore softened towards that least loss:

    −(1/s) log Σ wⱼ exp(−s · loss(x, uⱼ)),     from the weighted mean at s = 0 to the minimum as s grows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion.compiling import PolishKernel
from torchrcc.graph import derivatives
from torchrcc.graph.graph import Graph
from torchrcc.planning.plan_space import PlanBox, PlanSpace, typical
from torchrcc.worst_case.loss import chosen_entry

_MOST_LANDMARKS = 40


@dataclass(frozen=True)
class Cut:
    scenarios: np.ndarray  # one a row
    entries: np.ndarray
    weights: np.ndarray
    provisional: bool = False
    softness: float = 0.0
    fullest_softness: float = 0.0  # at which it is the minimum, for all purposes
    landmark: bool = False  # made where a global search ended; without it, the search would end there again


class _Table:
    """The atoms of some cuts, one cut after another."""

    def __init__(self, cuts: list[Cut]) -> None:
        scenarios, self.entries, self.weights = (
            np.concatenate([getattr(cut, name) for cut in cuts])
            for name in ("scenarios", "entries", "weights")
        )
        self.scenarios = scenarios.T.copy()
        counts = np.array([len(cut.weights) for cut in cuts])
        self.starts, self.owners = counts.cumsum() - counts, np.repeat(np.arange(len(cuts)), counts)
        self.softness, self.fullest_softness = np.array(
            [(cut.softness, cut.fullest_softness) for cut in cuts]
        ).T

    def blended(self, losses: np.ndarray, softness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cut's value, and its derivative in each atom's loss."""
        means = np.add.reduceat(self.weights * losses, self.starts)
        if not softness.any():
            return means, self.weights
        soft, least = softness > 0, np.minimum.reduceat(losses, self.starts)
        tilted = self.weights * np.exp(softness[self.owners] * (least[self.owners] - losses))
        totals = np.add.reduceat(tilted, self.starts)
        values = np.where(soft, least - np.log(totals) / np.where(soft, softness, 1.0), means)
        return values, np.where(soft[self.owners], tilted / totals[self.owners], self.weights)


class CutSet:
    """The cuts of one loss, oldest use first. Their maximum is D_k's model of that loss."""

    def __init__(self, graph: Graph, space: PlanSpace) -> None:
        self.graph, self.space = graph, space
        self.cuts: list[Cut] = []
        self.capacity = min(24 + 6 * space.size, 256)
        self.typical_slope = 1.0
        self._kernel = PolishKernel(partial(_losses_and_slopes, graph, space.box), 1, space.compiling)

    def begin(self, cuts: list[Cut]) -> None:
        self.replace(cuts)
        slopes = [
            np.linalg.norm(self.rows(probe)[1], axis=1).max(keepdims=True) for probe in self.space.probes
        ]
        self.typical_slope = float(typical(np.array(slopes))[0])

    def replace(self, cuts: list[Cut]) -> None:
        ordinary = [index for index, cut in enumerate(cuts) if not cut.landmark]
        landmarks = [index for index, cut in enumerate(cuts) if cut.landmark]
        kept = sorted(ordinary[-self.capacity :] + landmarks[-_MOST_LANDMARKS:])
        self.cuts = [cuts[index] for index in kept]
        self._table = _Table(self.cuts)

    def _atoms(self, point: np.ndarray, table: _Table) -> tuple[np.ndarray, np.ndarray]:
        """The loss of each atom of each cut in turn, and its gradient."""
        least = 16 if len(table.scenarios) else 1
        losses, slopes = self._kernel.at(point, table.scenarios, table.entries, least=least)
        return losses, slopes.T

    def rows(
        self, point: np.ndarray, cuts: list[Cut] | None = None, relaxed: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cut's value and gradient. `relaxed` softens the provisional ones fully."""
        table = self._table if cuts is None else _Table(cuts)
        losses, slopes = self._atoms(point, table)
        softness = table.fullest_softness if relaxed else table.softness
        with np.errstate(all="ignore"):
            values, weights = table.blended(losses, softness)
            gradients = np.add.reduceat(weights[:, None] * slopes, table.starts)
        return values, gradients if np.isfinite(gradients).all() else np.nan_to_num(gradients)

    def learn(
        self, point: np.ndarray, value: float, new: list[Cut], tolerance: float, relaxed: bool = False
    ) -> bool:
        """Take in that V(point) = `value`, with the cuts that show it. Says whether any was softened."""
        heights = np.nan_to_num(self.rows(point)[0], nan=np.inf, posinf=np.inf)
        cuts = [
            self._softened(cut, point, value + tolerance / 2)
            if cut.provisional and height > value + tolerance
            else cut
            for cut, height in zip(self.cuts, heights, strict=True)
        ]
        softened = any(cut is not old for cut, old in zip(cuts, self.cuts, strict=True))
        touching = heights >= heights.max() - tolerance
        cuts = [cuts[index] for index in np.argsort(touching, kind="stable")]
        known = self.rows(point, relaxed=True)[0].max() if relaxed else heights.max()
        if softened or value > known + 1e-4 * tolerance:
            cuts += [cut for cut in new if not any(_same(cut, old) for old in cuts)]
        self.replace(cuts)
        return softened

    def relax_one(self, point: np.ndarray, tolerance: float, spared: list[Cut]) -> bool:
        """Soften fully the oldest provisional cut that touches the model at `point`, if there is one."""
        heights = self.rows(point)[0]
        for index in np.flatnonzero(heights >= heights.max() - tolerance):
            cut = self.cuts[index]
            if cut.softness < cut.fullest_softness and not any(cut.weights is own.weights for own in spared):
                relaxed = replace(cut, softness=cut.fullest_softness)
                self.replace([relaxed if other is cut else other for other in self.cuts])
                return True
        return False

    def _softened(self, cut: Cut, point: np.ndarray, ceiling: float) -> Cut:
        table = _Table([cut])
        losses = self._atoms(point, table)[0]

        def too_high(softness: float) -> bool:
            return bool(table.blended(losses, np.array([softness]))[0][0] > ceiling)

        if not np.isfinite(losses).all() or too_high(cut.fullest_softness):
            return cut  # even its least loss is higher, so it is the value that falls short
        if cut.softness:  # softened just enough once more, it would again stop the next step
            return replace(cut, softness=cut.fullest_softness)
        least, most = 1e-12 * cut.fullest_softness, cut.fullest_softness
        for _ in range(12):
            middle = (least * most) ** 0.5
            least, most = (middle, most) if too_high(middle) else (least, middle)
        return replace(cut, softness=most)

    def state(self) -> dict[str, Any]:
        def stored(value: Any) -> Any:
            return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value

        return {"cuts": [{name: stored(value) for name, value in vars(cut).items()} for cut in self.cuts]}

    def restore(self, state: dict[str, Any]) -> None:
        def loaded(value: Any) -> Any:
            return value.numpy() if isinstance(value, Tensor) else value

        self.replace([Cut(**{name: loaded(value) for name, value in cut.items()}) for cut in state["cuts"]])


def _losses_and_slopes(
    graph: Graph, box: PlanBox, point: Tensor, scenarios: Tensor, entries: Tensor
) -> tuple[Tensor, Tensor]:
    def losses(points: Tensor) -> list[Tensor]:
        every_entry = torch.vmap(graph, in_dims=1, out_dims=1)(box.plans(points), scenarios)[0]
        return [chosen_entry(every_entry, entries)]

    values, slopes = derivatives.linearise(losses, point[:, None].expand(-1, len(entries)))
    return values[0], slopes[0]


def _same(first: Cut, second: Cut) -> bool:
    pairs = (
        (first.entries, second.entries),
        (first.scenarios, second.scenarios),
        (first.weights, second.weights),
    )
    return first.softness == second.softness and all(np.array_equal(*pair) for pair in pairs)

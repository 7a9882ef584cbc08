"""D_k as the swarm sees it: each loss is its highest cut, so the level γ needs no coordinate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion.engine import Engine
from torchrcc.diffusion.landscape import Landscape, LinearRows
from torchrcc.graph.graph import Graph
from torchrcc.graph.kernel import padded_count
from torchrcc.planning.cuts import Cut, CutSet
from torchrcc.planning.plan_space import PlanSpace, over_plans

_TENSORS_PER_LOSS = 4
_MOST_CUTS = 64
_NUMBERS_PER_LOSS = 2048


class PlanLandscape(Landscape):
    """`data` holds the tensors of `packed` for each loss, the objective first."""

    def __init__(self, space: PlanSpace, losses: Sequence[Graph], engine: Engine) -> None:
        self.losses = [graph.to(engine.device, engine.dtype) for graph in losses]
        self.curved = space.curved.to(engine.device, engine.dtype)
        self.ends = engine.tensor(space.lower[:, None]), engine.tensor(space.upper[:, None])
        self.scenario = engine.tensor(space.problem.moments.centre)
        equality = np.arange(len(space.names)) < space.equalities
        matrix, offset, is_equal = _linear_rows(space.matrix, space.offset, equality[space.is_linear])
        orthonormal = np.allclose(matrix @ matrix.T, np.eye(len(matrix)))
        super().__init__(
            engine.tensor(np.zeros(space.size)),
            engine.tensor(np.ones(space.size)),
            engine.tensor(np.r_[equality[~space.is_linear], np.zeros(len(losses) - 1, dtype=bool)]),
            LinearRows(engine.tensor(matrix), engine.tensor(offset), engine.tensor(is_equal), orthonormal),
        )

    def outputs(self, points: Tensor, *data: Tensor) -> Sequence[Tensor]:
        plans = torch.lerp(*self.ends, points)
        highest = [
            _highest_cut(graph, plans, *data[_TENSORS_PER_LOSS * index : _TENSORS_PER_LOSS * (index + 1)])
            for index, graph in enumerate(self.losses)
        ]
        return [highest[0], *over_plans(self.curved, plans, self.scenario), *highest[1:]]

    def cost(self, data: Sequence[Tensor]) -> int:
        """About how many numbers one particle's step handles at once."""
        size = len(self.lower)
        atoms = [weights.numel() for weights in data[2::_TENSORS_PER_LOSS]]
        cuts = sum(count * graph.largest_tensor for count, graph in zip(atoms, self.losses, strict=True))
        return (2 + self.curved_count) * max(size, self.curved.largest_tensor) + cuts // 2


def _linear_rows(matrix: np.ndarray, offset: np.ndarray, equality: np.ndarray) -> tuple[np.ndarray, ...]:
    """Unit rows, the equalities orthonormal: one factorisation serves the whole swarm."""
    lengths = np.linalg.norm(matrix, axis=1)
    rows = np.c_[matrix, offset] / np.where(lengths > 0, lengths, 1)[:, None]
    # A row that no point of the box can break is dropped.
    binding = ~equality & (lengths > 0) & (rows[:, :-1].clip(0).sum(1) + rows[:, -1] > 0)
    equal = rows[equality & (lengths > 0)]
    left, values, _ = np.linalg.svd(equal[:, :-1], full_matrices=False)
    independent = values > 1e-10
    if not independent.all() or len(equal) > 12:
        equal = (left[:, independent] / values[independent]).T @ equal
    rows = np.vstack([equal, rows[binding]])
    return rows[:, :-1], rows[:, -1], np.arange(len(rows)) < len(equal)


def _telling(cuts: CutSet, relaxed: bool, points: np.ndarray) -> list[Cut]:
    """As many cuts as the swarm can afford: the newest, those that shape the model at `points`, landmarks."""
    size = padded_count(max(len(cut.weights) for cut in cuts.cuts)) * cuts.graph.largest_tensor
    most = min(max(padded_count(_NUMBERS_PER_LOSS // size + 1) // 2, 8), _MOST_CUTS)
    if len(cuts.cuts) <= most:
        return list(cuts.cuts)
    heights = np.nan_to_num([cuts.rows(point, relaxed=relaxed)[0] for point in points], nan=-np.inf)
    votes = np.bincount(heights.argmax(1), minlength=len(cuts.cuts))
    votes[-most // 4 :] += 2 * len(points)
    votes += [cut.landmark for cut in cuts.cuts]
    return [cuts.cuts[index] for index in np.argsort(votes, kind="stable")[-most:]]


def packed(cuts: CutSet, relaxed: bool, single: bool, points: np.ndarray) -> list[np.ndarray]:
    """The telling cuts as scenarios [l, K, J], entries and weights [K, J], and softness [K].

    K and J are padded, so that the recorded step seldom meets a new shape.
    """
    chosen = _telling(cuts, relaxed, points)
    count = 1 if single else padded_count(len(chosen), 8)
    chosen += chosen[-1:] * (count - len(chosen))
    slots = np.arange(padded_count(max(len(cut.weights) for cut in chosen)))
    picks = [slots.clip(0, len(cut.weights) - 1) for cut in chosen]
    pairs = list(zip(chosen, picks, strict=True))
    return [
        np.stack([cut.scenarios[pick] for cut, pick in pairs]).transpose(2, 0, 1),
        np.stack([cut.entries[pick] for cut, pick in pairs]),
        np.stack([cut.weights[pick] * (pick == slots) for cut, pick in pairs]),
        np.array([cut.fullest_softness if relaxed else cut.softness for cut in chosen]),
    ]


def _highest_cut(
    graph: Graph, plans: Tensor, scenarios: Tensor, entries: Tensor, weights: Tensor, softness: Tensor
) -> Tensor:
    """Every cut is evaluated, but only each particle's highest is differentiated."""
    count, atoms = weights.shape

    def losses(at: Tensor, columns: Tensor, chosen: Tensor) -> Tensor:
        """[atoms, B], for scenarios [l, atoms] or [l, atoms, B]."""
        each_atom = torch.vmap(lambda plan, scenario: graph(plan, scenario)[0], in_dims=(None, 1), out_dims=1)
        table = torch.vmap(each_atom, in_dims=(1, 2 if columns.dim() == 3 else None), out_dims=2)(at, columns)
        return table[0] if len(table) == 1 else table.gather(0, chosen.expand(table.shape[1:])[None])[0]

    if count == 1:
        return _blend(losses(plans, scenarios[:, 0], entries.T), weights.T, softness)[None]
    every = losses(plans.detach(), scenarios.flatten(1), entries.reshape(-1, 1)).reshape(count, atoms, -1)
    best = _blend(every.transpose(0, 1), weights.T[:, :, None], softness[:, None]).max(0).indices
    own = losses(plans, scenarios.transpose(1, 2)[:, :, best], entries.T[:, best])
    return _blend(own, weights.T[:, best], softness[best])[None]


def _blend(losses: Tensor, weights: Tensor, softness: Tensor) -> Tensor:
    """The value of a cut, from its atoms on the first axis."""
    if len(losses) == 1:
        return losses[0]
    least = losses.detach().amin(0)
    rate = torch.where(softness > 0, softness, 1.0)
    soft = least - (weights * (rate * (least - losses)).clamp_min(-60).exp()).sum(0).log() / rate
    return torch.where(softness > 0, soft, (weights * losses).sum(0))

"""D_k as the swarm sees it. The objective is its highest cut, so the level γ needs no coordinate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.cuts import CutTable
from torchrcc.ambiguity.losses import Losses
from torchrcc.diffusion.annealing import Findings, anneal
from torchrcc.diffusion.engine import Engine
from torchrcc.diffusion.landscape import Landscape, LinearRows
from torchrcc.diffusion.swarm import Diffuser
from torchrcc.graph.derivatives import linearise
from torchrcc.planning.plan_space import MOST_NONLINEAR_SLOPES, PlanSpace

_EAGER_STEP = 40  # numbers, for each row and variable, when the step runs operation by operation
_JUMPS = 40  # numbers, for each variable, that a step's share of the jumps of integers handles


class CertainLandscape(Landscape):
    """The objective, if it is certain, and the certain constraints; then room for `more` inequalities."""

    def __init__(self, space: PlanSpace, engine: Engine, more: int = 0) -> None:
        space.check_dense(int((~space.is_linear).sum()), "nonlinear constraints", MOST_NONLINEAR_SLOPES)
        self.nonlinear = space.dense.nonlinear.to(engine.device, engine.dtype)
        self.box = space.box.to(engine.tensor)
        if space.integer.any():
            self.grid = engine.tensor(space.integer * space.width)[:, None]
            self.integer_count = int(space.integer.sum())
        equality = np.arange(len(space.names)) < space.equalities
        matrix, offset, is_equal = _linear_rows(space.matrix, space.offset, equality[space.is_linear])
        orthonormal = np.allclose(matrix @ matrix.T, np.eye(len(matrix)))
        super().__init__(
            engine.tensor(np.zeros(space.size)),
            engine.tensor(np.ones(space.size)),
            engine.tensor(np.r_[equality[~space.is_linear], np.zeros(more, dtype=bool)]),
            LinearRows(engine.tensor(matrix), engine.tensor(offset), engine.tensor(is_equal), orthonormal),
        )

    def outputs(self, points: Tensor, *data: Tensor) -> Sequence[Tensor]:
        return self.box.outputs(self.nonlinear, points)


class CutLandscape(CertainLandscape):
    """`data` is a `CutTable`: the objective's cuts, and then `rows` cuts of the chance constraints."""

    translated = True

    def __init__(self, space: PlanSpace, losses: Losses, engine: Engine, rows: int) -> None:
        super().__init__(space, engine, rows)
        self.space, self.losses, self.rows = space, losses, rows

    def outputs(self, points: Tensor, *data: Tensor) -> Sequence[Tensor]:
        table = CutTable(*data)
        plans, scenarios, entries = table.columns(self.box.plans(points))
        values = (
            self.losses.function.mapped(plans, scenarios)
            .gather(0, entries[None])
            .reshape(len(table.owners), -1)
        )
        cuts = table.summed(table.shares(values), values) + table.offsets[:, None]
        pieces, limits = cuts.tensor_split([len(cuts) - self.rows])
        return [*([pieces.amax(0, keepdim=True)] if len(pieces) else []), *super().outputs(points), limits]

    def curvature_over(self, points: Tensor, jacobian: Tensor, move: Tensor, *data: Tensor) -> Tensor:
        if self.losses.linear_in_plan and self.space.is_linear.all():
            return torch.zeros_like(jacobian[1:, 0])
        return super().curvature_over(points, jacobian, move, *data)

    def linearise(self, points: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        cuts, slopes = CutTable(*data).linearised(self.losses, self.box.plans(points))
        slopes, count = slopes * (self.box.upper - self.box.lower)[:, None], len(cuts) - self.rows
        parts: list[Sequence[Tensor]] = [(cuts[count:], slopes[count:])]
        if self.nonlinear.outputs:
            certain = self.space.dense.translated(points)
            parts.insert(0, certain or linearise(lambda at: CertainLandscape.outputs(self, at), points))
        if count:
            highest, which = cuts[:count].max(0, keepdim=True)
            parts.insert(0, (highest, slopes.take_along_dim(which[:, None], 0)))
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


class PlanSwarm:
    """The diffusion of D_k, as a job that the ranks share."""

    def __init__(self, space: PlanSpace, losses: Losses | None, engine: Engine) -> None:
        self.space, self.losses, self.engine = space, losses, engine
        self._diffusers: dict[int | None, Diffuser] = {}
        engine.jobs["plan"] = self._own_share

    def cost(self, table: CutTable | None) -> int:
        """About how many numbers one particle's step handles at once."""
        space, atoms = self.space, 0 if table is None else len(table.owners)
        largest = self.losses.function.graph.largest_tensor if self.losses else 0
        rows = 2 + int((~space.is_linear).sum())
        step = rows * max(space.size, space.dense.nonlinear.largest_tensor)
        step += atoms * (_EAGER_STEP * space.size + largest)
        return step + _JUMPS * space.size * bool(space.integer.any())

    def run(self, table: CutTable | None, rows: int, stages: int, warm: np.ndarray) -> Findings:
        return Findings.joined(self.engine.share("plan", table, rows, stages, warm))

    def _own_share(self, table: CutTable | None, rows: int, stages: int, warm: np.ndarray) -> Findings:
        space, engine, key = self.space, self.engine, None if table is None else rows
        if key not in self._diffusers:
            cuts = key is not None and self.losses and CutLandscape(space, self.losses, engine, rows)
            self._diffusers[key] = Diffuser(engine, cuts or CertainLandscape(space, engine), "plan")
        return anneal(
            self._diffusers[key], [*map(engine.tensor, table or ())], self.cost(table), stages, warm
        )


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

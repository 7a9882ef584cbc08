"""The diffusion for a ball. Every particle has its own row, its own entry of the loss, and its own goal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.samples.ball import Loss, Table
from torchrcc.ambiguity.samples.goals import Failing, Goal
from torchrcc.ambiguity.undefined import as_finite
from torchrcc.diffusion.landscape import Landscape
from torchrcc.diffusion.schedules import cooling
from torchrcc.diffusion.swarm import Diffuser, Swarm

_PARTICLES, _PARTICLES_AN_ENTRY = 512, 32
_CLIMBERS = 4  # one particle in this many ignores the distance, and so finds narrow peaks
_STAGES, _STEPS_PER_STAGE, _QUENCH_STEPS = 3, 4, 8  # the local search does the rest


class MoveLandscape(Landscape):
    """Minimise price · distance − reward · excess. A particle with no reward must have an excess."""

    translated = True

    def __init__(self, table: Table) -> None:
        self.losses, engine = table.losses, table.engine
        self.centre, self.scale, self.least, self.most = (
            engine.tensor(part[:, None]) for part in (table.centre, table.scale, table.lower, table.upper)
        )
        equality = torch.zeros(1, dtype=torch.bool, device=engine.device)
        super().__init__(engine.tensor(table.low), engine.tensor(table.high), equality)

    def _columns(self, plan: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        scenarios = (self.centre + self.scale * points).clamp(self.least, self.most)
        return plan[:, None].expand(-1, points.shape[1]), scenarios

    def outputs(self, points: Tensor, *data: Tensor) -> Sequence[Tensor]:
        plan, origins, entries, levels, units, prices, rewards = data
        loss = self.losses.function.mapped(*self._columns(plan, points)).gather(0, entries[None])[0]
        excess = _excess(loss, levels, units)
        return [_rows(_distances(points - origins), excess, prices, rewards)]

    def linearise(self, points: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        plan, origins, entries, levels, units, prices, rewards = data
        loss, _, slope = self.losses.slopes(*self._columns(plan, points), entries)
        excess, distances = _excess(loss, levels, units), _distances(points - origins)
        slopes = (points - origins) / distances, slope * self.scale * (loss.isfinite() / units)
        return _rows(distances, excess, prices, rewards), _rows(*slopes, prices, rewards)


def _excess(loss: Tensor, levels: Tensor, units: Tensor) -> Tensor:
    """How far each loss is above its level. NaN fails, as +∞ does."""
    return as_finite((loss - levels) / units)


def _distances(offsets: Tensor) -> Tensor:
    return ((offsets * offsets).sum(0) + 1e-12).sqrt()


def _rows(distance: Tensor, excess: Tensor, prices: Tensor, rewards: Tensor) -> Tensor:
    return torch.stack([prices * distance - rewards * excess, (rewards - 1) * excess])


class MoveSwarm:
    """A job that the ranks share."""

    def __init__(self, table: Table) -> None:
        self.table, self.engine = table, table.engine
        self.diffuser = Diffuser(table.engine, MoveLandscape(table), "scenario")
        self.cost = 3 * table.size + table.losses.count
        table.engine.jobs["moves"] = self._own_share

    def run(self, loss: Loss, goal: Goal, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each particle's row, which is one of `rows`, the point where it ends, and its entry."""
        table, engine, random = self.table, self.engine, self.engine.random
        count = engine.swarm_size(max(_PARTICLES, _PARTICLES_AN_ENTRY * loss.width), table.size)
        rows, turns = np.resize(random.permutation(rows), count), np.arange(count)
        entries, climbing = turns // _CLIMBERS % loss.width, turns % _CLIMBERS == 0
        spreads = np.where(loss.spreads > 0, loss.spreads, 1.0)[entries]
        if isinstance(goal, Failing):
            level, prices, rewards = goal.level, 1.0 * ~climbing, 1.0 * climbing
        else:
            level, prices, rewards = np.median(loss.highest), goal.price / spreads * ~climbing, np.ones(count)
        columns = (
            table.scattered(count, random).T,
            10 ** random.uniform(-3, 0, count) * engine.temperature / table.size,
            table.points[rows].T,
            loss.first + entries,
            level * loss.units[entries],
            spreads * loss.units[entries],
            prices,
            rewards,
        )
        ends = torch.cat(engine.share("moves", loss.plan, *columns), 1).T.double().numpy()
        return rows, np.nan_to_num(ends).clip(table.low, table.high), entries

    def _own_share(self, plan: Tensor, *columns: np.ndarray) -> Tensor:
        engine, team = self.engine, self.engine.team
        mine = (engine.tensor(np.array_split(part, team.size, -1)[team.rank]) for part in columns)
        position, temperature, *own = mine
        swarm, data = Swarm.born_at(position, 1.0), ([engine.tensor(plan)], own)
        for fraction in cooling(engine.schedule, _STAGES, _STEPS_PER_STAGE)[:-1]:
            swarm = self.diffuser.run(swarm, fraction * temperature, _STEPS_PER_STAGE, self.cost, *data)
        return self.diffuser.run(swarm, 0 * temperature, _QUENCH_STEPS, self.cost, *data).position.cpu()

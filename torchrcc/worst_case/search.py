"""The global search of M_k: where does a dual function q break its conditions?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion.engine import Diffuser, Engine, Swarm
from torchrcc.diffusion.landscape import Landscape
from torchrcc.diffusion.schedules import cooling
from torchrcc.diffusion.selection import distinct_best
from torchrcc.worst_case.goal import Goal
from torchrcc.worst_case.lines import with_neighbours
from torchrcc.worst_case.loss import Loss, chosen_entry
from torchrcc.worst_case.objectives import FAR_ABOVE
from torchrcc.worst_case.refine import refine
from torchrcc.worst_case.space import Points, SetFunctions, over_columns

_STAGES = 3
_STEPS_PER_STAGE = 4


class OnSupport(Landscape):
    """Scenarios in standard units, with one inequality and then the support's."""

    def __init__(self, loss: Loss, engine: Engine) -> None:
        space = loss.space
        self.graph = loss.graph.to(engine.device, engine.dtype)
        self.functions = SetFunctions(space, engine.device, engine.dtype)
        self.has_support = space.support_count > 0
        equality = torch.zeros(1 + space.support_count, dtype=torch.bool, device=engine.device)
        super().__init__(engine.tensor(space.low), engine.tensor(space.high), equality)


class ScenarioLandscape(OnSupport):
    """Rows a and b of `Objectives`, mixed by each particle for its own role, then the support."""

    def outputs(self, points: Tensor, *data: Tensor) -> Sequence[Tensor]:
        plan, constant, linear, square, custom, level, scale, entries, _ = data
        coordinates = self.functions.coordinates
        offsets = coordinates.offsets(points)
        q = ((square @ offsets + linear[:, None]) * offsets).sum(0, keepdim=True) + constant
        if len(custom):
            q = q + custom[None] @ self.functions.custom(points)
        loss = chosen_entry(over_columns(self.graph, coordinates.scenarios(points), plan), entries)
        below = ((level - loss) / scale).nan_to_num(-FAR_ABOVE, FAR_ABOVE, -FAR_ABOVE)
        return [q, below, self.functions.support(points)] if self.has_support else [q, below]

    def arrange(self, rows: Tensor, *data: Tensor) -> Tensor:
        mixes = data[-1] if rows.dim() == 2 else data[-1][:, :, None]
        mixed = mixes[:, 0] * rows[0] + mixes[:, 1] * rows[1]
        return torch.cat([mixed, rows[2:]]) if self.has_support else mixed


class Found(NamedTuple):
    everything: Points
    optima: Points  # the local optima among them


class ScenarioSearch:
    def __init__(self, loss: Loss, engine: Engine) -> None:
        self.loss, self.engine = loss, engine
        self.diffuser = Diffuser(engine, ScenarioLandscape(loss, engine), "scenario")
        space = loss.space
        self._cost = (3 + space.support_count) * space.size + loss.graph.largest_tensor + 4 * loss.entry_count
        # Swarms in a thorough search. In one or two dimensions the cloud alone is dense.
        self.full_effort = 1 if space.size <= 2 else min(2 * space.size, 16)

    def run(
        self,
        goal: Goal,
        known: Points,
        atoms: Points,
        random: np.random.Generator,
        suspects: Points | None = None,
        effort: int = 1,
    ) -> Found:
        """Diffuse `effort` swarms; then refine their best points, and the `atoms`."""
        space = self.loss.space
        suspects = self.loss.scored(suspects) if suspects is not None and len(suspects.z) else None
        ends = np.vstack([self._swarm(goal, known, suspects, random, not turn) for turn in range(effort)])
        z, merits, roles, entries = (
            ends[:, :-3].clip(space.low, space.high),
            ends[:, -3],
            *ends[:, -2:].T.astype(int),
        )
        swarm = self.loss.points(z)
        everything = Points.joined(swarm, known.take(goal.leaders(known, self.loss.scale)))

        starts = []
        per_role = 12 if space.size > 32 else 20
        for role in np.unique(goal.roles):
            group = np.flatnonzero(roles == role)
            radius = 0.02 * np.sqrt(np.minimum(z[group].var(0), 25).sum()) + 1e-4
            chosen = group[distinct_best(z[group], merits[group], per_role, radius)]
            if role and self.loss.entry_count > 1:  # the best of each entry, so that none is overlooked
                order = group[merits[group].argsort()]
                firsts = np.sort(np.unique(entries[order], return_index=True)[1])[:64]
                chosen = np.union1d(chosen, order[firsts])
            starts.append((z[chosen], entries[chosen], roles[chosen]))
            for source, most in ((everything, 1), (atoms, 4)):
                scores = goal.scores(source, role, self.loss.scale, slack=1e-6)
                best = distinct_best(source.z, scores, most, radius)
                starts.append((source.z[best], source.entries[best], np.full(len(best), role)))
        z, entries, roles = (np.concatenate(part) for part in zip(*starts, strict=True))
        optima = refine(self.loss, goal, z, entries, roles, everything, random)
        if self.full_effort > 1:
            optima = with_neighbours(self.loss, goal, atoms, optima, effort > 1, random)
        return Found(Points.joined(swarm, optima), optima)

    def _swarm(
        self, goal: Goal, known: Points, suspects: Points | None, random: np.random.Generator, first: bool
    ) -> np.ndarray:
        """The first swarm starts half from the best `known` points. The others explore."""
        engine = self.engine
        count = engine.particle_count(self._cost) * engine.team.size
        z, entries, roles, spreads = self._starts(goal, known, count, random, 2 if first else 8)
        ladder = spreads * 10 ** random.uniform(-4, -1, count) / z.shape[1] * engine.temperature
        reach = 0.3 * (1 + np.abs(z).max(1))
        if suspects is not None:
            last = slice(count - count // 8, None)
            picks = random.permutation(np.resize(random.permutation(len(suspects.z)), count // 8))
            z[last], entries[last], roles[last] = suspects.z[picks], suspects.entries[picks], goal.roles[-1]
            reach[last] *= 10 ** random.uniform(-2, 0, count // 8)
        mine = slice(engine.team.rank, None, engine.team.size)
        return engine.gathered(
            self._diffuse(goal, *(part[mine] for part in (z, entries, roles, ladder, reach)))
        )

    def _starts(
        self, goal: Goal, known: Points, count: int, random: np.random.Generator, one_in: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each particle's position, entry and role, and the spread of its objective."""
        space = self.loss.space
        z, entries = space.draw(count, random), random.permutation(count) % self.loss.entry_count
        # The worst case is often in a corner, and few random points in many dimensions are near one.
        z[::5] = np.where(random.random(z[::5].shape) < 0.5, space.low, space.high)
        roles = random.permutation(np.resize(goal.roles, count))
        spreads = np.ones(count)
        for role in np.unique(goal.roles):
            scores = goal.scores(known, role, self.loss.scale)
            ranked = np.flatnonzero(np.isfinite(scores))
            if not len(ranked):
                continue
            ranked = ranked[scores[ranked].argsort()]
            group = np.flatnonzero(roles == role)
            # Ranks are drawn on a logarithmic scale: the very best points, and some from every other basin.
            picks = ranked[(len(ranked) ** random.random(len(group) // one_in) - 1).astype(int)]
            z[group[: len(picks)]], entries[group[: len(picks)]] = known.z[picks], known.entries[picks]
            spreads[group] = min(scores[ranked[len(ranked) // 4]] - scores[ranked[0]], 1e3)
        return z, entries, roles, spreads

    def _diffuse(
        self,
        goal: Goal,
        z: np.ndarray,
        entries: np.ndarray,
        roles: np.ndarray,
        ladder: np.ndarray,
        reach: np.ndarray,
    ) -> Tensor:
        """Rows of position, merit, role and entry."""
        engine, loss = self.engine, self.loss
        constant, linear, square, custom = loss.space.polynomial(goal.dual)
        numbers = (loss.plan, constant - goal.ceiling, linear, square, custom, goal.finite_level, loss.scale)
        shared = [engine.tensor(number) for number in numbers]
        own = [engine.tensor(entries), engine.tensor(goal.mixes[roles].transpose(1, 2, 0))]
        position, temperature = engine.tensor(z.T), engine.tensor(ladder)
        swarm = Swarm.born_at(position, engine.tensor(reach))
        for fraction in cooling(engine.schedule, _STAGES, _STEPS_PER_STAGE)[:-1]:
            swarm = self.diffuser.run(
                swarm, fraction * temperature, _STEPS_PER_STAGE, self._cost, shared, own
            )
        swarm = self.diffuser.run(swarm, 0 * temperature, 3 * _STEPS_PER_STAGE, self._cost, shared, own)
        merit = (swarm.value + 10 * swarm.violation).nan_to_num(torch.inf, torch.inf)
        return torch.cat([swarm.position, merit[None], engine.tensor(np.stack([roles, entries]) * 1.0)]).T

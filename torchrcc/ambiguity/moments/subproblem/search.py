"""The global search of M_k, for all questions at once: the pricing step of column generation."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.subproblem.goal import MIXES, Goal
from torchrcc.ambiguity.moments.subproblem.knapsack import exchanges
from torchrcc.ambiguity.moments.subproblem.landscape import ScenarioSwarm
from torchrcc.ambiguity.moments.subproblem.lattice import LatticeSearch
from torchrcc.ambiguity.moments.subproblem.lines import other_basins
from torchrcc.ambiguity.moments.subproblem.local_search import LocalSearch, Starts
from torchrcc.ambiguity.moments.subproblem.nonsmooth import at_borders_of_nan, finished
from torchrcc.ambiguity.moments.subproblem.polyhedral import is_polyhedral
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Sample
from torchrcc.diffusion.engine import Engine
from torchrcc.diffusion.selection import distinct_in_groups


class Effort(NamedTuple):
    """What one search spends, over all its questions. Each entry of each question gets a least share."""

    particles: int
    particles_an_entry: int
    newton_starts: int  # for each role
    generations: int  # of the search along the axes


LOCAL = Effort(0, 0, 8, 0)
USUAL = Effort(512, 32, 16, 0)
THOROUGH = Effort(4096, 64, 48, 2)

_FEWEST_STARTS, _MOST_STARTS = 2, 24  # for one role of one question
_NEWTON_WORK = 2_000_000  # starts, times the cube of their dimension


class Search:
    def __init__(self, swarm: ScenarioSwarm, local: LocalSearch, engine: Engine) -> None:
        self.swarm, self.local, self.engine, self.space = swarm, local, engine, local.newton.space

    @cached_property
    def polyhedral(self) -> bool:
        return self.swarm.losses.linear_in_scenario and is_polyhedral(self.space)

    def run(self, at: AtPlan, goal: Goal, known: list[Sample], effort: Effort) -> Sample:
        """The best `known` points for each role, and the local optima that they and a swarm lead to."""
        questions, width = goal.batch.entries.shape
        affordable = min(effort.newton_starts * 2 // (1 + questions**0.5), _NEWTON_WORK // self.space.size**3)
        count = int(np.clip(affordable, _FEWEST_STARTS, _MOST_STARTS))
        groups, leaders, local = [], [], self.local
        for role in goal.distinct_roles:
            for sample in known:
                self.engine.check()
                wanted = min(count, LocalSearch.leaders)
                if isinstance(local, LatticeSearch) and (sample is known[-1] or self.space.exhaustive):
                    wanted = local.leaders
                best = distinct_in_groups(sample.z, goal.scores(sample, role), wanted, local.apart)
                leaders.append(sample.take(best))
                groups.append(Starts(leaders[-1].z, leaders[-1].places, [role] * best.shape[1]))
            if role and width > 1 and not effort.particles:  # so that no entry is overlooked
                places = torch.arange(width, device=goal.low.device).expand(questions, -1)
                groups.append(
                    Starts(goal.low.new_zeros(questions, width, self.space.size), places, [role] * width)
                )
        if self.space.exhaustive:
            return Sample.joined(*leaders)
        if effort.particles:
            groups += self._diffused(goal, Sample.joined(*leaders), known[-1], effort, count)
        found = self._refined(at, goal, groups, Sample.joined(*leaders), effort)
        if isinstance(local, LatticeSearch):
            for _ in range(effort.generations):
                self.engine.check()
                groups = exchanges(goal, found, local)
                if not local.is_additive:
                    groups += local.kicked(goal, found, self.engine.random)
                found = self._refined(at, goal, groups, found, effort)
        # In a plane the cloud is dense, and a linear loss has no plateaus.
        for _ in range(effort.generations * (self.space.size > 2 and not at.losses.linear_in_scenario)):
            found = self._refined(at, goal, other_basins(at, goal, found, self.local, count), found, effort)
        return found

    def _refined(self, at: AtPlan, goal: Goal, groups: list[Starts], found: Sample, effort: Effort) -> Sample:
        self.engine.check()
        starts = Starts.joined(*groups)
        ends = self.local.run(goal, starts)
        optima = at.sample(goal.batch, ends.z)
        found = Sample.joined(found, at.sample(goal.batch, torch.cat([starts.z, *ends.passed], 1)), optima)
        found = at_borders_of_nan(at, goal, found, self.engine)
        if not effort.particles:
            return found
        # With a constant q every start settles at once in its role, which says nothing of the other roles.
        roles, varies = self.space.tensor(np.array(starts.roles)), goal.duals[:, 1:].any(1, keepdim=True)
        settled = {
            role: optima._replace(inside=optima.inside & ends.settled & (varies | (roles == role)))
            for role in goal.distinct_roles
        }
        return finished(at, goal, found, settled, self.local, self.engine, self.polyhedral)

    def _diffused(
        self, goal: Goal, leaders: Sample, remembered: Sample, effort: Effort, count: int
    ) -> list[Starts]:
        """One swarm, with a block of particles for each question. Gives its best for each role and entry."""
        engine, space, batch = self.engine, self.space, goal.batch
        (questions, width), random = batch.entries.shape, engine.random
        usual = max(
            effort.particles // (8 if space.size <= 2 else 1), effort.particles_an_entry * questions * width
        )
        each = max(engine.swarm_size(usual, space.size) // questions, 4 * len(goal.roles) * width)
        roles, places = np.resize(goal.roles, each), np.arange(each) // len(goal.roles) % width
        low, high = goal.low[:, None], goal.high[:, None]
        z = space.tensor(space.draw(questions * each, random)[random.permutation(questions * each)])
        z, kinds = z.reshape(questions, each, -1), space.tensor(random.random((questions, each, 1)))
        # The worst case is often in a corner, and few random points in many dimensions are near one.
        z = torch.where(kinds < 0.2, torch.where(space.tensor(random.random(z.shape) < 0.5), low, high), z)
        for sample, share in ((leaders, kinds > 0.75), (remembered, kinds > 0.875)):
            picks = space.tensor(random.integers(sample.z.shape[1], size=each))
            z = torch.where(share, sample.z[:, picks], z)
        z = z.clamp(low, high)
        reach = (
            0.3 * (1 + z.abs().amax(2)) * torch.where(kinds > 0.75, 100 ** (8 * kinds % 1 - 1), 1.0)[..., 0]
        )
        temperature = (
            space.tensor(10 ** random.uniform(-4, -1, (questions, each))) * engine.temperature / space.size
        )

        box_low, box_high = space.tensor(space.low), space.tensor(space.high)
        stretch = ((high - low) / (box_high - box_low)).clamp_min(1e-12)
        origin, own = low - stretch * box_low, space.tensor(places)
        table = (
            ((z - origin) / stretch).clamp(box_low, box_high),
            temperature / stretch.mean(2),
            reach / stretch.mean(2),
            origin,
            stretch,
            space.raw_duals(goal.duals)[:, None],
            *(part[:, own] for part in (batch.entries, batch.levels, batch.scales)),
            space.tensor(MIXES[roles])[None],
        )
        columns = [
            part.expand(questions, each, *part.shape[2:]).flatten(0, 1).movedim(0, -1) for part in table
        ]
        ends = self.swarm.run(batch.plan, *columns).T.reshape(questions, each, -1).to(z.dtype)
        z, merits = (origin + stretch * ends[..., :-1]).clamp(low, high), ends[..., -1]

        groups = []
        for role in goal.distinct_roles:
            scores = torch.where(space.tensor(roles == role), merits, torch.inf)
            best = distinct_in_groups(z, scores, count, self.local.apart)
            if role and width > 1:
                of_entry = own == torch.arange(width, device=own.device)[:, None]
                best = torch.cat([best, torch.where(of_entry, scores[:, None], torch.inf).argmin(2)], 1)
            groups.append(Starts(_rows(z, best), own[best], [role] * best.shape[1]))
        return groups


def _rows(z: Tensor, index: Tensor) -> Tensor:
    return z.take_along_dim(index[..., None], 1)

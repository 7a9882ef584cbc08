"""The pricing problems as the swarm sees them. Every particle has its own question, entry and role."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.moments.subproblem.functions import SetFunctions
from torchrcc.ambiguity.undefined import as_finite
from torchrcc.diffusion.engine import Engine
from torchrcc.diffusion.landscape import Landscape
from torchrcc.diffusion.schedules import cooling
from torchrcc.diffusion.swarm import Diffuser, Swarm

SCENARIO_JOB = "scenario"
_STAGES = 3
_STEPS_PER_STAGE = 4
_QUENCH_STEPS = 8  # Newton's method does the rest


class ScenarioLandscape(Landscape):
    """A particle moves in the support's box, and stands for z = origin + stretch · position.

    Its rows are two mixes of q and the loss's shortfall, and then the support's.
    """

    translated = True

    def __init__(self, losses: Losses, functions: SetFunctions, engine: Engine) -> None:
        self.losses, self.functions = losses, functions
        rows = 1 + functions.side_count - functions.custom_count
        equality = torch.zeros(rows, dtype=torch.bool, device=engine.device)
        super().__init__(engine.tensor(functions.host.lower), engine.tensor(functions.host.upper), equality)

    def outputs(self, points: Tensor, *data: Tensor) -> Sequence[Tensor]:
        plan, origin, stretch, duals, entries, levels, scales, mixes = data
        functions, z = self.functions, (origin + stretch * points).T
        lifted, sides = functions.lifted(z).T, functions.sides(z).T
        q = (duals * self._features(lifted, sides)).sum(0)
        every = self.losses.function.mapped(plan[:, None].expand(-1, len(z)), functions.scenarios(z))
        loss = every.gather(0, entries[None])[0]
        shortfall = -as_finite((loss - levels) / scales)
        return [_mixed(mixes, q, shortfall), sides[functions.custom_count :]]

    def linearise(self, points: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        plan, origin, stretch, duals, entries, levels, scales, mixes = data
        functions, z = self.functions, (origin + stretch * points).T
        first, second, customs = functions.first, functions.second, functions.custom_count
        lifted, sides = functions.lifted(z).T, functions.sides(z).T
        polynomial, custom = duals.tensor_split([len(first)])
        halves = polynomial * lifted[second]
        q = (halves * lifted[first]).sum(0)
        pulls = (
            torch.zeros_like(lifted)
            .index_add(0, first, halves)
            .index_add(0, second, polynomial * lifted[first])
        )
        q_slope = pulls[1:] if functions.host.plain else functions.slope.T.to(z.dtype) @ pulls
        loss, slope = self.losses.own(plan, functions.scenarios(z), entries)
        shortfall = -as_finite((loss - levels) / scales)
        shortfall_slope = functions.in_z(slope, [len(z)]).T * (loss.isfinite() / -scales)
        if not functions.side_count:
            return _mixed(mixes, q, shortfall), _mixed(mixes[:, :, None], q_slope, shortfall_slope) * stretch
        side_slopes = functions.side_jacobian(z).permute(1, 2, 0)
        q = q + (custom * sides[:customs]).sum(0)
        q_slope = q_slope + (custom[:, None] * side_slopes[:customs]).sum(0)
        jacobian = torch.cat([_mixed(mixes[:, :, None], q_slope, shortfall_slope), side_slopes[customs:]])
        return torch.cat([_mixed(mixes, q, shortfall), sides[customs:]]), jacobian * stretch

    def _features(self, lifted: Tensor, sides: Tensor) -> Tensor:
        products = lifted[self.functions.first] * lifted[self.functions.second]
        return torch.cat([products, sides[: self.functions.custom_count]])


def _mixed(mixes: Tensor, q: Tensor, shortfall: Tensor) -> Tensor:
    return mixes[:, 0] * q + mixes[:, 1] * shortfall


class ScenarioSwarm:
    """The diffusion of M_k. The ranks share it as a job."""

    def __init__(self, losses: Losses, functions: SetFunctions, engine: Engine) -> None:
        self.losses, self.functions, self.engine = losses, functions, engine
        self.diffuser = Diffuser(engine, ScenarioLandscape(losses, functions, engine), "scenario")
        rows = 3 + functions.side_count
        self.cost = rows * functions.size + len(functions.first) + losses.count
        engine.jobs[SCENARIO_JOB] = self.own_share

    def run(self, plan: Tensor, *columns: Tensor) -> Tensor:
        """`columns` are each particle's position, temperature and reach, and then its data.

        Gives the final positions, and a last row of merits.
        """
        return torch.cat(
            [self.engine.tensor(part) for part in self.engine.share(SCENARIO_JOB, plan, *columns)], 1
        )

    def own_share(self, plan: Tensor, *columns: Tensor) -> Tensor:
        engine, team = self.engine, self.engine.team
        mine = (engine.tensor(part.tensor_split(team.size, -1)[team.rank]) for part in columns)
        position, temperature, reach, *own = mine
        swarm, data = Swarm.born_at(position, reach), ([engine.tensor(plan)], own)
        for fraction in cooling(engine.schedule, _STAGES, _STEPS_PER_STAGE)[:-1]:
            swarm = self.diffuser.run(swarm, fraction * temperature, _STEPS_PER_STAGE, self.cost, *data)
        swarm = self.diffuser.run(swarm, 0 * temperature, _QUENCH_STEPS, self.cost, *data)
        merit = (swarm.value + 10 * swarm.violation).nan_to_num(torch.inf, torch.inf)
        return torch.cat([swarm.position, merit[None]])

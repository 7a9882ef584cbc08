"""The parts of M_k, built once for a run and shared by all its constraints."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.subproblem.body import has_conic_body
from torchrcc.ambiguity.moments.subproblem.goal import Goal, Role
from torchrcc.ambiguity.moments.subproblem.landscape import ScenarioSwarm
from torchrcc.ambiguity.moments.subproblem.lattice import LatticeSearch
from torchrcc.ambiguity.moments.subproblem.local_search import LocalSearch, Starts
from torchrcc.ambiguity.moments.subproblem.member import MemberSearch
from torchrcc.ambiguity.moments.subproblem.moving_atoms import Kind, MovingAtoms
from torchrcc.ambiguity.moments.subproblem.newton import Newton
from torchrcc.ambiguity.moments.subproblem.polyhedral import LinearAtoms, Polyhedron
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Question, WorstCase
from torchrcc.ambiguity.moments.subproblem.search import Search
from torchrcc.ambiguity.moments.subproblem.space import ScenarioSpace


class Subproblem:
    """It keeps nothing from one plan to the next. Raises an InputError if no member is found."""

    def __init__(self, swarm: ScenarioSwarm, any_plan: Tensor) -> None:
        self.engine, self.losses, self.functions = swarm.engine, swarm.losses, swarm.functions
        self.space = ScenarioSpace(self.functions, self.engine.seed)
        newton = Newton(self.losses, self.space)
        local = (LatticeSearch if self.functions.strides.any() else LocalSearch)(newton, self.engine.check)
        self.search = Search(swarm, local, self.engine)
        self.member = MemberSearch(self.at(any_plan), self.search).find()
        kinds: tuple[bool, ...] = (True, False) if has_conic_body(self.space) else (False,)
        if not self.functions.movable.any():  # the linear programme is then exact
            kinds = ()
        self._solvers = {conic: MovingAtoms(newton, self.engine.check, conic) for conic in kinds}

    def improved(
        self,
        at: AtPlan,
        kind: Kind,
        questions: Sequence[Question],
        starts: Sequence[WorstCase],
        near: bool = False,
    ) -> list[WorstCase | None]:
        """A local optimum of (2.3) near each start, if one is reached. Values are left at 0.

        The body is sought as a moment matrix where the set allows, and as atoms where that leads to none.
        """
        if self.search.polyhedral and not self.functions.system.pairs.numel() and not self.space.on_edge:
            polyhedron = Polyhedron(self.space, self.engine.check)
            pairs = zip(questions, starts, strict=True)
            return [LinearAtoms(at, question, polyhedron).best(kind, start) for question, start in pairs]
        ends: list[WorstCase | None] = [None] * len(starts)
        for conic, solver in self._solvers.items():
            rows = [
                row for row, end in enumerate(ends) if end is None and not (conic and starts[row].tail.all())
            ]
            if rows and not self.space.on_edge:
                asked = [questions[row] for row in rows]
                task, state = solver.begin(at, kind, asked, [starts[row] for row in rows], near)
                for row, end in zip(
                    rows, solver.worst_cases(at, asked, task, solver.run(task, state)), strict=True
                ):
                    ends[row] = end
        return ends

    def peaks(self, at: AtPlan, z: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The local maximum on the support that each row of `z` leads its entry to, and the loss there."""
        if not len(z):
            return z, np.zeros(0)
        space, batch = (
            self.space,
            at.batch([at.question([entry], at.statistics[0, entry], 0.0) for entry in entries]),
        )
        everywhere = -np.eye(1, len(space.lower)).repeat(len(z), 0)
        goal = Goal.on_support(space, batch, everywhere, (Role.GREATEST_LOSS,))
        starts = Starts(space.tensor(z)[:, None], 0 * batch.entries, [Role.GREATEST_LOSS])
        both = at.sample(batch, torch.cat([starts.z, self.search.local.run(goal, starts).z], 1))
        best = both.take(goal.scores(both, Role.GREATEST_LOSS).argmin(1, keepdim=True))
        return best.z[:, 0].cpu().numpy(), (batch.levels + best.excess * batch.scales)[:, 0].cpu().numpy()

    def at(self, plan: Tensor) -> AtPlan:
        return AtPlan(self.losses, self.space, plan)

    def scenarios(self, z: np.ndarray) -> Tensor:
        """In the user's units, one a row, on the host."""
        return self.functions.scenarios(self.space.tensor(z)).T.contiguous().cpu()

    def standardised(self, scenarios: np.ndarray) -> np.ndarray:
        """The inverse of `scenarios`."""
        host = self.functions.host
        z = (scenarios - host.origin.numpy().T) / host.unit.numpy().T
        return z.clip(self.space.low, self.space.high) if z.shape[1] else np.zeros((len(z), 1))

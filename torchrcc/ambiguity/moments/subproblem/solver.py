"""The parts of M_k, built once for a run and shared by all its constraints."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.subproblem.body import has_conic_body
from torchrcc.ambiguity.moments.subproblem.failure import Failure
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
    """The searches and solvers of M_k, and one member of the moment set. It keeps nothing about any plan.

    Building it raises an InputError if no member is found.
    """

    def __init__(self, swarm: ScenarioSwarm, any_plan: Tensor) -> None:
        self.engine, self.losses, self.functions = swarm.engine, swarm.losses, swarm.functions
        self.space = ScenarioSpace(self.functions, self.engine.seed)
        newton = Newton(self.losses, self.space)
        kind = LatticeSearch if self.functions.has_steps else LocalSearch
        self.search = Search(swarm, kind(newton, self.engine.check), self.engine)
        self.member = MemberSearch(self.at(any_plan), self.search).find()
        self._can_move = bool(self.functions.movable.any())
        self._body_as_atoms = MovingAtoms(newton, self.engine.check, conic=False)
        self._body_as_matrix = (
            MovingAtoms(newton, self.engine.check, conic=True) if has_conic_body(self.space) else None
        )

    def improved(
        self,
        at: AtPlan,
        kind: Kind,
        questions: Sequence[Question],
        starts: Sequence[WorstCase],
        near: bool = False,
    ) -> list[WorstCase | Failure]:
        """For each start, a local optimum of (2.3) near it, or the reason why none was reached.

        A worst case's `value` is left at 0. `near` says that the atoms are nearly where they will end.
        """
        if self.space.on_edge:
            return [Failure.DEGENERATE_SET] * len(starts)
        if self.search.polyhedral and not self.functions.system.pairs.numel():
            polyhedron = Polyhedron(self.space, self.engine.check)
            pairs = zip(questions, starts, strict=True)
            return [LinearAtoms(at, question, polyhedron).best(kind, start) for question, start in pairs]
        if not self._can_move:
            return [Failure.NOTHING_MOVES] * len(starts)

        def solved(solver: MovingAtoms, rows: list[int]) -> dict[int, WorstCase | Failure]:
            asked, begun = [questions[row] for row in rows], [starts[row] for row in rows]
            return dict(zip(rows, solver.solve(at, kind, asked, begun, near), strict=True))

        # Where the set allows, the body is first sought as a moment matrix, which needs no good start. That
        # matrix may have no atoms in the support, and steps that stall with it may converge without it.
        every_row = range(len(starts))
        ends: dict[int, WorstCase | Failure] = {}
        if self._body_as_matrix is not None:
            ends = solved(self._body_as_matrix, [row for row in every_row if not starts[row].tail.all()])
        left = [row for row in every_row if row not in ends or isinstance(ends[row], Failure)]
        ends |= solved(self._body_as_atoms, left)
        return [ends[row] for row in every_row]

    def peaks(self, at: AtPlan, z: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The local maximum on the support that each row of `z` leads its entry to, and the loss there."""
        if not len(z):
            return z, np.zeros(0)
        space = self.space
        batch = at.batch([at.question([entry], at.statistics[0, entry], 0.0) for entry in entries])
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

"""The parts of the solver for one problem. Each is built when it is first needed."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch

from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.moments.auditor import PROOF_ROOM, SEARCH_ROOM, Auditor
from torchrcc.ambiguity.moments.proof.attempts import Prover
from torchrcc.ambiguity.moments.subproblem.functions import SetFunctions
from torchrcc.ambiguity.moments.subproblem.landscape import ScenarioSwarm
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.ambiguity.samples.auditor import BallAuditor
from torchrcc.ambiguity.samples.ball import Table
from torchrcc.ambiguity.samples.held_out import RowsAuditor, RowsProver
from torchrcc.ambiguity.samples.prover import BallProver
from torchrcc.ambiguity.samples.swarm import MoveSwarm
from torchrcc.diffusion.engine import Engine
from torchrcc.formulation.traced import TracedProblem
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.landscape import PlanSwarm
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.plan_space import PlanSpace


class Parts:
    """The swarms depend on the problem alone, and every rank builds them. Only rank 0 has an auditor."""

    def __init__(self, problem: TracedProblem, options: Options, hooks: Hooks, engine: Engine) -> None:
        self.problem, self.options, self.hooks, self.engine = problem, options, hooks, engine
        self.space = PlanSpace(problem, engine.solving and bool(engine.compile))
        self._any_plan = self.space.plan(self.space.probes[0])
        graphs = {
            name: graph
            for name, graph in problem.losses.items()
            if name != OBJECTIVE or problem.uncertain_objective
        }
        losses = self.scenario_swarm = self.move_swarm = None
        example, samples = (self._any_plan, problem.moments.centre), problem.samples
        if samples is not None and graphs:
            losses = Losses(graphs, example, engine.fallback)
            # Only a solve holds rows out.
            rows = samples.rows if engine.solving else np.vstack([samples.rows, samples.held_out])
            self.move_swarm = MoveSwarm(Table(problem, rows, losses, engine))
        elif samples is None and (graphs or problem.moments.layout.size):
            # With nothing at risk, an empty moment set is still a mistake worth naming.
            losses = Losses(graphs or problem.losses, example, engine.fallback)
            functions = SetFunctions(problem.moments, engine.device, engine.fallback)
            self.scenario_swarm = ScenarioSwarm(losses, functions, engine)
        self.plan_swarm = PlanSwarm(self.space, losses if graphs else None, engine)

    @cached_property
    def auditor(self) -> Auditor:
        if self.move_swarm is not None and (samples := self.problem.samples) is not None:
            if samples.radius is None and not self.engine.solving:
                return RowsAuditor(self.problem, self.move_swarm.table)
            return BallAuditor(self.problem, self.move_swarm, samples.radius or 0.0)
        with self.engine.finishing(torch.inf):
            subproblem = Subproblem(self.scenario_swarm, self._any_plan) if self.scenario_swarm else None
        # A proof that is only tried makes do with the search's room, so the plan is the same as without it.
        return Auditor(self.problem, subproblem, PROOF_ROOM if self.options.proof_required else SEARCH_ROOM)

    def prover(self) -> Prover:
        """A new one, for the auditor's kind of set."""
        kind = {RowsAuditor: RowsProver, BallAuditor: BallProver}.get(type(self.auditor), Prover)
        return kind(self.auditor, self.options)

"""The parts of the solver for one problem. Each is built when it is first needed."""

from __future__ import annotations

from functools import cached_property

import torch

from torchrcc.diffusion.engine import Engine
from torchrcc.model.problem import OBJECTIVE
from torchrcc.model.traced import TracedProblem
from torchrcc.planning.auditor import PROOF_ROOM, SEARCH_ROOM, Auditor
from torchrcc.planning.landscape import PlanSwarm
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.plan_space import PlanSpace
from torchrcc.worst_case.adversary import Adversary
from torchrcc.worst_case.functions import Losses, SetFunctions
from torchrcc.worst_case.landscape import ScenarioSwarm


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
        losses = self.scenario_swarm = None
        if graphs or problem.moments.layout.size:
            # With nothing at risk, an empty moment set is still a mistake worth naming.
            example = self._any_plan, problem.moments.centre
            losses = Losses(graphs or problem.losses, example, engine.fallback)
            functions = SetFunctions(problem.moments, engine.device, engine.fallback)
            self.scenario_swarm = ScenarioSwarm(losses, functions, engine)
        self.plan_swarm = PlanSwarm(self.space, losses if graphs else None, engine)

    @cached_property
    def auditor(self) -> Auditor:
        with self.engine.finishing(torch.inf):
            adversary = Adversary(self.scenario_swarm, self._any_plan) if self.scenario_swarm else None
        # A proof that is only tried makes do with the search's room, so the plan is the same as without it.
        return Auditor(self.problem, adversary, PROOF_ROOM if self.options.proof_required else SEARCH_ROOM)

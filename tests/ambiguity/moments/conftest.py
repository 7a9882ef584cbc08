"""A subproblem for one event, built from its own parts."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.moments.conditions import moment_system
from torchrcc.ambiguity.moments.subproblem.functions import SetFunctions
from torchrcc.ambiguity.moments.subproblem.landscape import ScenarioSwarm
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, WorstCase
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.diffusion.engine import Engine
from torchrcc.graph.tracing import trace


@dataclass
class Posed:
    """A subproblem at its one plan. Its helpers take scenarios in the user's units."""

    subproblem: Subproblem
    at: AtPlan

    def question(self, mass=0.1):
        """Whether the loss is above 0, with excesses in the loss's own units."""
        return self.at.question([0], 0.0, mass)._replace(scales=np.ones(1))

    def z(self, *scenarios):
        return self.subproblem.standardised(np.array(scenarios, dtype=float).reshape(len(scenarios), -1))

    def points(self, *scenarios):
        return self.at.points([self.question()], [self.z(*scenarios)])[0]

    def start(self, body, tail, value=0.1):
        """A start for Newton's method, with a mass of 0.1 spread over the scenarios of the `tail`."""
        weights = np.r_[np.full(len(body), 0.9 / len(body)), np.full(len(tail), 0.1 / len(tail))]
        in_tail = np.arange(len(weights)) >= len(body)
        return WorstCase(self.points(*body, *tail), weights, in_tail, value, 0 * self.subproblem.member.dual)

    def bounds(self, kind, *seeds, mass=0.1):
        """Bounds whose pool has only the member's atoms and the `seeds`."""
        question, member = self.question(mass), self.subproblem.member
        (atoms,) = self.at.points([question], [member.atoms.z])
        return kind(self.subproblem.space, question, member._replace(atoms=atoms), self.points(*seeds))


@pytest.fixture
def pose():
    """Gives a function of a loss, which maps the vector of parameters to a number, and of a moment set."""

    def build(loss, uncertainty):
        engine, system = Engine(torch.device("cpu")), moment_system(uncertainty)
        plan = torch.zeros(1, dtype=torch.float64)
        example = plan, system.centre
        graph = trace(lambda x, w: [x + loss(w)], *example)
        losses = Losses({"event": graph}, example, engine.fallback)
        functions = SetFunctions(system, engine.device, engine.fallback)
        subproblem = Subproblem(ScenarioSwarm(losses, functions, engine), plan)
        return Posed(subproblem, subproblem.at(plan))

    with torch.no_grad():
        yield build

"""Small landscapes, and the two searches of the pooling example."""

import numpy as np
import torch

from torchrcc.diffusion.engine import Diffuser, Engine, Swarm
from torchrcc.diffusion.landscape import Landscape, LinearRows
from torchrcc.model.traced import trace_problem
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.planner import Planner
from torchrcc.problems.pooling import Pooling

CPU = torch.device("cpu")


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


class Formulas(Landscape):
    """On the box [−edge, edge]. Each formula takes the points, and any data, and gives one row."""

    def __init__(self, size, objective, equalities=(), inequalities=(), linear=None, edge=10.0):
        self.formulas = [objective, *equalities, *inequalities]
        kinds = torch.tensor([True] * len(equalities) + [False] * len(inequalities), dtype=torch.bool)
        corner = doubles(edge).expand(size)
        super().__init__(-corner, corner, kinds, linear and LinearRows(*linear))

    def outputs(self, points, *data):
        return [formula(points, *data)[None] for formula in self.formulas]


def sphere(x):
    return (x**2).sum(0) - 1


def diffuser_of(landscape, **settings):
    return Diffuser(Engine(CPU, **{"compile": False} | settings), landscape, "test")


def run(diffuser, swarm, temperature, steps, **data):
    return diffuser.run(swarm, torch.full_like(swarm.reach, temperature), steps, 10, **data)


def swarm_at(point, count, reach=1.0):
    return Swarm.born_at(doubles(*point)[:, None].repeat(1, count), reach)


class _Captured(Exception):
    pass


def pooling_stages(monkeypatch):
    """The arguments of a stage of each search, as the solver passes them once a cut has several atoms."""
    stages, original = {}, Diffuser.run

    def spy(diffuser, swarm, temperature, steps, cost, shared=(), own=()):
        if diffuser.name not in stages and steps and (diffuser.name != "plan" or shared[1].shape[1] > 1):
            stages[diffuser.name] = (swarm, temperature, cost, shared, own)
        if len(stages) == 2:
            raise _Captured
        return original(diffuser, swarm, temperature, steps, cost, shared, own)

    planner = Planner(trace_problem(Pooling()), Options(), Hooks(), Engine(CPU, particles=64, compile=False))
    monkeypatch.setattr(Diffuser, "run", spy)
    try:
        with torch.no_grad(), np.errstate(all="ignore"):
            planner.solve()
    except _Captured:
        return planner, stages
    raise AssertionError("the solve ended before both searches had run")

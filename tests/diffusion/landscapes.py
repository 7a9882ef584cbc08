"""Small landscapes."""

import torch

from torchrcc.diffusion.engine import Engine
from torchrcc.diffusion.landscape import Landscape, LinearRows
from torchrcc.diffusion.swarm import Diffuser, Swarm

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

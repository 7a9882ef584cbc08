"""The parts of a run, for the tests of one of them."""

import numpy as np
import torch

from torchrcc.diffusion.engine import Engine
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.master import Master
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.run import Run


def run_of(problem, **options):
    engine = Engine(torch.device("cpu"), particles=64, compile=False, solving=True)
    return Run.of(trace_problem(problem), Options(**options), Hooks(), engine)


def master_of(run, cuts=()):
    return Master(run.space, run.losses, run.engine, tuple(cuts), np.zeros((0, run.space.size)))


def point_of(run, *plan):
    return run.space.point(torch.tensor(plan, dtype=torch.float64))

"""Ask an oracle about a plan, with no master problem."""

import torch

from torchrcc.ambiguity.cuts import values_of
from torchrcc.ambiguity.messages import Proposal, Query, Stage


def plan_of(*values):
    return torch.tensor(values, dtype=torch.float64)


def query(plan, knowledge, allocation=None, stage=Stage.START, binding=()):
    return Query(Proposal(plan, 0.0, 0.0, binding), knowledge, allocation, 1e-6, stage)


def highest(oracle, cuts, plan):
    return values_of(cuts, oracle.losses, plan).max()

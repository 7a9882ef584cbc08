"""Results made by hand, so that a page or a backtest can be tested without a solve."""

import torch

from torchrcc import Result, Risk, Status


def tensor(numbers):
    return torch.as_tensor(numbers, dtype=torch.float64)


def risk_of(atoms=None, proved=False):
    """Two scenarios, of which the second fails."""
    atoms = {name: tensor(values) for name, values in (atoms or {}).items()}
    return Risk(0.04, 0.05, proved, atoms, tensor([0.96, 0.04]), torch.tensor([False, True]), delta=0.05)


def result_of(x, objective, risks, status=Status.SOLVED, **fields):
    x = {name: tensor(value) for name, value in x.items()}
    return Result(status, x, objective, risks, maximize=True, **fields)

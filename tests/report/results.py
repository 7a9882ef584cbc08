"""Results made by hand, so that a page or a backtest can be tested without a solve."""

import torch

from torchrcc import Result, Risk, Status
from torchrcc.formulation.traced import trace_problem
from torchrcc.report.backtest import backtest
from torchrcc.report.page import report_page
from torchrcc.report.past import read_past
from torchrcc.running.filing import explained


def tensor(numbers):
    return torch.as_tensor(numbers, dtype=torch.float64)


def risk_of(atoms=None, proved=False):
    """Two scenarios, of which the second fails."""
    atoms = {name: tensor(values) for name, values in (atoms or {}).items()}
    return Risk(0.04, 0.05, proved, atoms, tensor([0.96, 0.04]), torch.tensor([False, True]), delta=0.05)


def result_of(x, objective, risks, status=Status.SOLVED, **fields):
    x = {name: tensor(value) for name, value in x.items()}
    return Result(status, x, objective, risks, maximize=True, **fields)


def backtest_of(problem, result, history=None):
    traced = trace_problem(problem)
    past = read_past(problem, traced, history)
    return past and backtest(traced, explained(problem, traced, result, None), past)


def page_of(problem, result, history=None):
    """Unlike `write_report`, it takes a result that has only some of the problem's risks."""
    traced = trace_problem(problem)
    shown = explained(problem, traced, result, result.filing)
    return report_page(problem, traced, shown, backtest_of(problem, result, history)).decode()

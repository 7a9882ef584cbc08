"""M_k alone: the worst scenario that can carry δ, against closed forms and a linear programme on a grid."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from pytest import approx

from tests.reference.cases import power
from tests.reference.models import Formula, cantelli, single
from torchrcc import Outcome, Variable
from torchrcc.ambiguity.moments.paper.single_atom import worst_single_atom
from torchrcc.diffusion.engine import Engine
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.run import Run


def worst_losses(loss, uncertainty, delta, plans):
    """For each plan, the loss of the worst single atom (−∞ if there is none)."""
    variables = {"a": Variable(-5, 5, shape=np.shape(plans[0]))}
    problem = Formula(lambda x, w: Outcome(loss(x["a"], w["w"])), variables, uncertainty, delta=delta)
    traced = trace_problem(problem)

    def worst(auditor, plan):
        subproblem = auditor.subproblem
        (finding,) = auditor.audit(plan, {"objective": np.zeros((0, traced.support.layout.size))})[1]
        atom, settled = worst_single_atom(subproblem, subproblem.at(plan), finding.tracked)
        assert settled
        return max((loss(plan, w).item() for w in subproblem.scenarios(atom.z)), default=-math.inf)

    packed = [traced.variables.pack({"a": plan}) for plan in plans]
    auditor = Run.of(traced, Options(presolve=False), Hooks(), Engine(torch.device("cpu"))).oracle.auditor
    with torch.no_grad():
        return [worst(auditor, plan) for plan in packed]


def test_with_a_covariance_the_scenarios_fill_an_ellipsoid():
    random = np.random.default_rng(0)
    root, mean, plans = random.uniform(-1, 1, (3, 3)), random.uniform(-1, 1, 3), random.uniform(-2, 2, (4, 3))
    covariance = root @ root.T + 0.1 * np.eye(3)
    uncertainty = single(-30, 30, mean, shape=(3,), covariance=covariance)
    expected = [plan @ mean + cantelli(0.1) * math.sqrt(plan @ covariance @ plan) for plan in plans]
    assert worst_losses(torch.dot, uncertainty, 0.1, plans) == approx(expected, rel=1e-4)


def test_a_third_moment_on_a_support_with_a_hole():
    grid = np.r_[np.linspace(0, 0.5, 201), np.linspace(1.5, 20, 1851)]

    def capacity(atom):
        moments = np.vander(np.r_[atom, grid], 4, increasing=True).T
        return scipy.optimize.linprog(-np.eye(1, 1 + len(grid))[0], A_eq=moments, b_eq=[1, 1, 2, 6]).x[0]

    uncertainty = single(
        0, 20, 1, moments=[power(2, 2), power(3, 6)], support=lambda w: 0.25 - (w["w"] - 1) ** 2
    )
    expected = scipy.optimize.brentq(lambda atom: capacity(atom) - 0.05, 3, 8, xtol=1e-5)
    assert worst_losses(torch.mul, uncertainty, 0.05, [1.0]) == approx([expected], rel=1e-4)


@pytest.mark.filterwarnings("ignore:delta is 0.6")
def test_there_may_be_no_such_scenario():
    """The variance is so near its largest that neither end, nor the mean, can carry 0.6."""
    assert worst_losses(torch.mul, single(-1, 1, 0, 0.9), 0.6, [1.0]) == [-math.inf]

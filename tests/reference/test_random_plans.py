"""A few of the problems of `benchmarks/random_plans.py`, and supports with kinks."""

import numpy as np
import pytest
import torch
from pytest import approx

import torchrcc
from benchmarks.peers.planted_plans import best_objective
from tests.reference.cases import TOLERANCE
from tests.reference.checks import check_risk
from tests.reference.models import Formula, single
from tests.reference.random_plans import judged, plan_case
from tests.reference.referee import budget_risk
from tests.reference.solving import solved
from torchrcc import Outcome, Variable

WEIGHTS = torch.linspace(1, 3, 6, dtype=torch.float64)


def budget(*moments):
    return single(-np.ones(6), np.ones(6), *moments, support=lambda w: w["w"].abs().sum() - 2)


@pytest.mark.parametrize("index", [27, 38])
def test_a_random_plan_is_safe_and_one_that_is_a_little_cheaper_is_not(index):
    case = plan_case(index)
    result = torchrcc.solve(case.problem, seed=index, prove=False)
    assert judged(case, result) == "programme"
    assert max(case.risk({"x": 0.99 * result.x["x"]}, name) for name in result.risks) > case.problem.delta


@pytest.mark.parametrize("presolve", [True, False])
def test_copies_of_one_cut_do_not_hide_the_others_from_the_swarm(presolve):
    """The optimum lies on a cut that is slack at the first plans, and the cost has other local minima."""
    case = plan_case(16)
    assert torchrcc.solve(case.problem, presolve=presolve, prove=False).objective <= best_objective(case)


def test_means_on_a_budget_give_markovs_bound():
    """The sum is at least −5.6, which is its two largest weights, and has a mean of 0."""
    known, value = budget(np.zeros(6)), 5.6 / (5.6 + 5)

    def event(w):
        return WEIGHTS @ w["w"] - 5

    risk = torchrcc.worst_case_probability(event, known, prove=False)
    assert (risk.lower, risk.upper, budget_risk(known, event, 2)) == approx((value,) * 3, abs=TOLERANCE)
    check_risk(risk, known, event)


def test_a_failure_in_the_very_corner_of_a_budget_is_found():
    risk = torchrcc.worst_case_probability(lambda w: WEIGHTS @ w["w"] - 5.599999, budget(0), prove=False)
    assert risk.upper == approx(0.5, abs=TOLERANCE)


def test_a_cvar_on_a_budget():
    """Up to half of the mass can lie at the largest sum, 5.6."""
    problem = Formula(
        lambda x, w: Outcome(x["x"] + WEIGHTS @ w["w"]),
        {"x": Variable(1, 2)},
        budget(0),
        measure="cvar",
        delta=0.4,
    )
    solved(problem, 1 + 5.6, prove=False)

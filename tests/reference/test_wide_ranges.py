"""Bounds that stand for "no limit", against closed forms."""

import pytest
import torch
from pytest import approx

from tests.reference.models import Formula, cantelli
from torchrcc import MomentSet, Outcome, Uncertain, Variable, audit, solve

DEMAND = MomentSet({"d": Uncertain(50, 150, mean=100, variance=25)})


def gives(problem, objective, **x):
    result = solve(problem, prove=False)
    assert result.status == "solved", result.notes
    assert result.objective == approx(objective, rel=1e-4)
    assert {name: float(result.x[name]) for name in x} == approx(x, rel=1e-3)


def test_the_newsvendor_with_no_limit_on_the_order():
    def profit(x, w):
        return Outcome(9 * torch.minimum(x["order"], w["d"]) - 4 * x["order"])

    problem = Formula(profit, {"order": Variable(0, 1e12)}, DEMAND, maximize=True)
    gives(problem, 5 * (100 - 5 * cantelli(0.05)))


def test_free_variables_of_unlike_sizes():
    def cost(x, w):
        return Outcome(1 + (x["big"] / 3e9 - 1) ** 2 + (x["small"] + 0.7) ** 2)

    free = Variable(-1e20, 1e20)
    gives(Formula(cost, {"big": free, "small": free}), 1, big=3e9, small=-0.7)


def test_a_better_optimum_far_away_is_found():
    def cost(x, w):
        return Outcome(torch.minimum((x["n"] - 5) ** 2 + 2, (x["n"] / 4e8 - 1) ** 2 + 1))

    gives(Formula(cost, {"n": Variable(0, 1e9)}), 1, n=4e8)


@pytest.mark.parametrize("integer", [False, True])
def test_a_chain_of_linear_limits_bounds_them(integer):
    def profit(x, w):
        a, b, c = x["a"], x["b"], x["c"]
        return Outcome(a + b + c, {"same": c - 2 * b}, {"less": b - a, "stock": 2 * a - 81})

    variables = {"a": Variable(0, 1e20, integer=integer), "b": Variable(0, 1e12), "c": Variable(-1e15, 1e15)}
    gives(Formula(profit, variables, maximize=True), 160 if integer else 162)


def test_a_wide_range_excuses_no_breach():
    def cost(x, w):
        return Outcome(x["a"], {"balance": x["a"] ** 2 - x["b"]})

    problem = Formula(cost, {"a": Variable(-1e20, 1e20), "b": Variable(0, 1e12)})
    assert audit(problem, {"a": 3, "b": -0.5}).breaches == approx({"balance": 9.5, "b": 0.5})
    assert audit(problem, {"a": 3, "b": 9}).status == "solved"

"""Further plans with closed forms: every kind of constraint and measure, and some hard ones."""

import math

import torch
from scipy.optimize import minimize_scalar

from tests.reference.cases import PlanCase as Case
from tests.reference.models import (
    Formula,
    basins,
    cantelli,
    single,
    stall,
    standard,
    terrain,
    threshold,
    tolerance,
)
from torchrcc import Moment, Outcome, Variable
from torchrcc.problems.newsvendor import Newsvendor
from torchrcc.problems.portfolio import Portfolio

LEVELS = {"t": Variable(0, 30, shape=(2,))}


def two_limits(delta):
    def outcome(x, w):
        excess = w["w"] - x["t"]
        return Outcome(x["t"].sum(), chance={"first": excess[0], "second": excess[1]})

    return Formula(outcome, LEVELS, single(-30, 30, 0, [1, 4]), delta=delta)


def joint_limits():
    return Formula(
        lambda x, w: Outcome(x["t"].sum(), chance={"both": w["w"] - x["t"]}),
        LEVELS,
        single(-30, 30, 0, [1, 9]),
        delta=0.1,
    )


def best_split():
    """With no covariance given, the two failures can be disjoint, so their risks add."""
    return minimize_scalar(
        lambda first: cantelli(first) + 3 * cantelli(0.1 - first), bounds=(1e-3, 0.099)
    ).fun


def capped_stake(measure):
    """An uncertain gain from a stake that a chance constraint caps at 10 / (2 + 3 · 0.5)."""
    return Formula(
        lambda x, w: Outcome(x["stake"] * w["w"][0], chance={"load": x["stake"] * w["w"][1] - 10}),
        {"stake": Variable(0, 10)},
        single([0, -2], [20, 6], [10, 2], [1, 0.25]),
        delta={"objective": 0.2, "load": 0.1},
        maximize=True,
        measure=measure,
    )


def robust_circle():
    """The largest x + y with x cos w + y sin w ≤ 1 for every w: the worst scenario moves with the plan."""
    return Formula(
        lambda x, w: Outcome(
            x["x"] + x["y"], chance={"in": x["x"] * w["w"].cos() + x["y"] * w["w"].sin() - 1}
        ),
        {"x": Variable(-2, 2), "y": Variable(-2, 2)},
        single(0, 2 * math.pi, 3, 1),
        delta=0,
        maximize=True,
    )


CONSTRAINTS = {
    "one δ for each": Case(lambda: two_limits(0.1), 3 * cantelli(0.1), "Cantelli"),
    "δ by name": Case(lambda: two_limits({"first": 0.02, "second": 0.2}), 7 + 2 * 2, "Cantelli"),
    "δ = 0 beside δ > 0": Case(lambda: two_limits({"first": 0, "second": 0.2}), 30 + 2 * 2, "Cantelli"),
    "joint, three alike": Case(
        lambda: threshold(standard(shape=(3,)), 0.15), cantelli(0.05), "disjoint tails"
    ),
    "joint, unlike": Case(joint_limits, best_split(), "disjoint tails"),
    "δ = 0": Case(robust_circle, math.sqrt(2), "the unit disc"),
    "δ = 1e-4": Case(lambda: threshold(standard(200), 1e-4, 200), cantelli(1e-4), "Cantelli"),
    "δ = 1e-4, two-sided": Case(lambda: tolerance(single(-50, 50, 1, 0.01), 1e-4), 10, "Chebyshev"),
    "δ = 1e-4, objective": Case(
        lambda: Newsvendor(variance=0.04, delta=1e-4), 500 - cantelli(1e-4), "Cantelli"
    ),
    "the range binds": Case(lambda: threshold(standard(3), 0.05), 3, "Cantelli's point is outside the range"),
    "value at risk and a constraint": Case(lambda: capped_stake("var"), 8 * 10 / 3.5, "Cantelli"),
}

MEASURES = {
    "expected profit": Case(lambda: Newsvendor(measure="expectation"), 500 - 5 * math.sqrt(5 * 4), "Scarf"),
    "CVaR of profit": Case(
        lambda: Newsvendor(measure="cvar"), 500 - 5 * math.sqrt(5 * 175), "Scarf, with the price divided by δ"
    ),
    "CVaR of a portfolio": Case(lambda: Portfolio(measure="cvar"), 0.0399972, "equal to its value at risk"),
    "CVaR and a constraint": Case(lambda: capped_stake("cvar"), 8 * 10 / 3.5, "Cantelli"),
    "expectation and a constraint": Case(lambda: capped_stake("expectation"), 10 * 10 / 3.5, "Cantelli"),
}

# By profit for each unit spent, the items rank as listed.
PRICES, COSTS, MEANS = [10, 9, 8, 6], [2, 3, 4, 5], [50, 60, 80, 40]


def robust_stall():
    """The budget buys the least demand of three items, for 420, and 6 of the last."""
    return stall(PRICES, COSTS, 450, single([30, 40, 60, 20], [70, 80, 100, 60], MEANS, 25), delta=0)


def deviation_stall():
    """Each worst demand is its mean, or 20 either side with probability 0.1 (Ben-Tal and Hochman, 1972).

    The budget buys the mean demand of three items, for 600, and 6 of the last.
    """
    means = torch.tensor(MEANS, dtype=torch.float64)
    deviations = Moment(lambda w: (w["w"] - means).abs(), 4)
    return stall(
        PRICES, COSTS, 630, single(means - 20, means + 20, means, moments=[deviations]), measure="expectation"
    )


def lowest_basin(slope, delta=0.05):
    c = torch.linspace(-3, 3, 60_001, dtype=torch.float64)
    two_sided = ((1 + c**2) / delta).sqrt()
    value_at_risk = torch.where(c.abs() <= delta * two_sided, two_sided, c.abs() + cantelli(delta))
    return (value_at_risk + terrain(c, slope)).min().item()


def two_sites():
    """Sharing a load between two sites costs extra. The noisier site is the better on average."""

    def outcome(x, w):
        share = x["share"]
        return Outcome(share * w["w"][0] + (1 - share) * w["w"][1] + 8 * share * (1 - share))

    return Formula(outcome, {"share": Variable(0, 1)}, single(-20, 30, [3, 6], [4, 0.25]), delta=0.1)


HARD = {
    "kinks, δ = 0": Case(
        robust_stall, 8 * 30 + 6 * 40 + 4 * 60 + 6, "a knapsack", {"order": [30, 40, 60, 6]}
    ),
    "kinks, expectation": Case(
        deviation_stall,
        8 * 50 + 6 * 60 + 4 * 80 + 6 - 2 * (10 + 9 + 8),
        "a knapsack",
        {"order": [50, 60, 80, 6]},
    ),
    "the two-atom basin wins": Case(lambda: basins(0.8), lowest_basin(0.8), "Selberg and Cantelli"),
    "the two-atom basin deceives": Case(lambda: basins(0.97), lowest_basin(0.97), "Selberg and Cantelli"),
    "the mean misleads": Case(two_sites, 6 + 3 * 0.5, "Cantelli at each end", {"share": 0}),
}

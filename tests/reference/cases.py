"""The reference cases: worst-case probabilities (A), plans (B) and the classical networks' optima."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch

from tests.reference import models
from tests.reference.models import single, standard
from torchrcc import Between, Moment, MomentSet, Problem, Uncertain
from torchrcc.problems.impact import impact_uncertainty, no_perforation
from torchrcc.problems.pooling import Pooling
from torchrcc.problems.portfolio import Portfolio

TOLERANCE = 1e-4  # absolute on a probability, relative on an objective


@dataclass(frozen=True)
class ProbabilityCase:
    uncertainty: MomentSet
    event: Callable
    value: float
    source: str
    containing_value: float | None = None  # on the larger set that may stand in for a ranged mean


@dataclass(frozen=True)
class PlanCase:
    build: Callable[[], Problem]
    objective: float
    source: str
    x: dict = field(default_factory=dict)  # entries of the optimal plan, to about two digits


def above(level):
    return lambda w: w["w"] - level


def power(exponent, value):
    return Moment(lambda w: w["w"] ** exponent, value)


# The event of A7 is to be nearer to one of these than to the origin.
NEIGHBOURS = ((1.2, 2.4), (-3, 3), (-4, 0), (-1.6, -3.2), (24 / 13, -36 / 13), (40 / 17, 10 / 17))


def nearer_to_a_neighbour(w):
    neighbours = w["w"].new_tensor(NEIGHBOURS)
    return neighbours @ w["w"] - (neighbours**2).sum(1) / 2


PROBABILITIES = {
    "A1": ProbabilityCase(standard(), above(2), 0.2, "Cantelli"),
    "A2": ProbabilityCase(standard(), lambda w: w["w"].abs() - 2, 0.25, "Chebyshev"),
    "A3": ProbabilityCase(single(-1, 4, 0, 1), above(0.5), 0.6, "grid"),
    "A4": ProbabilityCase(single(0, 5, 1, 0.25), above(4), 1 / 37, "Cantelli"),
    "A5": ProbabilityCase(single(0, 20, 1, moments=[power(2, 2), power(3, 6)]), above(1.5), 11 / 18, "grid"),
    "A6": ProbabilityCase(
        single(-10, 10, Between(-0.5, 0.5), moments=[power(2, Between(-math.inf, 2))]),
        above(3),
        7 / 32,
        "grid",
    ),
    "A7": ProbabilityCase(
        single(-10, 10, 0, shape=(2,), covariance=torch.eye(2)),
        nearer_to_a_neighbour,
        0.795238,
        "the semidefinite programme of Vandenberghe, Boyd and Comanor (2007)",
    ),
    "A8": ProbabilityCase(
        MomentSet(
            {"u": Uncertain(-1, 1, 0, 0.2), "v": Uncertain(-1, 1, 0, 0.02)},
            support=lambda w: w["u"] ** 2 + w["v"] ** 2 - 1,
        ),
        lambda w: w["u"] + w["v"] - 1.4,
        1 / 19,
        "grid",
    ),
    "A9": ProbabilityCase(impact_uncertainty(), no_perforation, 0.420511, "1 − 5.5 / the largest hole"),
    "A11": ProbabilityCase(single(-10, 10, Between(-0.5, 0.5), 1), above(3), 4 / 29, "Cantelli", 5 / 36),
    "A12": ProbabilityCase(single(0, 1, 0.5, 0.25), above(0), 0.5, "the set has one member"),
}

A10 = Uncertain(0, 1, mean=0.5, variance=0.3)  # no distribution has these moments

AT_MOST_ONE = Between(-math.inf, 1)
HUANG = "Huang, Jeyakumar and Li (2024)"

PLANS = {
    "B1": PlanCase(Pooling, 21_755.79, "an independent solver"),
    "B1 CVaR": PlanCase(lambda: Pooling(measure="cvar"), 20_698.2, "an independent solver"),
    "B1 robust": PlanCase(lambda: Pooling(delta=0), 17_375, "the worst corner of the box"),
    "B2": PlanCase(lambda: models.tolerance(standard()), math.sqrt(20), "Chebyshev"),
    "B3": PlanCase(
        lambda: models.threshold(standard(shape=(2,), covariance=[[1, 0.9], [0.9, 1]]), 0.1),
        3.6311,
        "an independent solver",
    ),
    "B4": PlanCase(
        Portfolio, 0.0399972, "El Ghaoui, Oks and Oustry (2003)", {"weights": [0.868, 0.083, 0.031, 0.018]}
    ),
    "B5": PlanCase(models.Haverly, 77.8993, "an independent solver"),
    "B6": PlanCase(
        lambda: models.shortfall([power(n, AT_MOST_ONE) for n in (1, 2)]), 0.316228, HUANG, {"x": 1.5811}
    ),
    "B6 fourth moment": PlanCase(
        lambda: models.shortfall([power(n, AT_MOST_ONE) for n in (1, 2, 4)]), 0.177828, HUANG, {"x": 1.3337}
    ),
    "B7": PlanCase(models.DocumentedNewsvendor, 391.028, "Cantelli", {"order": 100 - 5 * math.sqrt(19)}),
}


def pooling_plan(*values):
    return dict(
        zip(("X_A", "X_B", "X_C", "X_Q", "X_R", "Y_Q", "Y_R", "X_CQ", "X_CR", "Z"), values, strict=True)
    )


# To two decimals: the optimum of B1, the best plan for the means, and the robust plan of the paper.
B1_PLAN = pooling_plan(49.38, 148.13, 0, 65.41, 132.10, 65.41, 132.10, 0, 0, 1.5)
MEAN_PLAN = pooling_plan(56.25, 168.75, 0, 75, 150, 75, 150, 0, 0, 1.5)
TABLE_2_PLAN = pooling_plan(37.04, 111.2, 31.81, 79.55, 100.51, 47.75, 100.5, 31.80, 0.005, 1.5)


@dataclass(frozen=True)
class Claim:
    """A profit claimed for the pooling example, its worst-case risk, and what the plan does guarantee."""

    profit: float
    risk: float | None
    guaranteed: float


B1_CLAIMS = {
    "mean": Claim(27_046.9, None, 18_648.8),
    "one atom": Claim(22_675.5, 0.10, 21_737.7),
    "Table 2": Claim(21_708.8, 1.0, 17_177.8),
}

# The profits that SCIP proves for the deterministic networks.
NETWORKS = {
    "haverly1": 400,
    "haverly2": 600,
    "haverly3": 750,
    "bental4": 450,
    "foulds2": 1100,
    "foulds3": 8,
    "adhya1": 549.8031,
    "adhya4": 877.6457,
    "rt2": 4391.826,
}

"""Every kind of set, crossed with every feature of a model and every measure.

Each model must cover one uncertain demand, and pays for the demand too. So its optimum follows from two
figures of the set: the demand's worst quantile, and its worst value under the measure.
"""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from pytest import approx

from tests.ambiguity.samples.references import upper_quantile
from tests.ambiguity.shortlist import Shortlist
from tests.reference.models import Formula
from torchrcc import MomentSet, Outcome, SampleSet, Uncertain, Variable, root, solve

DELTA, RADIUS = 0.1, 0.05
ROWS = np.random.default_rng(0).gamma(25, 0.4, 40)
TOP = np.sort(ROWS)[::-1]


def ball(radius):
    return SampleSet({"d": ROWS}, {"d": (0, 100)}, radius, {"d": 1})


# Each set, and the demand's worst value at risk, CVaR and mean: by Cantelli's inequality, by moving the worst
# rows, and by reading off the list.
KINDS = {
    "moments": (MomentSet({"d": Uncertain(0, 40, mean=10, std=2.1)}), 16.3, 16.3, 10),
    "rows": (ball(0), TOP[4], TOP[:4].mean(), ROWS.mean()),
    "ball": (
        ball(RADIUS),
        upper_quantile(ROWS, RADIUS, DELTA),
        TOP[:4].mean() + RADIUS / DELTA,
        ROWS.mean() + RADIUS,
    ),
    "list": (
        Shortlist({"d": [8, 11.5, 14.5, 20]}, [[0.3, 0.63, 0, 0.07], [0.8, 0, 0.18, 0.02]]),
        14.5,
        17.45,
        11.045,
    ),
}


def level_at(demand):
    return scipy.optimize.brentq(lambda level: level + level**3 / 10 - demand, 0, 20)


# Each model's variable, its constraint, and what it costs to cover a given demand.
FEATURES = {
    "integers": (Variable(0, 50, integer=True), lambda x, d: d - x, math.ceil),
    "a state": (
        Variable(0, 20),
        lambda x, d: root(lambda y: y + y**3 / 10 - d, torch.ones(())) - x,
        level_at,
    ),
    "a wide range": (Variable(0, 1e10), lambda x, d: d - x, float),
    "a joint constraint": (
        Variable(0, 90, shape=2),
        lambda x, d: torch.stack([1e-3 * (d - x[0]), 1e3 * (2 * d - x[1])]),
        lambda demand: 3 * demand,
    ),
}


def model(known, feature, measure):
    variable, shortfall, _ = FEATURES[feature]

    def forward(x, w):
        return Outcome(x["x"].sum() + w["d"], chance={"covered": shortfall(x["x"], w["d"])})

    return Formula(forward, {"x": variable}, known, delta=DELTA, measure=measure)


@pytest.mark.parametrize("measure", ["var", "cvar", "expectation"])
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_solves_each_feature_under_each_measure(kind, feature, measure):
    known, quantile, cvar, mean = KINDS[kind]
    result = solve(model(known, feature, measure), prove=False, particles=32)
    best = FEATURES[feature][2](quantile) + {"var": quantile, "cvar": cvar, "expectation": mean}[measure]
    assert (result.status, result.objective) == ("solved", approx(best, rel=1e-4))
    assert result.risks["covered"].upper <= DELTA


@pytest.mark.parametrize("feature", FEATURES)
def test_a_tested_radius_solves_each_feature(feature):
    """Only a value at risk can be tested. The plan is the best for the ball that the test has chosen."""
    rows = np.random.default_rng(1).gamma(25, 0.4, 300)
    result = solve(
        model(SampleSet({"d": rows}, {"d": (0, 100)}, None, {"d": 1}), feature, "var"),
        prove=False,
        particles=32,
    )
    radius = result.samples.radius
    quantile = upper_quantile(rows[:150], radius, DELTA) if radius else np.sort(rows[:150])[-16]
    assert (result.status, result.samples.passed) == ("solved", True)
    assert result.x["x"].sum().item() == approx(FEATURES[feature][2](quantile), rel=1e-3)


def test_samples_in_units_that_make_a_range_wide():
    rows = 1e4 * np.random.default_rng(0).normal(100, 5, 200)

    def forward(x, w):
        return Outcome(x["x"], chance={"cover": w["d"] - x["x"]})

    result = solve(Formula(forward, {"x": Variable(0, 2e6)}, SampleSet({"d": rows}, radius=0), delta=0.1))
    assert (result.status, result.objective) == ("solved", approx(np.sort(rows)[-21], rel=1e-4))

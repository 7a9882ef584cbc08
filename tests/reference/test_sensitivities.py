"""The objective's slopes, against closed forms."""

import numpy as np
import pytest
import torch
from pytest import approx

from tests.reference.models import Formula, cantelli
from torchrcc import MomentSet, Outcome, Uncertain, Variable, solve
from torchrcc.problems.newsvendor import Newsvendor

CLOSED_FORMS = {
    "var": lambda delta, mean, variance: 5 * (mean - variance**0.5 * cantelli(delta)),
    "cvar": lambda delta, mean, variance: 5 * mean - (variance * 5 * (9 / delta - 5)) ** 0.5,
    "expectation": lambda delta, mean, variance: 5 * mean - (variance * 5 * 4) ** 0.5,
}


def slopes_of(function, *point):
    steps = 1e-6 * np.eye(len(point))
    return [(function(*(point + step)) - function(*(point - step))) / 2e-6 for step in steps]


@pytest.mark.parametrize("measure", CLOSED_FORMS)
def test_the_newsvendor(measure):
    result = solve(Newsvendor(measure=measure), prove=False)
    slopes = result.sensitivities
    found = slopes["delta"].get("objective", 0), slopes["mean"]["demand"], slopes["variance"]["demand"]
    assert found == approx(slopes_of(CLOSED_FORMS[measure], 0.05, 100, 25), rel=0.01)
    assert result.kinks == ()


def test_a_joint_limit_with_many_atoms():
    """The tails add, so with equal prices each stock takes half of δ."""
    known = MomentSet({"use": Uncertain(-40, 40, mean=0, variance=4, shape=(2,))})

    def forward(x, w):
        return Outcome(3 * x["stock"].sum(), chance={"both": w["use"] - x["stock"]})

    slopes = solve(Formula(forward, {"stock": Variable(0, 20, shape=(2,))}, known, delta=0.1)).sensitivities
    by_delta, by_variance = slopes_of(lambda delta, variance: 6 * variance**0.5 * cantelli(delta / 2), 0.1, 4)
    assert slopes["delta"] == approx({"both": by_delta}, rel=0.01)
    assert slopes["variance"]["use"].tolist() == approx([by_variance / 2] * 2, rel=0.01)
    assert slopes["mean"]["use"].tolist() == approx([3, 3], rel=0.01)
    assert slopes["constraint"]["both"].tolist() == approx([-3, -3], rel=0.01)


def test_where_the_range_decides_only_the_limit_matters():
    known = MomentSet(
        {"w": Uncertain(-2, 2, mean=0, variance=1), "fixed": Uncertain(0, 9, mean=4, variance=0)}
    )

    def forward(x, w):
        return Outcome(2 * x["x"], chance={"cover": w["w"] + 3 * w["fixed"] - x["x"]})

    slopes = solve(Formula(forward, {"x": Variable(0, 50)}, known), prove=False).sensitivities
    assert slopes["delta"] == {"cover": 0} and slopes["variance"] == {"w": 0}
    assert slopes["mean"] == approx({"w": 0, "fixed": 6}) and slopes["constraint"] == approx({"cover": -2})


def test_certain_rows_in_the_users_sign_and_units():
    def forward(x, w):
        a, b, c = x["x"]
        limits = {"disc": 1e3 * (a**2 + b**2 - 2), "loose": torch.stack([a - 5, b - 5])}
        return Outcome(a + b - c**2, {"held": c - 0.5}, limits)

    result = solve(Formula(forward, {"x": Variable(-3, 3, shape=(3,))}, maximize=True))
    slopes = result.sensitivities["constraint"]
    assert (slopes["disc"], slopes["held"]) == approx((5e-4, -1), rel=0.01)
    assert slopes["loose"].tolist() == [0, 0] and result.kinks == ()


def test_two_limits_that_bind_at_once_are_a_kink():
    def forward(x, w):
        return Outcome(x["x"], inequalities={"pump": x["x"] - 4, "pipe": 2 * x["x"] - 8})

    result = solve(Formula(forward, {"x": Variable(0, 9)}, maximize=True))
    assert set(result.kinks) == {("constraint", "pump"), ("constraint", "pipe")}

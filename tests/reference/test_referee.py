"""The referee gives the closed forms and the published values."""

import pytest
import torch
from pytest import approx

from tests.reference.cases import PROBABILITIES
from tests.reference.models import single, standard, threshold
from tests.reference.referee import plan_risk, risk_bound

ACCURACY = 2e-6


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("name", ["A1", "A3", "A4", "A7"])
def test_linear_reference_cases(name):
    case = PROBABILITIES[name]
    assert risk_bound(case.uncertainty, case.event) == approx(case.value, abs=ACCURACY)


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e6)])
def test_two_tails_give_chebyshevs_bound_in_any_units(units):
    bound = risk_bound(standard(), lambda w: tensor(units) * (tensor([1, -1]) * w["w"] - 2))
    assert 0.25 <= bound <= 0.25 + ACCURACY


def test_with_variances_alone_parameters_move_together():
    """The sum's deviation may be 3, so 9 is Cantelli's point for 0.1."""
    assert risk_bound(standard(shape=(3,)), lambda w: w["w"].sum() - 9) == approx(0.1, abs=ACCURACY)


def test_with_variances_alone_separate_tails_add_up():
    assert risk_bound(standard(shape=(2,)), lambda w: w["w"] - tensor([3, 2])) == approx(0.3, abs=ACCURACY)


def test_a_covariance_gives_cantellis_bound_for_a_sum():
    """The sum's variance is 4 + 1 + 2 × 0.5."""
    known = single(-30, 30, mean=[1, 2], covariance=[[4, 0.5], [0.5, 1]])
    assert risk_bound(known, lambda w: w["w"].sum() - 9) == approx(6 / (6 + 36), abs=ACCURACY)


def test_a_correlated_pair_at_its_known_threshold():
    problem = threshold(single(-10, 10, mean=[0, 0], covariance=[[1, 0.9], [0.9, 1]]), delta=0.1)
    assert plan_risk(problem, {"t": tensor(3.6311)}, "below") == approx(0.1, abs=1e-5)


def test_an_entry_that_only_touches_the_range_adds_nothing():
    known = standard(6, shape=(2,))
    assert risk_bound(known, lambda w: w["w"] - tensor([3, 6])) == approx(0.1, abs=ACCURACY)
    assert risk_bound(known, lambda w: w["w"] - 6) == 0


def test_an_entry_that_always_fails_has_risk_one():
    assert risk_bound(standard(), lambda w: 0 * w["w"] + 1) == 1


@pytest.mark.parametrize("bend", [-0.01, 0.01])
def test_curved_entries_of_one_parameter_each(bend):
    """Each fails beyond 3 or 2 deviations, as its straight version would."""
    edges = tensor([3, 2])
    bound = risk_bound(standard(shape=(2,)), lambda w: w["w"] - edges + bend * (w["w"] ** 2 - edges**2))
    assert bound == approx(0.1 + 0.2, abs=ACCURACY)


def test_a_curved_entry_of_two_parameters():
    """The product is largest at a corner of the box of Cantelli's points, here 3 deviations out."""
    known = single([0.5, 1], [1.5, 5], mean=[1, 3], variance=[0.01, 0.04])
    assert risk_bound(known, lambda w: w["w"].prod() - 1.3 * 3.6) == approx(0.1, abs=ACCURACY)

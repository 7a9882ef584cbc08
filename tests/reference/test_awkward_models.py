"""Models that are NaN, infinitely steep or undefined outside their box."""

import math

import pytest
import torch
from pytest import approx

import torchrcc
from tests.reference.cases import TOLERANCE
from tests.reference.checks import check_risk
from tests.reference.models import Formula, cantelli, single, standard
from tests.reference.solving import solved
from torchrcc import Outcome, Variable

PLANE = {"x": Variable(-9, 3), "y": Variable(-9, 3)}


def test_a_plan_that_is_nan_over_most_of_its_box():
    def outcome(x, w):
        return Outcome(-x["x"].log() - 2 * x["y"].log(), inequalities={"sum": x["x"] + x["y"] - 3})

    solved(Formula(outcome, PLANE), -2 * math.log(2), {"x": 1, "y": 2})


def test_an_optimum_where_the_gradient_is_infinite():
    def outcome(x, w):
        return Outcome(1 + x["x"].sqrt() + (x["y"] - 1) ** 2)

    solved(Formula(outcome, {"x": Variable(0, 3), "y": Variable(-9, 3)}), 1, {"x": 0, "y": 1})


def test_a_constraint_that_is_nan_is_not_met():
    def outcome(x, w):
        return Outcome(x["x"] + x["y"], inequalities={"product": -x["x"].log() - x["y"].log()})

    solved(Formula(outcome, PLANE), 2, {"x": 1, "y": 1})


def test_a_chance_constraint_that_is_nan_for_some_plans():
    problem = Formula(
        lambda x, w: Outcome(x["t"], chance={"below": w["w"] - x["t"].sqrt()}),
        {"t": Variable(-90, 90)},
        standard(),
    )
    assert "NaN" not in str(solved(problem, 19))


def test_a_flat_region_with_an_infinite_slope_at_its_edge():
    def event(w):
        return torch.relu(w["w"] - 2) ** 0.47 - 1

    risk = torchrcc.worst_case_probability(event, standard())
    assert (risk.lower, risk.upper) == approx((0.1, 0.1), abs=TOLERANCE)
    check_risk(risk, standard(), event)


def test_nan_in_an_event_is_failure_and_the_user_is_told():
    def event(w):
        return (w["w"] + 2).log() - 5  # never positive

    risk = torchrcc.worst_case_probability(event, standard())
    assert (risk.lower, risk.upper) == approx((0.2, 0.2), abs=TOLERANCE)
    check_risk(risk, standard(), event)
    assert any("NaN" in note for note in risk.notes)


def test_nan_outside_the_support_is_harmless():
    uncertainty = standard(support=lambda w: -1 - w["w"])
    risk = torchrcc.worst_case_probability(lambda w: (w["w"] + 2).log() - math.log(4), uncertainty)
    assert (risk.lower, risk.upper) == approx((0.2, 0.2), abs=TOLERANCE)
    assert not any("NaN" in note for note in risk.notes)


def test_a_plan_keeps_nan_scenarios_within_delta():
    problem = Formula(
        lambda x, w: Outcome(x["t"], chance={"root": -(w["w"] + x["t"]).sqrt()}),
        {"t": Variable(0, 20)},
        standard(),
    )
    assert "NaN" in str(solved(problem, cantelli(0.05)))


def test_nan_in_the_objective_uses_up_part_of_delta():
    """NaN below −4 and a loss above 4.25 are two tails, whose worst total is Selberg's bound."""

    def outcome(x, w):
        return Outcome(w["w"] + 0 * (w["w"] + 4).sqrt() + (x["x"] - 1) ** 2)

    problem = Formula(outcome, {"x": Variable(-3, 3)}, standard(), delta=(4 + 0.25**2) / 8.25**2)
    assert "NaN" in str(solved(problem, 4.25))


def guarded(value, lower, upper):
    """The value itself, by way of a look-up that raises an IndexError outside [lower, upper]."""
    outside = ((value < lower) | (value > upper)).long().reshape(1)
    return value * value.new_ones(1).index_select(0, 7 * outside)[0]


def test_the_guard_raises():
    with pytest.raises(IndexError):
        guarded(torch.tensor(0.7 + 1e-15, dtype=torch.float64), 0.1, 0.7)


def test_the_model_is_never_called_outside_its_bounds():
    def outcome(x, w):
        first, second, load = guarded(x["x"], 0.1, 0.7), guarded(x["y"], -0.3, 1.1), guarded(w["w"], 0.1, 0.7)
        return Outcome(
            load + first - second, {"curve": x["z"] - first * second}, chance={"load": load - second}
        )

    variables = {"x": Variable(0.1, 0.7), "y": Variable(-0.3, 1.1), "z": Variable(-1, 1)}
    solved(Formula(outcome, variables, single(0.1, 0.7, 0.4, 0.01)), 0.7 + 0.1 - 1.1)

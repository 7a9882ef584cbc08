import pytest
import torch
from pytest import approx

import torchrcc
from tests.reference.cases import A10, PROBABILITIES, TOLERANCE, above, power
from tests.reference.checks import check_risk
from tests.reference.models import single, standard, threshold
from tests.reference.more_probabilities import EDGES, MOMENTS, SUPPORTS, pair
from tests.reference.random_sets import check_against_grid, random_case
from torchrcc import Between, Moment, MomentSet, Uncertain

CASES = PROBABILITIES | MOMENTS | SUPPORTS | EDGES


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_known_probability(name, presolve):
    case = CASES[name]
    risk = torchrcc.worst_case_probability(case.event, case.uncertainty, presolve=presolve)
    expected = case.value
    if case.containing_value and risk.notes:  # a larger set may give the upper bound, if the user is told
        expected = case.containing_value
    assert (risk.lower, risk.upper) == approx((case.value, expected), abs=TOLERANCE)
    assert risk.upper >= case.value - 1e-6
    assert not risk.proved or risk.proved_upper <= risk.upper
    check_risk(risk, case.uncertainty, case.event)


def test_a_small_probability_is_accurate_relative_to_its_size():
    risk = torchrcc.worst_case_probability(above(100), standard(200))
    assert (risk.lower, risk.upper) == approx((1 / 10_001, 1 / 10_001), rel=1e-3)


@pytest.mark.parametrize("index", range(42))
def test_random_set_against_a_grid(index):
    case = random_case(index)
    check_against_grid(case, torchrcc.worst_case_probability(case.event, case.uncertainty, seed=index))


WIDE = Uncertain(-1, 1, 0, 0.6)
EMPTY = {
    "A10": (lambda: MomentSet({"w": A10}), ["mean", "variance", "'w'"]),
    "a small fourth moment": (lambda: standard(moments=[power(4, 0.9)]), ["variance of w", "moments[0]"]),
    "two values of one moment": (
        lambda: single(0, 5, moments=[power(2, 1), power(2, Between(1.1, 2))]),
        ["moments[0]", "moments[1]"],
    ),
    "against Jensen": (
        lambda: single(0, 5, 2, moments=[Moment(lambda w: w["w"].exp(), 7)]),
        ["mean of w", "moments[0]"],
    ),
    "too wide for the disc": (
        lambda: pair(WIDE, WIDE, support=lambda w: w["u"] ** 2 + w["v"] ** 2 - 1),
        ["variance of u", "variance of v"],
    ),
    "too narrow for the gap": (lambda: standard(support=lambda w: 2 - w["w"] ** 2), ["variance of w"]),
    "no support": (lambda: standard(support=lambda w: 1 + w["w"] ** 2), ["support"]),
    "impossible correlations": (
        lambda: standard(shape=(3,), covariance=1.9 * torch.eye(3) - 0.9),
        ["covariance", "w[0]", "w[2]"],
    ),
}


@pytest.mark.parametrize("name", EMPTY)
def test_an_empty_set_names_the_conflict(name):
    build, words = EMPTY[name]
    with pytest.raises(ValueError) as raised:
        torchrcc.worst_case_probability(lambda w: next(iter(w.values())), build())
    assert [word for word in words if word not in str(raised.value)] == []


def test_an_empty_set_does_not_blame_a_bystander():
    parameters = {"w": Uncertain(-10, 10, 0, 1), "bystander": Uncertain(0, 1, 0.5, 0.01)}
    with pytest.raises(ValueError, match=r"moments\[0\]") as raised:
        torchrcc.worst_case_probability(above(2), MomentSet(parameters, moments=[power(4, 0.9)]))
    assert "bystander" not in str(raised.value)


def test_solve_and_audit_refuse_an_empty_set():
    problem = threshold(standard(moments=[power(4, 0.9)]), 0.05)
    for run in (torchrcc.solve, lambda problem: torchrcc.audit(problem, {"t": 5})):
        with pytest.raises(ValueError, match=r"moments\[0\]"):
            run(problem)

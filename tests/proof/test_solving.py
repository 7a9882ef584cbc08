"""Proofs through `solve`, `audit` and `worst_case_probability`."""

import pytest
import torch
from pytest import approx

from tests.reference.cases import PLANS, PROBABILITIES
from tests.reference.models import Formula, single, standard, threshold
from tests.reference.more_probabilities import EDGES, MOMENTS, SUPPORTS
from torchrcc import Moment, Outcome, Variable, audit, solve, worst_case_probability
from torchrcc.problems.surrogate import Surrogate

FURTHER = (
    "an event that is zero",
    "an absolute moment",
    "a ranged covariance",
    "a triangle",
    "two intervals",
    "zero variance",
    "a mean at the end of its range",
    "the largest variance, beside another",
    "a singular covariance",
    "a singular covariance, across",
)
CASES = {name: case for name, case in PROBABILITIES.items() if name != "A9"}
CASES |= {name: (MOMENTS | SUPPORTS | EDGES)[name] for name in FURTHER}


def assert_proved(risk, truth, wider=None):
    """`wider` is the value on the larger set that the search takes for a ranged mean."""
    assert risk.proved, risk.notes
    assert risk.lower == approx(truth, abs=1e-4)
    most = wider or truth
    assert most - 1e-6 <= risk.proved_upper <= risk.upper <= most + 1e-3  # some truths have 6 digits


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_a_known_probability_is_proved(name, presolve):
    case = CASES[name]
    risk = worst_case_probability(case.event, case.uncertainty, prove=True, presolve=presolve)
    assert_proved(risk, case.value, None if presolve else case.containing_value)


def test_an_edge_that_the_users_own_moments_imply():
    two_points = single(0, 1, 0.3, moments=[Moment(lambda w: w["w"] ** 2, 0.3)])
    assert_proved(worst_case_probability(lambda w: w["w"] - 0.1, two_points, prove=True), 0.3)


@pytest.mark.parametrize("name", ["B1", "B1 robust", "B2", "B3", "B4", "B5"])
def test_a_known_plan_is_proved(name):
    case = PLANS[name]
    result = solve(case.build(), prove=True)
    assert result.status == "solved" and result.risks
    assert all(
        risk.proved and risk.proved_upper <= risk.upper <= risk.delta for risk in result.risks.values()
    )
    assert result.objective == approx(case.objective, rel=5e-4 if name == "B1" else 1e-3)
    assert "(proved)" in str(result).replace("\n", " ")


def test_the_neural_surrogate_is_proved():
    result = solve(Surrogate(), prove=True)
    risk = result.risks["yield"]
    assert result.status == "solved" and risk.proved and 0.1 - 1e-3 <= risk.lower <= risk.upper <= 0.1


PLACE, REACH = 1.2345678, 1e-6  # 1e-7 of the range [−10, 10] wide
NEEDLE_RISK = 1 / (1 + (PLACE - REACH) ** 2)  # Cantelli
NEEDLES = {
    "a step": lambda w: torch.where((w - PLACE).abs() < REACH, 1.0, 0.0),
    "a tent": lambda w: torch.relu(1 - (w - PLACE).abs() / REACH),
    "a bell": lambda w: torch.exp(1 - ((w - PLACE) / REACH) ** 2) - 1,
}


@pytest.mark.parametrize("shape", NEEDLES)
def test_a_needle_is_found(shape):
    risk = worst_case_probability(lambda w: NEEDLES[shape](w["w"]), standard(), prove=True)
    assert_proved(risk, NEEDLE_RISK)
    assert risk.atoms["w"][risk.failing].tolist() == approx([PLACE] * int(risk.failing.sum()), abs=REACH)


def test_a_needle_is_found_in_a_plane():
    def event(w):
        return NEEDLES["a bell"](w["w"]).amin()

    assert_proved(worst_case_probability(event, standard(shape=(2,)), prove=True), NEEDLE_RISK)


def hidden_load():
    """Without its needle the least t is 2. With it, t must cover the needle, whose risk is above δ."""
    return Formula(
        lambda x, w: Outcome(x["t"], chance={"load": w["w"] + 3 * NEEDLES["a step"](w["w"]) - x["t"]}),
        {"t": Variable(0, 10)},
        standard(),
        delta=0.2,
    )


def test_the_proof_repairs_a_plan():
    result = solve(hidden_load(), prove=True)
    assert result.status == "solved" and result.objective == approx(PLACE + 3, abs=1e-3)
    assert_proved(result.risks["load"], 1 / (1 + result.objective**2))


def test_the_proof_repairs_an_audit():
    result = audit(hidden_load(), {"t": 2.5}, prove=True)
    assert result.status == "infeasible"
    assert_proved(result.risks["load"], NEEDLE_RISK)


def test_the_proof_repairs_a_guaranteed_objective():
    problem = Formula(
        lambda x, w: Outcome(w["w"] + x["t"] * NEEDLES["a step"](w["w"])),
        {"t": Variable(0, 10)},
        standard(),
        delta=0.2,
    )
    result = audit(problem, {"t": 3}, prove=True)
    assert result.status == "solved" and result.objective == approx(PLACE + 3, abs=1e-3)
    assert result.risks["objective"].proved


def test_a_risk_far_below_its_delta_is_proved_closely():
    result = audit(threshold(standard(), 0.5), {"t": 3}, prove=True)
    assert result.status == "solved"
    assert_proved(result.risks["below"], 0.1)


def test_scenarios_where_the_model_is_nan_are_in_the_proved_risk():
    assert_proved(worst_case_probability(lambda w: (w["w"] + 2).sqrt() - 99, standard(), prove=True), 0.2)


def test_an_operation_that_is_not_covered_leaves_the_plan_unproved():
    problem = Formula(
        lambda x, w: Outcome(x["t"], chance={"below": (w["w"] + 12).lgamma() - x["t"]}),
        {"t": Variable(0, 50)},
        standard(),
        delta=0.2,
    )
    result = solve(problem, prove=True)
    risk = result.risks["below"]
    assert result.status == "unproved" and not risk.proved and risk.proved_upper == 1
    assert result.objective == approx(torch.tensor(14.0).lgamma().item(), rel=1e-3)
    assert "lgamma" in risk.notes[-1] and "lgamma" in str(result) and "(proved)" not in str(result)


def test_a_spent_budget_leaves_the_plan_unproved():
    result = audit(threshold(standard(), 0.5), {"t": 3}, prove=True, proof_time_limit=0, presolve=False)
    risk = result.risks["below"]
    assert result.status == "unproved" and not risk.proved and "time budget" in risk.notes[-1]
    assert risk.upper == approx(0.1, abs=1e-4) and risk.proved_upper == 1

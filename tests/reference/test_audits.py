import pytest
from pytest import approx

import torchrcc
from tests.reference.cases import B1_CLAIMS, B1_PLAN, MEAN_PLAN, PLANS, TABLE_2_PLAN, TOLERANCE
from tests.reference.checks import check_risk, failure_event
from tests.reference.models import DocumentedNewsvendor, standard, threshold
from tests.reference.solving import check_solution
from torchrcc.problems.newsvendor import Newsvendor
from torchrcc.problems.pooling import Pooling


def check_bounds(problem, result, name, expected):
    risk = result.risks[name]
    assert (risk.lower, risk.upper) == approx((expected, expected), abs=TOLERANCE)
    check_risk(risk, problem.uncertainty, failure_event(problem, result, name))


def test_the_plan_for_the_means_guarantees_much_less_than_it_claims():
    check_solution(Pooling(), torchrcc.audit(Pooling(), MEAN_PLAN), B1_CLAIMS["mean"].guaranteed)


def test_the_plan_of_table_2_gets_its_risk_though_it_is_rounded():
    result = torchrcc.audit(Pooling(), TABLE_2_PLAN)
    assert result.objective == approx(B1_CLAIMS["Table 2"].guaranteed, rel=TOLERANCE)
    assert result.risks["objective"].upper <= 0.05
    assert result.status == "infeasible"
    assert result.breaches["pool balance"] == approx(0.01)
    assert "pool balance" in str(result)
    assert {name: value.item() for name, value in result.x.items()} == TABLE_2_PLAN


def test_the_plan_of_table_2_can_miss_its_claim_for_certain():
    claim = B1_CLAIMS["Table 2"]
    result = torchrcc.audit(Pooling(), TABLE_2_PLAN, claim.profit, feasibility_tolerance=0.1)
    assert (result.status, result.objective, result.breaches.get("pool balance")) == (
        "infeasible",
        claim.profit,
        None,
    )
    check_bounds(Pooling(), result, "objective", claim.risk)


def test_a_rounded_optimum_passes_under_a_looser_tolerance():
    result = torchrcc.audit(Pooling(), B1_PLAN, feasibility_tolerance=0.1)
    assert result.status == "solved"
    assert result.objective == approx(PLANS["B1"].objective, rel=TOLERANCE)


def test_the_worst_distribution_of_the_pooling_example():
    risk = torchrcc.audit(Pooling(), B1_PLAN).risks["objective"]
    for name, demand, mass in (("D_Q", 57.28, 0.0157), ("D_R", 126.28, 0.0343)):
        near = risk.failing & ((risk.atoms[name] - demand).abs() < 0.2)
        assert risk.weights[near].sum().item() == approx(mass, abs=5e-4)


# An order below Cantelli's point, 78.2, always sells as far as δ can tell, and the risk jumps at its profit.
@pytest.mark.parametrize(
    ("order", "profit"), [(60, 300), (90, 9 * (100 - 5 * 19**0.5) - 360), (200, -96.1505)]
)
def test_what_a_given_order_guarantees(order, profit):
    problem = DocumentedNewsvendor()
    check_solution(problem, torchrcc.audit(problem, {"order": order}), profit)


@pytest.mark.parametrize(
    ("profit", "risk", "status"),
    [(0, 0, "solved"), (270, 1 / 37, "solved"), (405, 0.1, "infeasible"), (451, 1, "infeasible")],
)
def test_the_risk_of_missing_a_given_objective(profit, risk, status):
    result = torchrcc.audit(Newsvendor(), {"order": 90}, objective=profit)
    assert result.status == status
    check_bounds(Newsvendor(), result, "objective", risk)


@pytest.mark.parametrize(("level", "status"), [(2, "infeasible"), (5, "solved")])
def test_the_risk_of_a_chance_constraint(level, status):
    problem = threshold(standard(), 0.05)
    result = torchrcc.audit(problem, {"t": level})
    assert (result.status, result.objective, list(result.risks)) == (status, level, ["below"])
    check_bounds(problem, result, "below", 1 / (1 + level**2))


# By Scarf, the expected number unsold of an order at the mean is at most half the standard deviation.
@pytest.mark.parametrize(
    ("measure", "profit"), [("expectation", 500 - 9 * 2.5), ("cvar", 500 - 45 * 19**0.5)]
)
def test_other_measures_of_a_given_order(measure, profit):
    problem = Newsvendor(measure=measure)
    check_solution(problem, torchrcc.audit(problem, {"order": 100}), profit)

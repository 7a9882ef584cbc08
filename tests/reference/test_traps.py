"""Problems on which a careless solver says "solved" of a wrong plan, or never settles."""

import math

import numpy as np
import pytest
import torch
from pytest import approx

import torchrcc
from tests.reference import pooling_grid
from tests.reference.cases import PLANS, TOLERANCE
from tests.reference.checks import check_plan, check_risk
from tests.reference.models import Formula, single
from tests.reference.slivers import Slivers, worst_probability
from tests.reference.solving import solved
from torchrcc import Outcome, Variable
from torchrcc.problems.pooling import Pooling


@pytest.mark.parametrize(
    ("shortfall", "plan"),
    [
        (lambda x: 0.75 - x.prod(), [0.1] * 20),
        (lambda x: 0.75 - x.prod(), [1e-20] + [5] * 19),
        (lambda x: 0.75 - x.prod(), [0.7 / 5**19] + [5] * 19),
        (lambda x: 5 - (x.sum() - 1).exp(), [0.1] * 20),
    ],
)
def test_a_constraint_that_is_vastly_steeper_elsewhere_is_judged_at_the_plan(shortfall, plan):
    problem = Formula(
        lambda x, w: Outcome(x["x"].sum(), inequalities={"enough": shortfall(x["x"])}),
        {"x": Variable(0, 10, shape=(20,))},
    )
    result = torchrcc.audit(problem, {"x": plan})
    assert result.status == "infeasible" and list(result.breaches) == ["enough"]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_plan_cannot_hide_a_narrow_failure_in_a_corner(seed):
    """The ridge at x = Σw / 2 is last reached in one corner of 1,024; the slope leads to another."""

    def outcome(x, w):
        ridge = 3 * (-8 * (x["x"] - w["w"].sum() / 2) ** 2).exp()
        return Outcome(x["x"], chance={"clear": ridge - 0.1 * w["w"].mean() - 1})

    problem = Formula(outcome, {"x": Variable(0, 8)}, single(-1, 1, shape=(10,)), delta=0)
    solved(problem, 5 + math.sqrt(math.log(3 / 1.1) / 8), seed=seed)


def test_the_solver_of_slivers_agrees_with_cantelli():
    ends, variances = np.full(2, 50.0), np.array([1.0, 4.0])
    slopes, levels = np.array([[0.0, 1.0]]), np.array([6.0])
    assert worst_probability(-ends, ends, variances, slopes, levels) == approx(4 / (4 + 36), abs=1e-6)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 14, 20, 38, 66])
def test_a_plateau_cannot_hide_the_slivers_at_its_edges(seed):
    case = Slivers(seed)
    risk, answer = torchrcc.worst_case_probability(case.event, case.uncertainty, seed=seed), case.answer()
    assert answer - 1e-6 <= risk.upper <= answer + TOLERANCE
    check_risk(risk, case.uncertainty, case.event)


def test_a_stalled_search_goes_on_from_what_the_swarm_finds():
    """Ten slivers give many failure modes that nearly tie. `case.answer()` is too slow to run here."""
    case = Slivers(7, most_supplies=10, fewest_supplies=7)
    risk = torchrcc.worst_case_probability(case.event, case.uncertainty, seed=7, prove=False)
    assert 0.32328347 - 1e-6 <= risk.upper <= 0.32328347 + TOLERANCE


@pytest.mark.parametrize("seed", range(4))
def test_a_demand_that_is_seldom_below_the_production_still_counts(seed):
    """D_Q matters only in the lowest twentieth of its range, and only together with a low D_R."""
    result = torchrcc.audit(Pooling(0.03), pooling_grid.plan(52.27, 126.125), seed=seed)
    assert result.objective == approx(pooling_grid.guarantee(52.27, 126.125, 0.03), rel=TOLERANCE)


def test_a_failure_at_the_very_edge_of_a_plateau_counts():
    """The least D_Q alone falls 0.01 short of failing, so it fails with D_R just 0.0001 below X_R."""
    plan = 50.06415458512047, 105.5453935169402
    result = torchrcc.audit(Pooling(0.01), pooling_grid.plan(*plan))
    assert result.objective == approx(pooling_grid.guarantee(*plan, 0.01), rel=TOLERANCE)


@pytest.mark.parametrize(("delta", "rival"), [(0.01, (50.08, 105.51)), (0.03, (55.68, 127.58))])
def test_a_better_plan_on_a_kink_is_found(delta, rival):
    """At δ = 0.03 the first descent ends at a smooth local optimum, whose profit is 1.9% lower."""
    result = torchrcc.solve(Pooling(delta))
    assert result.status == "solved"
    assert result.objective >= pooling_grid.guarantee(*rival, delta) * (1 - TOLERANCE)
    assert pooling_grid.risk(float(result.x["X_Q"]), float(result.x["X_R"]), result.objective) <= delta


def test_a_chance_constraint_that_only_rounding_breaks():
    """At the optimum the scenario plays no part, and 0.1 × 3 − 0.3 is above 0 in floating point."""

    def outcome(x, w):
        return Outcome(x["risky"] - x["safe"], chance={"limit": 0.1 * x["safe"] - 0.3 + x["risky"] * w["w"]})

    solved(Formula(outcome, {"safe": Variable(0, 7), "risky": Variable(0, 1)}, single(0, 1, 0.5)), -3)


def test_the_guarantee_is_tight_where_many_atoms_tie_at_the_quantile():
    """The returned distribution, checked on its own, shows that no better value could be guaranteed."""
    result = torchrcc.solve(Pooling(0.2), seed=2, max_rounds=1)
    check_plan(Pooling(0.2), result)
    assert result.risks["objective"].lower == approx(0.2, abs=TOLERANCE)


def test_a_support_with_no_interior():
    """On the unit circle with mean 0, the mass at u = 0.5 is balanced by that at u = −1."""
    circle = single(-1, 1, 0, shape=(2,), support=lambda w: torch.tensor([1, -1]) * (w["w"] @ w["w"] - 1))

    def event(w):
        return w["w"][0] - 0.5

    risk = torchrcc.worst_case_probability(event, circle)
    assert (risk.lower, risk.upper) == approx((2 / 3, 2 / 3), abs=TOLERANCE)
    check_risk(risk, circle, event)


def test_the_best_of_millions_of_minima_far_from_the_next_best():
    """Schwefel's function, whose published optimum is −418.98289 for each variable."""
    problem = Formula(
        lambda x, w: Outcome(-(x["x"] * x["x"].abs().sqrt().sin()).sum()),
        {"x": Variable(-500, 500, shape=(12,))},
    )
    solved(problem, -418.98289 * 12)


@pytest.mark.parametrize("name", ["B1", "B3", "B4", "B5", "B6", "B7"])
def test_a_swarm_in_single_precision(name):
    solved(PLANS[name].build(), PLANS[name].objective, precision="float32")

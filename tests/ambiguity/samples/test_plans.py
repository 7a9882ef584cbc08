"""Plans for a ball with a given radius."""

import numpy as np
import pytest
import torch

from tests.ambiguity.samples.convex import CASES
from tests.ambiguity.samples.references import (
    cheapest_cover,
    cheapest_stocks,
    problem_of,
    risk_at,
    upper_quantile,
)
from torchrcc import InputError, Outcome, SampleSet, Variable, audit, read_result, solve

DEMANDS = np.random.default_rng(0).gamma(20, 5, 100)


def reserve(radius, rows=DEMANDS, most=400):
    return problem_of(
        {"reserve": Variable(0, most)},
        SampleSet({"demand": rows}, {"demand": (0, 1000)}, radius, {"demand": 1}),
        lambda x, w: Outcome(x["reserve"], chance={"enough": w["demand"] - x["reserve"]}),
        delta=0.29,  # 0.29 × 100 is just below 29 in floating point
    )


def newsvendor(radius, measure):
    return problem_of(
        {"order": Variable(0, 300)},
        SampleSet({"demand": DEMANDS}, {"demand": (0, 1000)}, radius, {"demand": 1}),
        lambda x, w: Outcome(10 * torch.minimum(x["order"], w["demand"]) - 4 * x["order"]),
        maximize=True,
        measure=measure,
    )


def test_at_radius_0_a_count_is_a_proof():
    result = solve(reserve(0), prove=True)
    risk = result.risks["enough"]
    assert (result.status, risk.proved, risk.lower, risk.upper) == ("solved", True, 0.29, 0.29)
    assert result.objective == pytest.approx(np.sort(DEMANDS)[-30], rel=1e-6)
    assert "over the 100 rows themselves" in " ".join(str(result).lower().split())


def test_above_radius_0_nothing_is_proved(tmp_path):
    result = solve(reserve(0.5), prove=True)
    assert (result.status, result.risks["enough"].proved) == ("unproved", False)
    assert result.objective == pytest.approx(upper_quantile(DEMANDS, 0.5, 0.29), rel=1e-6)
    assert audit(reserve(0.5), result.x).status == "solved"
    assert audit(reserve(0.5), {"reserve": result.objective - 0.01}).status == "infeasible"
    result.save(tmp_path / "result.json")
    assert read_result(tmp_path / "result.json").samples == result.samples
    assert (result.samples.radius, result.samples.rows, result.samples.held_out) == (0.5, 100, 0)


def test_a_ball_with_no_safe_plan():
    result = solve(reserve(0.5, most=100))
    assert result.status == "infeasible"
    assert result.risks["enough"].lower == pytest.approx(risk_at((100 - DEMANDS).clip(0), 0.5), abs=1e-4)


def test_the_newsvendor():
    """It orders its lowest likely demand, or the sample's critical fractile at a cost of 10 a unit moved."""
    assert solve(newsvendor(0.1, "var"), max_rounds=1).objective == pytest.approx(
        -6 * upper_quantile(-DEMANDS, 0.1, 0.05), rel=1e-4
    )
    order = np.sort(DEMANDS)[59]
    mean = 10 * np.minimum(order, DEMANDS).mean() - 4 * order - 10 * 0.1
    assert solve(newsvendor(0.1, "expectation"), max_rounds=1).objective == pytest.approx(mean, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "value"), [("portfolio, expectation", -0.7880582), ("two products, CVaR", -160.6938)]
)
def test_convex_cases_match_rsome(name, value):
    """The values are RSOME's, from benchmarks/sample_convex.py."""
    assert solve(CASES[name].problem(), max_rounds=1).objective == pytest.approx(value, rel=1e-4)


def test_the_rows_to_give_up_are_those_of_an_integer_programme():
    random = np.random.default_rng(0)
    costs, yields = random.uniform(1, 2, 3), random.lognormal(0, 0.5, (40, 3))
    problem = problem_of(
        {"x": Variable(0, 5, shape=3)},
        SampleSet({"yield": yields}, radius=0),
        lambda x, w: Outcome(torch.tensor(costs) @ x["x"], chance={"enough": 1 - w["yield"] @ x["x"]}),
        delta=0.1,
    )
    assert solve(problem).objective == pytest.approx(cheapest_cover(costs, yields, 0.1, 5), rel=1e-4)


@pytest.mark.parametrize("whole", [False, True])
def test_a_joint_constraint_matches_its_integer_programme(whole):
    random = np.random.default_rng(1)
    costs, demands, units = np.array([1, 1.7]), random.gamma(9, 1, (30, 2)), torch.tensor([1e-3, 1e3])
    problem = problem_of(
        {"x": Variable(0, 30, shape=2, integer=whole)},
        SampleSet({"demand": demands}, {"demand": (0, 100)}, 0.02, {"demand": 1}),
        lambda x, w: Outcome(torch.tensor(costs) @ x["x"], chance={"all": units * (w["demand"] - x["x"])}),
        delta=0.15,
    )
    assert solve(problem, max_rounds=2).objective == pytest.approx(
        cheapest_stocks(costs, demands, 0.02, 0.15, 30, whole), rel=1e-4
    )


def test_the_better_of_two_basins_and_a_product_not_made():
    """The well at 3 is deeper at the mean, but the noise costs more there. Nothing risky is made."""

    def forward(x, w):
        wells = torch.minimum((x["at"] + 3) ** 2, (x["at"] - 3) ** 2 - 1)
        noise = (1.0 + (x["at"] > 0)) * w["w"]
        return Outcome(wells + noise - x["made"], chance={"quality": x["made"] * w["w"]})

    rows = np.random.default_rng(0).normal(size=40)
    variables = {"at": Variable(-5, 5), "made": Variable(0, 1)}
    result = solve(
        problem_of(variables, SampleSet({"w": rows}, {"w": (-9, 9)}, 0.05, {"w": 1}), forward, delta=0.1)
    )
    assert result.objective == pytest.approx(upper_quantile(rows, 0.05, 0.1), rel=1e-4)
    assert (result.status, result.x["made"], result.risks["quality"].upper) == ("solved", 0, 0)


def test_a_resumed_run_repeats_an_unbroken_one(tmp_path):
    path = tmp_path / "checkpoint.zip"
    assert solve(reserve(0.5), max_rounds=2, checkpoint=path).status == "stopped"
    resumed, whole = solve(reserve(0.5), checkpoint=path), solve(reserve(0.5))
    assert (resumed.objective, resumed.rounds) == (whole.objective, whole.rounds)
    for other, cause in [
        (reserve(0.4), "radius was 0.5"),
        (reserve(0.5, DEMANDS[::-1]), "table of samples differs"),
    ]:
        with pytest.raises(InputError, match=cause):
            solve(other, checkpoint=path)


def test_no_time_at_all_claims_nothing_false():
    result = solve(newsvendor(0.1, "var"), time_limit=0)
    assert result.status == "stopped"
    assert result.objective <= -6 * upper_quantile(-DEMANDS, 0.1, 0.05)


def test_the_papers_methods_need_moments():
    with pytest.raises(InputError, match="need a MomentSet"):
        solve(reserve(0.5), method="one_atom")

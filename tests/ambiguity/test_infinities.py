"""Every kind of set reads a loss of −∞ as no failure, and one of +∞ or NaN as the worst."""

import math
import warnings

import numpy as np
import pytest
import torch
from pytest import approx

from tests.ambiguity.samples.references import upper_quantile
from tests.ambiguity.test_every_kind import DELTA, KINDS, RADIUS, ROWS, TOP, ball
from tests.reference.models import Formula
from torchrcc import Outcome, SampleSet, Variable, audit, solve, worst_case_probability
from torchrcc.formulation.traced import trace_problem
from torchrcc.report.backtest import backtest
from torchrcc.report.past import read_past

SETS = ["moments", "rows", "ball"]
QUICK = {"prove": False, "particles": 16}

# Each fails just where d is above x, and is −∞ in other places.
SHORTFALLS = {
    "in some scenarios": lambda x, d: torch.where(d > 9, d - x, -math.inf),
    "at some plans": lambda x, d: torch.where(d > x - 1, d - x, -math.inf),
    "in a joint constraint": lambda x, d: torch.stack([d - x, d - math.inf]),
}
SLOW = "ball", "at some plans"


def cover(known, shortfall):
    def forward(x, w):
        return Outcome(x["x"], chance={"covered": shortfall(x["x"], w["d"])})

    return Formula(forward, {"x": Variable(0, 30)}, known, delta=DELTA)


def paying(known, measure, least):
    def forward(x, w):
        return Outcome(x["x"] + torch.where(w["d"] > least, w["d"], -math.inf))

    return Formula(forward, {"x": Variable(0, 1)}, known, delta=DELTA, measure=measure)


@pytest.mark.parametrize(
    "kind, shortfall",
    [(kind, shortfall) for kind in SETS for shortfall in SHORTFALLS if (kind, shortfall) != SLOW],
)
def test_minus_infinity_meets_a_chance_constraint(kind, shortfall):
    known, quantile, *_ = KINDS[kind]
    result = solve(cover(known, SHORTFALLS[shortfall]), **QUICK)
    assert (result.status, result.objective) == ("solved", approx(quantile, rel=1e-4))
    assert not any("NaN" in note for note in (*result.notes, *result.risks["covered"].notes))


def test_minus_infinity_passes_the_test_of_a_radius():
    rows = np.random.default_rng(1).gamma(25, 0.4, 300)
    known = SampleSet({"d": rows}, {"d": (0, 100)}, None, {"d": 1})
    problem = cover(known, SHORTFALLS["in some scenarios"])
    result = solve(problem, **QUICK)
    assert result.status == "solved"
    assert result.samples.failures == {"covered": (rows[150:] > result.objective).sum()}
    assert audit(problem, {"x": 13}).risks["covered"].lower == approx((rows > 13).mean())


@pytest.mark.parametrize("measure", ["var", "cvar"])
@pytest.mark.parametrize("kind", SETS)
def test_minus_infinity_outside_the_tail_changes_nothing(kind, measure):
    known, quantile, cvar, _ = KINDS[kind]
    result = audit(paying(known, measure, 9), {"x": 0}, **QUICK)
    assert result.objective == approx(quantile if measure == "var" else cvar, rel=1e-4)


@pytest.mark.parametrize("measure", ["var", "cvar", "expectation"])
@pytest.mark.parametrize("radius", [0, RADIUS])
def test_an_objective_is_minus_infinity_if_the_rows_cannot_be_moved_out_of_it(radius, measure):
    assert upper_quantile(ROWS, RADIUS, DELTA) < 20
    assert audit(paying(ball(radius), measure, 20), {"x": 0}, **QUICK).objective == -math.inf


def test_a_ball_moves_a_row_out_of_minus_infinity_if_it_can():
    """Every unit of distance still adds a unit to the mean."""
    result = audit(paying(ball(RADIUS), "expectation", TOP[-1] + 0.01), {"x": 0}, **QUICK)
    assert result.objective == approx(ROWS.mean() + RADIUS, rel=1e-4)


@pytest.mark.parametrize("worst", [math.inf, math.nan])
@pytest.mark.parametrize("kind", [*SETS, "tested"])
def test_an_event_of_infinities_has_the_probability_of_its_region(kind, worst):
    known = ball(None) if kind == "tested" else KINDS[kind][0]
    # The plain event is linear, so its probability is a closed form or a count.
    plain = worst_case_probability(lambda w: w["d"] - 13, known, **QUICK)
    risk = worst_case_probability(lambda w: torch.where(w["d"] > 13, worst, -math.inf), known, **QUICK)
    assert (risk.lower, risk.upper) == approx((plain.lower, plain.upper), rel=1e-3)


def test_the_backtest_counts_infinities_alike():
    def forward(x, w):
        loss = torch.where(w["d"] > 3, math.nan, torch.where(w["d"] > 2, math.inf, -math.inf))
        return Outcome(x["x"] + loss, chance={"covered": loss})

    problem = Formula(
        forward, {"x": Variable(0, 1)}, SampleSet({"d": [0] * 18 + [3, 4]}, radius=0), delta=DELTA
    )
    result, traced = audit(problem, {"x": 0}), trace_problem(problem)
    failures = backtest(traced, result, read_past(problem, traced, {"d": [0, 1, 1, 3, 4]})).failures
    assert result.objective == -math.inf
    assert {name: each.count for name, each in failures.items()} == {"objective": 2, "covered": 2}


def on_a_domain(loss, known, **settings):
    """The model is undefined where x k is above 3."""

    def forward(x, w):
        return Outcome(loss(x["x"], w["k"]) + 0 * (3 - x["x"] * w["k"]).sqrt())

    return Formula(forward, {"x": Variable(0, 5)}, known, **settings)


@pytest.mark.parametrize(
    "loss, radius, measure, best, compiled",
    [
        (lambda x, k: k - x, 0, "expectation", 1.5, True),
        (lambda x, k: k - x, 0.01, "cvar", 1.5, False),
        # One row's loss is no bound on the mean, so its cut would draw the plan towards that row.
        (lambda x, k: (x - k) ** 2, 0, "expectation", 1.25, False),
    ],
)
def test_a_plan_keeps_every_row_defined_and_warns_of_nothing(loss, radius, measure, best, compiled):
    known = SampleSet({"k": np.linspace(0.5, 2, 100)}, {"k": (0.5, 2)}, radius)
    with warnings.catch_warnings(action="error"):
        result = solve(on_a_domain(loss, known, measure=measure), compile=compiled or "auto", **QUICK)
    assert (result.status, result.x["x"].item()) == ("solved", approx(best, rel=1e-3))


@pytest.mark.parametrize("measure, status", [("var", "solved"), ("expectation", "infeasible")])
def test_a_row_that_no_plan_mends_is_named(measure, status):
    rows = np.ma.masked_equal([9, *np.linspace(0.5, 1, 6), -0.25, *np.linspace(1, 2, 13)], 9)
    with pytest.warns(UserWarning, match="masked"):
        known = SampleSet({"k": rows}, radius=0)
    result = solve(on_a_domain(lambda x, k: x + k.log(), known, measure=measure, delta=DELTA), **QUICK)
    assert result.status == status
    assert (
        "The model is NaN or infinite for every plan tried in observation 8, which has k = -0.25."
        in result.notes
    )

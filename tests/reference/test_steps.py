"""Risks that jump, ranged means, and other inputs at which a claim is easily false."""

import numpy as np
import pytest
import scipy.stats
import torch
from pytest import approx

from benchmarks.random_steps import NEVER_ALLOWED, trial
from benchmarks.suites.random_linear import random_linear
from tests.reference.models import Formula, single
from torchrcc import Between, Moment, MomentSet, Outcome, Uncertain, Variable, audit, solve
from torchrcc.ambiguity.moments.subproblem.collinear import separating_basis
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.checking import check_result
from torchrcc.planning.options import Options

# The event d > x, written so that a closed form takes it, so that the search does, and with a curved loss.
ROUTES = {
    "closed": (lambda d, x: d - x, True),
    "searched": (lambda d, x: d - x, False),
    "curved": (lambda d, x: (d + 1).sqrt() - (x + 1).sqrt(), True),
}
every_route = pytest.mark.parametrize(("loss", "presolve"), ROUTES.values(), ids=ROUTES)


def cover(most, uncertainty, delta, loss=lambda d, x: d - x):
    """The least x that w exceeds with a probability of at most δ."""
    return Formula(
        lambda x, w: Outcome(x["x"], chance={"cover": loss(w["w"], x["x"])}),
        {"x": Variable(0, most)},
        uncertainty,
        delta=delta,
    )


def whole(upper, mean, variance=None):
    return MomentSet({"w": Uncertain(0, upper, mean, variance, integer=True)})


def assert_optimum(result, optimum, tolerance=1e-4):
    assert (result.status, result.objective) == ("solved", approx(optimum, rel=tolerance, abs=tolerance))
    assert result.bound is None or result.bound <= optimum + 1e-6 * max(optimum, 1)


@every_route
@pytest.mark.parametrize("delta", [0.05, 0.1, 0.3])
def test_a_risk_that_equals_delta_is_safe(loss, presolve, delta):
    problem = cover(1, whole(1, delta), delta, loss)
    audited = audit(problem, {"x": 0}, presolve=presolve)
    assert (audited.status, audited.risks["cover"].upper) == ("solved", approx(delta, rel=1e-9))
    assert_optimum(solve(problem, presolve=presolve), 0)


@every_route
def test_a_risk_a_millionth_over_delta_is_not(loss, presolve):
    problem = cover(1, whole(1, 0.05 * (1 + 1e-6)), 0.05, loss)
    assert audit(problem, {"x": 0}, presolve=presolve).status == "infeasible"


@every_route
@pytest.mark.parametrize(("delta", "optimum"), [(0.1, 6), (0.10001, 6), (0.09999, 7)])
def test_the_best_plan_on_a_step_is_found_and_proved(loss, presolve, delta, optimum):
    """E (w − 2)(w − 3) = 2, so P(w ≥ 7) ≤ 0.1, and a distribution on 2, 3 and 7 reaches that."""
    problem = cover(20, whole(20, 3, 2), delta, loss)
    result = solve(problem, presolve=presolve, prove=True)
    assert_optimum(result, optimum)
    assert check_result(trace_problem(problem), result, Options()).status == "solved"


def test_a_value_at_risk_on_a_step():
    """By Markov's inequality P(w ≥ 10) ≤ 0.1, and P(w ≥ 9) can be more."""
    problem = Formula(
        lambda x, w: Outcome((w["w"] + x["x"]) ** 2), {"x": Variable(0, 1)}, whole(30, 1), delta=0.1
    )
    assert_optimum(solve(problem), 81)


@pytest.mark.parametrize("presolve", [True, False])
def test_a_step_between_two_pieces_of_a_support(presolve):
    """With w in [0, 1] or [10, 12] and a mean of 1, the upper piece has a probability of at most 0.1."""
    known = single(0, 12, 1, support=lambda w: (w["w"] - 1) * (10 - w["w"]))
    assert_optimum(solve(cover(12, known, 0.1), presolve=presolve), 1)


def test_a_descent_does_not_stop_on_a_step_far_below_delta():
    """One unit is out with a probability of 0.04, over δ, and both together with a probability of 0.0016."""
    sizes = torch.tensor([200.0, 150])
    parameters = {
        "out": Uncertain(0, 1, mean=0.04, shape=2, integer=True),
        "load": Uncertain(200, 350, mean=300),
    }
    problem = Formula(
        lambda x, w: Outcome(x["firm"], chance={"short": w["load"] - x["firm"] - sizes @ (1 - w["out"])}),
        {"firm": Variable(0, 800)},
        MomentSet(parameters, covariance=np.diag([0.04 * 0.96] * 2 + [900])),
        delta=0.02,
    )
    assert_optimum(solve(problem, presolve=False), 200)


RANGED = {"lower": 0, "upper": 200, "mean": Between(90, 110), "variance": 25}


@every_route
def test_a_ranged_mean_gives_no_bound_that_the_stated_set_beats(loss, presolve):
    """By Cantelli's inequality the optimum is 110 + 3 · 5."""
    result = solve(cover(200, single(**RANGED), 0.1, loss), presolve=presolve)
    assert result.status == "solved" and result.objective >= 125 * (1 - 1e-9)
    assert result.bound is None or result.bound <= 125 * (1 + 1e-6)


@pytest.mark.parametrize(("presolve", "status"), [(True, "solved"), (False, "stopped")])
def test_what_only_a_wider_set_forbids_is_not_infeasible(presolve, status):
    assert solve(cover(130, single(**RANGED), 0.1), presolve=presolve).status == status


@every_route
def test_a_ranged_mean_shows_only_distributions_of_the_stated_set(loss, presolve):
    problem = cover(130, single(**RANGED), 0.1, loss)
    result = audit(problem, {"x": 130}, presolve=presolve)
    risk = result.risks["cover"]
    atoms, weights = risk.atoms["w"].numpy(), risk.weights.numpy()
    mean = weights @ atoms
    assert result.status != "infeasible"
    assert 90 - 1e-5 <= mean <= 110 + 1e-5 and weights @ (atoms - mean) ** 2 == approx(25, rel=1e-5)
    assert 0.01 < risk.lower <= 25 / (25 + 20**2) * (1 + 1e-6) <= risk.upper * (1 + 2e-6)


@every_route
def test_a_huge_start_does_not_set_the_scale(loss, presolve):
    problem = cover(1e12, single(50, 150, 100, 25), 0.1, loss)
    assert_optimum(solve(problem, x0={"x": 1e11}, presolve=presolve), 115)


@pytest.mark.parametrize("presolve", [True, False])
def test_a_delta_near_one(presolve):
    """The mass that holds lies at 50.

    The rest, on [t, 150], must have the mean and the variance that are left.
    """
    delta = 0.9999
    mean, square = 50 * (1 - delta) / delta, (25 - 50**2 * (1 - delta)) / delta
    with pytest.warns(UserWarning, match="not the confidence"):
        problem = cover(200, single(50, 150, 100, 25), delta)
    assert_optimum(solve(problem, presolve=presolve), 100 + (square - 50 * mean) / (mean - 50))


def test_raw_moments_give_what_central_ones_do():
    """115.099 is a linear programme's, on a grid."""
    moments = [Moment(lambda w, j=j: w["w"] ** j, scipy.stats.norm(100, 5).moment(j)) for j in range(3, 7)]
    assert_optimum(solve(cover(150, single(50, 150, 100, 25, moments=moments), 0.01), prove=False), 115.099)


@pytest.mark.parametrize("seed", range(5))
def test_only_exact_moments_are_taken_from_a_nearly_collinear_one(seed):
    random = np.random.default_rng(seed)
    z = random.normal(size=400)
    features = np.stack([z**0, z, z**2 - 1, (z + 50) ** 3 - 125150, np.sin(z) + 100 * z], 1)
    exact = np.array([False, True, True, random.random() < 0.5, False])
    basis = separating_basis(features, z**2, exact, np.arange(5) >= 3)
    assert np.array_equal(basis[:, :3], np.eye(5)[:, :3])
    assert not (basis - np.diag(basis.diagonal()))[~exact].any() and (basis.diagonal() > 0).all()
    separated = (features @ basis)[:, :4]
    assert np.linalg.cond(separated / np.linalg.norm(separated, axis=0)) < 100


@pytest.mark.parametrize(("measure", "share"), [("cvar", 0.1), ("expectation", 1)])
def test_the_sensitivities_of_a_mean_are_of_the_final_plan(measure, share):
    """The worst tail is an atom at 2 of p = v / (v + (2 − m)²), so the optimum is 2 − share / (4 c p)."""
    penalty = 100 * share
    problem = Formula(
        lambda x, w: Outcome(x["h"] + penalty * (w["w"] - x["h"]).relu() ** 2),
        {"h": Variable(0, 5)},
        single(0.5, 2, 1, 0.01),
        delta=0.1,
        measure=measure,
    )
    result = solve(problem)
    slopes = result.sensitivities
    assert result.objective == approx(1.7475, rel=1e-4)
    assert [slopes["mean"]["w"], slopes["variance"]["w"]] == approx([0.5, 25], rel=0.02)
    assert slopes["delta"] == ({"objective": approx(-2.525, rel=0.02)} if measure == "cvar" else {})


def test_a_distribution_that_newtons_method_cannot_follow_still_cuts():
    """The covariance is singular, and the first plan's risk is nearly 1."""
    assert solve(random_linear(276), prove=False).status == "solved"


@pytest.mark.parametrize("seed", [16, 18, 52, 159])
def test_a_random_problem_in_whole_numbers_gets_no_false_claim(seed):
    """In the last two, the search of the wider set may meet no distribution of the stated one."""
    assert not set(trial(seed).misses) & set(NEVER_ALLOWED)

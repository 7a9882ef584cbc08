"""Models that are linear in the scenario, by closed forms and exact solvers."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import torch
from pytest import approx

from benchmarks.presolve import compare
from benchmarks.suites.linear_allocations import Cover, Depots, Feeds, ProductMix
from benchmarks.suites.linear_portfolios import BudgetedReturns, LongShort, PastReturns, ValueAtRisk
from benchmarks.suites.linear_schedules import Commitment, Docking, Inventory, TwoUnitsOut
from benchmarks.suites.random_linear import random_linear
from tests.reference.checks import check_plan, check_risk, failure_event
from tests.reference.models import Formula, cantelli, single, standard, threshold, tolerance
from torchrcc import (
    Between,
    InputError,
    MomentSet,
    Outcome,
    Uncertain,
    Variable,
    audit,
    read_result,
    solve,
    worst_case_probability,
    write_report,
)
from torchrcc.diffusion.engine import Engine
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.checking import check_result
from torchrcc.planning.options import Options

# The optima are cvxpy's, from benchmarks/peers, but for Cantelli's in the last.
MODELS = {
    "portfolio": (ValueAtRisk, 0.02604774),
    "long and short": (LongShort, 0.02150212),
    "budget": (BudgetedReturns, -1.1708896),
    "rows": (PastReturns, -0.01444457),
    "a ball of rows": (lambda: PastReturns(radius=0.02), -0.01629757),
    "commitment": (Commitment, 215_120.6),
    "inventory": (Inventory, 44_272.83),
    "docking": (Docking, 366.30716),
    "two units out": (TwoUnitsOut, 2_483_432.4),
    "feeds": (Feeds, 4020.623),
    "depots": (Depots, 5594.431),
    "product mix": (ProductMix, 12.252397),
    "5,000 parameters": (lambda: Cover(5000), 500 * cantelli(0.05)),
}


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.delattr(Engine, "share")


def checked(problem, result):
    return check_result(trace_problem(problem), result, Options())


def solved_exactly(problem, optimum, **options):
    result = solve(problem, **options)
    assert result.status == "solved" and result.bound_exact, result
    assert (result.objective, result.bound) == approx((optimum, optimum), rel=2e-5, abs=1e-9)
    assert result.objective_proved and all(risk.proved for risk in result.risks.values())
    return result


def least(limit, known, most=10.0, delta=0.1, **variable):
    """The least x for which a limit of x and w holds."""
    formula = lambda x, w: Outcome(x["x"], chance={"limit": limit(x["x"], w)})  # noqa: E731
    return Formula(formula, {"x": Variable(0, most, **variable)}, known, delta=delta)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_at_full_size_is_solved_and_proved_with_no_search(name, no_search):
    make, optimum = MODELS[name]
    problem = make()
    result = solved_exactly(problem, optimum)
    assert "programme" in str(result)
    if isinstance(problem.uncertainty, MomentSet):
        assert checked(problem, result).status == "solved"
        for name in sorted(result.risks, key=lambda name: -result.risks[name].upper)[:3]:
            risk = result.risks[name]
            assert risk.lower == approx(risk.upper, rel=1e-4)
            check_risk(risk, problem.uncertainty, failure_event(problem, result, name))


@pytest.mark.parametrize("seed", [*range(8), 55])
def test_the_search_agrees_on_a_random_problem(seed):
    problem = random_linear(seed)
    assert compare(problem, {}).faults == []
    check_plan(problem, solve(problem))


# The rows of the method's table.


@pytest.mark.parametrize(
    ("known", "optimum"),
    [
        (single(-10, 10, 0, 1), 3),  # Cantelli
        (single(-10, 2, 0, 1), 2),  # the range
        (single(0, 100, 0.5), 5),  # Markov
        (single(-10, 10, Between(-1, 1), Between(0.25, 4)), 7),
        (single(-math.inf, math.inf, 1, 4), 7),
    ],
)
def test_each_parameter_on_its_own(known, optimum, no_search):
    problem = least(lambda x, w: w["w"] - x, known)
    result = solved_exactly(problem, optimum)
    assert not result.notes  # the set is the stated one, and no wider
    check_plan(problem, result)


def test_a_range_that_cuts_the_ellipsoid(no_search):
    """With w₀ at its end of 2, the ellipsoid of radius 3 leaves w₁ = √5."""
    known = MomentSet({"w": Uncertain([-9, -9], [2, 9], mean=0)}, covariance=np.eye(2))
    problem = least(lambda x, w: 3 * w["w"][0] + w["w"][1] - x, known)
    check_plan(problem, solved_exactly(problem, 6 + 5**0.5))


def test_a_covariance_within_ranges(no_search):
    """The worst covariance is the greatest for a sum, and the least for a difference."""
    known = MomentSet(
        {"w": Uncertain(-20, 20, mean=0, shape=2)},
        covariance=Between([[1, -0.2], [-0.2, 1]], [[1, 0.5], [0.5, 1]]),
    )
    for sign, variance in ((1, 3.0), (-1, 2.4)):
        problem = least(lambda x, w, sign=sign: w["w"][0] + sign * w["w"][1] - x, known)
        check_plan(problem, solved_exactly(problem, 3 * variance**0.5))


SHEAR = torch.tensor([[1.0, 0.5], [0.5, 1.0]], dtype=torch.float64)


@pytest.mark.parametrize(
    ("support", "reach", "optimum"),
    [
        (lambda w: w.norm() - 1, 1, 5**0.5),
        (lambda w: w.square().sum() - 1.44, 1, 2 + 0.44**0.5),  # the box cuts this ball
        (lambda w: w.abs().sum() - 1.5, 1, 2.5),
        (lambda w: 2 * (w[0] - 0.5).abs() + w[1] + 0.5, 1, 0.5),  # from (0.5, −1), either move gains 0.5
        (lambda w: w.abs().sum() + w.abs().amax() - 1.5, 1, 1.5),
        (lambda w: w @ SHEAR @ w - 1, 5, 2),
        (lambda w: (w @ SHEAR @ w).sqrt() - 1, 1e4, 2),
        (lambda w: torch.stack([w.sum() - 0.5, w[0] - w[1] - 1]), 1, 1.25),
    ],
)
def test_a_convex_support(support, reach, optimum, no_search):
    known = single(-reach, reach, shape=2, support=lambda w: support(w["w"]))
    problem = least(lambda x, w: 2 * w["w"][0] + w["w"][1] - x, known)
    check_plan(problem, solved_exactly(problem, optimum))


def test_a_count_of_whole_parameters_that_is_too_large_to_list(no_search):
    sizes = torch.linspace(1, 2, 60, dtype=torch.float64)
    known = MomentSet({"w": Uncertain(0, 1, shape=60, integer=True)}, support=lambda w: w["w"].sum() - 7)
    problem = least(lambda x, w: sizes @ w["w"] - x, known, 100)
    check_plan(problem, solved_exactly(problem, sizes[-7:].sum().item()))


def test_a_support_whose_corners_are_not_whole_is_not_taken_for_exact():
    """k + u ≤ 2 has a corner at k = 1.5, u = 0.5. The whole points reach 2 at most."""
    parameters = {"k": Uncertain(0, 3, integer=True), "u": Uncertain(0, 0.5)}
    known = MomentSet(parameters, support=lambda w: w["k"] + w["u"] - 2)
    for most in (5, 2.2):
        result = solve(least(lambda x, w: w["k"] + 2 * w["u"] - x, known, most))
        assert result.status == "solved" and result.objective == approx(2, rel=1e-4)
        assert result.bound is None or result.bound <= 2 + 1e-6


def test_whole_parameters_whose_closed_form_is_not_attained_are_searched():
    """Markov's bound asks for 0.5, but the part fails with probability 0.05 whatever the spare below 1."""
    known = MomentSet({"w": Uncertain(0, 1, mean=0.05, integer=True)})
    result = solve(least(lambda x, w: w["w"] - x, known))
    assert result.status == "solved" and result.objective == approx(0, abs=1e-6)


def test_an_empty_set_gets_no_member_from_the_closed_forms():
    beyond = Between([[1, 2], [2, 1]], [[1, 3], [3, 1]])
    known = MomentSet({"w": Uncertain(-50, 50, mean=0, shape=2)}, covariance=beyond)
    with pytest.raises(InputError, match="covariance"):
        worst_case_probability(lambda w: w["w"].sum() - 6, known)


# What the graph shows.


@pytest.mark.parametrize(
    ("limit", "plan", "risk"),
    [
        (lambda x, w: (x * w + 5).abs() - 1, 0.0, 1),  # at this plan the kink has no slope
        (lambda x, w: (torch.stack([x, w]) + 100).relu()[0] + w - 50, 1.0, 1),
        (lambda x, w: torch.stack([x, w])[0] * torch.stack([x, w])[1].relu() - 1, -1.0, 0),
        (lambda x, w: w[None][:0].mean() + w - 60, 0.0, 1),  # NaN
        (lambda x, w: x * w / x - 60, 0.0, 1),
    ],
)
def test_a_plan_at_which_a_plane_degenerates(limit, plan, risk):
    formula = lambda x, w: Outcome(x["x"], chance={"limit": limit(x["x"], w["w"])})  # noqa: E731
    found = audit(Formula(formula, {"x": Variable(-2, 2)}, standard(5)), {"x": plan}).risks["limit"]
    assert (found.lower, found.upper) == approx((risk, risk), abs=1e-6)


def test_a_model_that_is_not_convex_is_searched_under_the_closed_forms():
    """The limit is x² ≥ 3 · 1.5, and the cost prefers the negative root."""

    def formula(x, w):
        return Outcome(x["x"].abs() + 0.1 * x["x"], chance={"limit": 1.5 * w["w"] - x["x"] ** 2})

    problem = Formula(formula, {"x": Variable(-5, 5)}, standard(), delta=0.1)
    result = solve(problem)
    assert result.objective == approx(0.9 * 4.5**0.5, rel=1e-5) and result.risks["limit"].proved
    assert "diffusion" in result.context.route and "computed in closed form" in result.context.route
    check_plan(problem, result)


def test_linear_and_curved_limits_share_a_model():
    def formula(x, w):
        limits = torch.stack([w["w"] - x["x"][0], w["w"].exp() - x["x"][1]])
        return Outcome(x["x"].sum(), individual={"limits": limits})

    problem = Formula(formula, {"x": Variable(0, 30, shape=2)}, standard(5), delta=0.1)
    result = solve(problem)
    assert result.objective == approx(3 + math.exp(3), rel=1e-4) and "1 came in closed form" in str(
        result.context
    )
    assert checked(problem, result).status == "solved"


# The programme.


def test_a_convex_quadratic_in_any_spelling(no_search):
    target, weights = torch.tensor([3.0, -1.0]).double(), SHEAR.numpy()
    found = scipy.optimize.minimize(
        lambda x: (x - [3, -1]) @ weights @ (x - [3, -1]) + np.hypot(*x) + max(x[0] - 1, 0) ** 2,
        [1.0, 1.0],
        constraints={"type": "ineq", "fun": lambda x: 2 - x @ x},
        tol=1e-12,
    )

    def formula(x, w):
        gap = x["x"] - target
        cost = gap @ SHEAR @ gap + x["x"].norm() + (x["x"][0] - 1).relu() ** 2
        return Outcome(cost, inequalities={"disc": x["x"] @ x["x"] - 2})

    solved_exactly(Formula(formula, {"x": Variable(-5, 5, shape=2)}), found.fun)


@pytest.mark.parametrize(
    ("cost", "optimum"),
    [(lambda x: -x.abs().sum(), -4), (lambda x: x[0] * x[1], -4), (lambda x: -x.norm(), -(8**0.5))],
)
def test_what_is_not_convex_goes_to_the_search(cost, optimum):
    result = solve(Formula(lambda x, w: Outcome(cost(x["x"])), {"x": Variable(-2, 2, shape=2)}))
    assert result.objective == approx(optimum, rel=1e-4) and "diffusion" in result.context.route


@pytest.mark.parametrize(("reach", "unit"), [(1e5, 1e-3), (1e6, 1e-3), (1e5, 1e-5), (1e3, 1e-7)])
def test_small_costs_of_integers_count_beside_a_wide_variable(reach, unit):
    gains, sizes = torch.tensor([6.0, 5, 4, 3]).double(), torch.tensor([5.0, 4, 3, 2]).double()
    choices = [torch.tensor(each).double() for each in itertools.product([0, 1], repeat=4)]
    best = max(gains @ each for each in choices if sizes @ each <= 9).item()

    def formula(x, w):
        return Outcome(x["s"] - unit * gains @ x["y"], inequalities={"room": sizes @ x["y"] - 9})

    result = solve(Formula(formula, {"s": Variable(0, reach), "y": Variable(0, 1, shape=4, integer=True)}))
    assert (result.objective, result.bound) == approx((-unit * best,) * 2, rel=1e-4, abs=0)


def test_limits_with_no_room_are_met_exactly(no_search):
    """One plant has no capacity, and the stock may be no more than the greatest demand."""

    def formula(x, w):
        power = x["base"] + x["share"] * w["w"]
        limits = torch.cat([power - torch.tensor([0.0, 50.0]), -power])
        chance = {"stock": w["w"] - x["stock"]}
        equalities = {"shares": x["share"].sum() - 1}
        return Outcome(x["base"].sum() + x["stock"], equalities, chance=chance, individual={"plants": limits})

    variables = {"base": Variable(0, [0, 50]), "share": Variable(0, 1, shape=2), "stock": Variable(0, 10)}
    problem = Formula(formula, variables, standard(), delta={"plants": 0.1, "stock": 0})
    result = solved_exactly(problem, 13)
    assert result.x["share"][0] == 0 and result.x["stock"] == 10


def test_where_no_plan_is_safe_it_says_so_at_once(no_search):
    result = solve(threshold(standard(), 0.1, reach=2))
    assert result.status == "infeasible" and result.x["t"] == 2
    assert result.risks["below"].lower == approx(0.2)


def test_the_duals_give_the_sensitivities(no_search):
    """The least value at risk of w₀ + 2 w₁ is μ₀ + 2 μ₁ + k √(v₀ + 4 v₁ + 4 c)."""
    known = MomentSet({"w": Uncertain(-50, 50, mean=[1, 2])}, covariance=[[1, 0.5], [0.5, 1.5]])
    slopes = solve(least(lambda x, w: w["w"][0] + 2 * w["w"][1] - x, known, 50)).sensitivities
    assert slopes["mean"]["w"].tolist() == approx([1, 2], rel=1e-5)
    assert slopes["variance"]["w"].tolist() == approx([0.5, 2], rel=1e-5)
    assert (slopes["delta"]["limit"], slopes["constraint"]["limit"]) == approx((-50, -1), rel=1e-5)


# Stops, and sets that are too large to search.


@pytest.mark.parametrize("convex", [True, False])
def test_a_run_that_is_stopped_at_once_has_a_safe_plan_for_a_joint_constraint(convex, ample_grace):
    """Each side gets half of δ, which asks for √39 where Chebyshev's inequality would do with √20."""
    problem = tolerance(standard())
    if not convex:
        inner = problem.formula
        problem.formula = lambda x, w: replace(inner(x, w), objective=x["h"].sqrt())
    result = solve(problem, time_limit=0)
    assert result.status == "stopped" and result.risks["within"].upper <= 0.05
    assert 20**0.5 <= result.x["h"] <= 1.02 * 39**0.5
    check_plan(problem, result)


def test_a_large_set_of_estimates_gives_a_safe_plan_and_says_that_it_is_cautious(no_search):
    problem = ValueAtRisk(estimated=True)
    result = solve(problem)
    assert result.status == "solved" and any("closed forms alone" in note for note in result.notes)
    # The sample's own moments are in the set, and no return lies beyond the data.
    holdings, history = result.x["holdings"].numpy(), problem.history
    assert MODELS["portfolio"][1] < result.objective < -history.min().to_numpy() @ holdings
    assert checked(problem, result).status == "solved"


def test_the_atoms_of_many_risks_are_kept_as_a_rule(tmp_path, no_search):
    size = 80
    covariance = 0.3 + 0.7 * np.eye(size)
    known = MomentSet({"w": Uncertain(-10, 10, mean=0, shape=size)}, covariance=covariance)

    def formula(x, w):
        return Outcome(x["x"].sum(), individual={"cover": w["w"] + w["w"].roll(1) - x["x"]})

    problem = Formula(formula, {"x": Variable(0, 50, shape=size)}, known)
    optimum = size * cantelli(0.05) * 2.6**0.5
    solved_exactly(problem, optimum, checkpoint=tmp_path / "run.zip").save(tmp_path / "result.json")
    assert max(file.stat().st_size for file in tmp_path.iterdir()) < 8 * size**3 / 3
    assert len(json.loads((tmp_path / "result.json").read_text())["clouds"]) == 1
    stored, resumed = read_result(tmp_path / "result.json"), solve(problem, checkpoint=tmp_path / "run.zip")
    for result in (stored, resumed):
        check_risk(result.risks["cover[7]"], known, failure_event(problem, result, "cover[7]"))
    assert checked(problem, stored).status == "solved"
    write_report(problem, stored, tmp_path / "report.html")
    assert "linear programme, by HiGHS" in (tmp_path / "report.html").read_text(encoding="utf-8")

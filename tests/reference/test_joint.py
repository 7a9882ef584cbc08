"""Joint constraints, kinked supports and many linear limits. No risk here is taken on the solver's word."""

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import linprog

import torchrcc
from benchmarks.suites.engineering import MODELS, SAFE_WHEN_JOINT
from benchmarks.suites.many_limits import ManyLimits
from tests.reference.cases import TOLERANCE
from tests.reference.checks import check_plan, evaluate, failure_event
from tests.reference.models import Formula, single, standard
from tests.reference.referee import plan_risk
from tests.reference.solving import solved
from torchrcc import Outcome, Variable

REFEREE_SLACK = 1e-5  # the referee's bound may exceed the true risk by about this much
ROUNDING = 1e-8


def check_safe(problem, result, name):
    """The plan is safe by the referee, and the worst distribution that was found does not beat that bound."""
    assert result.status == "solved", result.notes
    check_plan(problem, result)
    bound = plan_risk(problem, result.x, name)
    assert result.risks[name].lower - ROUNDING <= bound <= problem.delta + REFEREE_SLACK


@pytest.mark.parametrize("seed", range(3))
def test_entries_in_different_units(seed):
    """The plan (3, 6) gives the first entry all the risk, by Cantelli, and the second cannot fail.

    Sharing the risk costs more: the first is at most 10/3, and then the second needs 7.5, beyond its range.
    """
    units = torch.tensor([1, 1e3], dtype=torch.float64)
    problem = Formula(
        lambda x, w: Outcome(x["x"].sum(), chance={"all": units * (w["w"] - x["x"])}),
        {"x": Variable(0, [10 / 3, 10])},
        standard(6, shape=(2,)),
        delta=0.1,
    )
    check_safe(problem, solved(problem, 9, {"x": [3, 6]}, seed=seed), "all")


@pytest.mark.parametrize("name", SAFE_WHEN_JOINT)
def test_engineering_limits_that_must_hold_together(name):
    """The optimum lies between that of the separate limits, a relaxation, and a plan known to be safe."""
    problem = MODELS[name].make(joint=True)
    result = torchrcc.solve(problem)
    check_safe(problem, result, "all")
    assert MODELS[name].known <= result.objective <= SAFE_WHEN_JOINT[name] * (1 + TOLERANCE)


def test_the_reservoir():
    problem = MODELS["reservoir"].make()
    result = torchrcc.solve(problem)
    check_safe(problem, result, "level")
    assert result.objective >= MODELS["reservoir"].known * (1 - TOLERANCE)


@pytest.mark.parametrize("size", [8, 12, 16, 24])
def test_a_budget_of_deviations(size):
    """The worst scenario spends the budget of 3 on the three largest weights. Any less cover has risk 1."""
    weights = torch.linspace(1, 3, size, dtype=torch.float64)
    problem = Formula(
        lambda x, w: Outcome(x["r"], chance={"cover": weights @ w["w"] - x["r"]}),
        {"r": Variable(0, 100)},
        single(-1, 1, shape=(size,), support=lambda w: w["w"].abs().sum() - 3),
        delta=0,
    )
    worst = float(weights[-3:].sum())
    assert solved(problem, worst).objective >= worst - ROUNDING


MONTHS, SWING = 12, 15
PAST = np.tril_indices(MONTHS, -1)
COSTS, DEMANDS = 1 + 0.4 * np.cos(np.arange(MONTHS)), 100 + 30 * np.sin(np.arange(MONTHS))


def production():
    """Each month's production is affine in the earlier demands. It and the stock must stay within limits."""
    costs, demands, past = torch.tensor(COSTS), torch.tensor(DEMANDS), tuple(map(torch.tensor, PAST))

    def outcome(x, w):
        made = x["base"] + costs.new_zeros(MONTHS, MONTHS).index_put(past, x["rule"]) @ w["w"]
        stock = 50 + (made - demands - w["w"]).cumsum(0)
        return Outcome(costs @ x["base"], chance={"ok": torch.cat([-made, made - 160, -stock, stock - 120])})

    variables = {"base": Variable(0, 160, shape=(MONTHS,)), "rule": Variable(-2, 2, shape=(len(PAST[0]),))}
    return Formula(outcome, variables, single(-SWING, SWING, shape=(MONTHS,)), delta=0)


def least_production_cost():
    """The robust counterpart, by HiGHS: a + b·w ≤ 0 on the box exactly if a + SWING Σ|b| ≤ 0.

    Its variables are the bases, the rule, and a bound on each |b| of the productions and of the stocks.
    """
    eye, running = np.eye(MONTHS), np.tril(np.ones((MONTHS, MONTHS)))
    sizes = [MONTHS, len(PAST[0]), 2 * MONTHS**2]
    base, rule, sizes_of_b = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    of_made = np.zeros((MONTHS, MONTHS, sum(sizes)))
    of_made[PAST] = rule
    b = np.concatenate([of_made, np.tensordot(running, of_made, 1)]).reshape(-1, sum(sizes))
    b_fixed = np.r_[0 * eye, -running].ravel()
    a, a_fixed = np.r_[base, running @ base], np.r_[0 * DEMANDS, 50 - running @ DEMANDS]
    swing = SWING * sizes_of_b.reshape(2 * MONTHS, MONTHS, -1).sum(1)
    found = linprog(
        COSTS @ base,
        np.r_[b - sizes_of_b, -b - sizes_of_b, swing + a, swing - a],
        np.r_[-b_fixed, b_fixed, np.repeat([160, 120], MONTHS) - a_fixed, a_fixed],
        bounds=np.repeat([(0, 160), (-2, 2), (0, np.inf)], sizes, 0),
    )
    assert found.success
    return found.fun


def test_a_decision_rule_under_many_linear_limits():
    problem = production()
    result = solved(problem, least_production_cost())
    points = {"w": SWING * np.r_[np.zeros((1, MONTHS)), np.eye(MONTHS)]}
    values = evaluate(failure_event(problem, result, "ok"), points)
    assert (values[0] + np.abs(values[1:] - values[0]).sum(0)).max() <= ROUNDING  # at the worst corners


def random_limits(seed, units):
    """The cheapest cover of three random sums of two correlated parameters, which must all hold together."""
    random = np.random.default_rng(seed)
    slopes, prices = torch.tensor(random.normal(size=(3, 2))), torch.tensor(random.uniform(1, 3, 3))
    slopes, units = slopes / slopes.norm(dim=1, keepdim=True), torch.tensor(units)
    correlation = random.uniform(-0.6, 0.6)
    return Formula(
        lambda x, w: Outcome(prices @ x["x"], chance={"all": units * (slopes @ w["w"] - x["x"])}),
        {"x": Variable(0, 12, shape=(3,))},
        single(-40, 40, mean=[0, 0], covariance=[[1, correlation], [correlation, 1]]),
        delta=0.1,
    )


@pytest.mark.parametrize("seed", range(4))
def test_no_answer_depends_on_the_units_of_one_entry(seed):
    units = 10 ** np.random.default_rng([seed, 1]).uniform(-6, 6, 3)
    plain, rescaled = random_limits(seed, np.ones(3)), random_limits(seed, units)
    first, second = torchrcc.solve(plain, seed=seed), torchrcc.solve(rescaled, seed=seed)
    check_safe(plain, first, "all")
    check_safe(rescaled, second, "all")
    assert second.objective == approx(first.objective, rel=TOLERANCE)


def test_many_separate_linear_limits():
    """Enough entries for M_k to work from a table of planes. On so wide a support each limit is a cone."""
    problem = ManyLimits(64)
    result = torchrcc.solve(problem, prove=False)
    spreads = (problem.exposure.mT @ result.x["x"]).numpy()
    correlation = 0.6 ** np.abs(np.arange(10) - np.arange(10)[:, None])
    deviations = np.sqrt((spreads @ correlation * spreads).sum(1))
    cantelli = 1 / (1 + ((1 - (problem.nominal @ result.x["x"]).numpy()) / deviations) ** 2)
    assert result.status == "solved" and cantelli.max() == approx(problem.delta, rel=TOLERANCE)
    assert (cantelli <= problem.delta).all()


def test_a_slope_that_passes_through_zero_is_no_kink():
    """The least power for a beam of width b that misses on both sides. Chebyshev puts the error at 1.5."""

    def forward(x, w):
        gain = (-(((w["w"] - x["aim"]) / x["b"]) ** 2)).exp() / x["b"] ** 2
        return Outcome(x["power"], chance={"link": 1 - x["power"] * gain})

    variables = {"power": Variable(0.1, 60), "b": Variable(0.2, 6), "aim": Variable(-2, 2)}
    solved(Formula(forward, variables, single(-8, 8, 0.3, 0.09), delta=0.04), np.e * 1.5**2)

"""Problems with hundreds of variables and rows, against closed forms and SciPy's linear programmes."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchrcc
from tests.reference.models import Formula, cantelli
from torchrcc import InputError, MomentSet, Outcome, Uncertain, Variable
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.jobs import perform
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.plan_space import PlanSpace
from torchrcc.planning.rounds import EXACT, solve
from torchrcc.results.result import BestPlan


def draw(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).uniform(1, 2, shape))


def assert_solves(problem, best):
    assert PlanSpace(trace_problem(problem)).sparse.hops
    result = torchrcc.solve(problem, prove=False)
    assert (result.status, result.objective) == ("solved", pytest.approx(best, rel=1e-4))


def test_transport_with_a_kinked_cost_for_each_market():
    costs, supplies, demands = draw(20, 7), 4 * draw(20, seed=1), 11 * draw(7, seed=2)

    def forward(x, w):
        missed = (x["sent"].sum(0) - demands).abs().sum()
        return Outcome((costs * x["sent"]).sum() + 1.3 * missed, {}, {"supply": x["sent"].sum(1) - supplies})

    # The same, with each market's miss as a variable.
    into, out, eye = np.tile(np.eye(7), 20), np.eye(20).repeat(7, 1), np.eye(7)
    matrix = np.block([[into, -eye], [-into, -eye], [out, np.zeros((20, 7))]])
    best = linprog(np.r_[costs.ravel(), np.full(7, 1.3)], matrix, np.r_[demands, -demands, supplies]).fun
    variables = {"sent": Variable(0, 30, shape=(20, 7))}
    assert_solves(Formula(forward, variables), best)


def test_discs_whose_optimum_is_at_no_vertex():
    gains = draw(80, 2)

    def forward(x, w):
        return Outcome(-(gains * x["x"]).sum(), {}, {"disc": x["x"].square().sum(1) - 1})

    assert_solves(Formula(forward, {"x": Variable(-2, 2, shape=(80, 2))}), -gains.norm(dim=1).sum().item())


def blends(copies):
    """Haverly's first network, at several prices. Each earns 400 times its scale, or locally 100 or 0."""
    scales = draw(copies)

    def forward(x, w):
        share, pooled, direct = x["share"][:, None], x["pooled"], x["direct"]
        made, sulphur = pooled + direct, (1 + 2 * share) * pooled + 2 * direct
        profits = made * torch.tensor([9.0, 15.0]) - (16 - 10 * share) * pooled - 10 * direct
        limits = {
            "demand": made - torch.tensor([100.0, 200.0]),
            "sulphur": sulphur - torch.tensor([2.5, 1.5]) * made,
        }
        return Outcome(-scales @ profits.sum(1), {}, limits)

    flows = Variable(0, 200, shape=(copies, 2))
    variables = {"share": Variable(0, 1, shape=(copies,)), "pooled": flows, "direct": flows}
    return Formula(forward, variables), -400 * scales.sum().item()


def test_many_blends_each_find_their_global_optimum():
    assert_solves(*blends(10))


def test_a_search_that_is_stopped_has_shown_ever_better_plans_and_returns_the_last():
    shown = []
    hooks = Hooks(
        listen=lambda event: isinstance(event, BestPlan) and shown.append(event.objective),
        interrupted=lambda: len(shown) >= 2,
    )
    problem = trace_problem(blends(200)[0])
    result = perform(problem, Options(), hooks, lambda run: solve(run, EXACT), solving=True)
    assert (result.status, result.breaches, result.rounds) == ("stopped", {}, ())
    assert shown[0] > shown[1] == result.objective


def test_a_linear_plan_under_an_uncertain_yield():
    costs, needs = draw(8, 8), draw(8, seed=1)

    def forward(x, w):
        short = needs - w["yield"] * x["sent"].sum(0)
        return Outcome((costs * x["sent"]).sum(), {}, {"supply": x["sent"].sum(1) - 3}, {"need": short})

    known = MomentSet({"yield": Uncertain(0, 2, mean=1, variance=0.05**2)})
    matrix = np.vstack([np.eye(8).repeat(8, 1), (0.05 * cantelli(0.05) - 1) * np.tile(np.eye(8), 8)])
    best = linprog(costs.numpy().ravel(), matrix, np.r_[np.full(8, 3), -needs]).fun
    assert_solves(Formula(forward, {"sent": Variable(0, 5, shape=(8, 8))}, known, delta=0.05), best)


def test_what_cannot_be_kept_sparse_is_refused_if_it_is_large():
    def forward(x, w):
        return Outcome(x["x"].sum(), {}, {"wave": torch.special.bessel_j0(x["x"])})

    with pytest.raises(InputError, match="6,000 variables and 6,000 constraints"):
        torchrcc.solve(Formula(forward, {"x": Variable(0, 5, shape=(6000,))}))

import pytest
from pytest import approx

import torchrcc
from tests.reference.cases import PLANS
from tests.reference.checks import check_plan
from tests.reference.more_plans import CONSTRAINTS, HARD, MEASURES
from tests.reference.solving import solved
from torchrcc.problems.pooling import Pooling

CASES = PLANS | CONSTRAINTS | MEASURES | HARD


@pytest.mark.parametrize("name", [name for name in CASES if name != "B1"])
def test_known_plan(name):
    """Where the presolve has had a part, the search must find the same without it."""
    case = CASES[name]
    route = solved(case.build(), case.objective, case.x).context.route
    if "closed form" in route or "programme" in route:
        solved(case.build(), case.objective, case.x, presolve=False)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_pooling_example_fails_in_two_ways(seed):
    risk = solved(Pooling(), PLANS["B1"].objective, seed=seed).risks["objective"]
    for short in (risk.atoms["D_Q"] < 65, risk.atoms["D_R"] < 132):
        assert risk.weights[risk.failing & short].sum() > 0.01


def test_a_smaller_delta_never_gives_a_better_optimum():
    profits = [PLANS["B1 robust"].objective]
    for delta in (0.005, 0.045, 0.055, 0.3):
        result = torchrcc.solve(Pooling(delta))
        assert result.status == "solved"
        check_plan(Pooling(delta), result)
        profits.append(result.objective)
    profits.insert(3, PLANS["B1"].objective)
    assert profits == approx(sorted(profits), rel=1e-6)

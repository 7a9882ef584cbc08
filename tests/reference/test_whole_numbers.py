"""Variables that take whole numbers, against enumeration and closed forms."""

import itertools

import numpy as np
import pytest
import torch
from pytest import approx

from benchmarks.suites.mixed_integer import floor_plan, valve_points
from tests.reference.models import Formula, cantelli
from tests.reference.solving import solved
from torchrcc import InputError, MomentSet, Outcome, Uncertain, Variable, audit, solve
from torchrcc.problems.plant_design import PlantDesign


def test_the_bundled_choice_of_units():
    """A concave cost is least at a vertex, where at most one unit is between its limits."""
    capacity, fixed = np.array([40, 60, 90, 120, 200]), np.array([30, 38, 55, 60, 150])
    rate = np.array([0.92, 0.9, 0.85, 0.8, 0.88]) - cantelli(0.05) * np.array([0.005, 0.01, 0.01, 0.03, 0.01])
    costs = []
    for shares, swing in itertools.product(itertools.product((0, 0.4, 1), repeat=5), range(5)):
        feed = capacity * shares
        lack = 130 + 4 * cantelli(0.05) - rate @ feed
        feed[swing] += max(lack, 0) / rate[swing]
        if shares[swing] and feed[swing] <= capacity[swing]:
            costs.append(fixed @ (feed > 0) + (8 * ((1 + feed) ** 0.6 - 1)).sum())
    built = solved(PlantDesign(), min(costs)).x["built"]
    assert built.dtype == torch.float64 and set(built.tolist()) == {0, 1}


def test_a_joint_limit_is_shared_among_whole_stocks():
    known = MomentSet({"use": Uncertain(-30, 30, mean=0, variance=1, shape=(2,))})

    def forward(x, w):
        return Outcome(x["n"][0] + 3.3 * x["n"][1], chance={"both": w["use"] - x["n"]})

    pairs = itertools.product(range(1, 21), repeat=2)
    least = min(a + 3.3 * b for a, b in pairs if 1 / (1 + a * a) + 1 / (1 + b * b) <= 0.1)
    solved(Formula(forward, {"n": Variable(1, 20, shape=(2,), integer=True)}, known, delta=0.1), least)


def test_a_limit_that_is_met_exactly_costs_no_further_unit():
    def forward(x, w):
        return Outcome(x["n"], chance={"enough": w["w"] - x["n"]})

    problem = Formula(
        forward, {"n": Variable(0, 49, integer=True)}, MomentSet({"w": Uncertain(0, 7)}), delta=0
    )
    assert solve(problem).x["n"].item() == 7


def test_a_whole_number_can_index_a_catalogue():
    prices = torch.tensor(np.random.default_rng(0).permutation(50) + 1.0)

    def forward(x, w):
        return Outcome(prices[x["item"].long()] * (1 + (x["size"] - x["item"] / 50) ** 2))

    result = solve(Formula(forward, {"item": Variable(0, 49, integer=True), "size": Variable(0, 1)}))
    assert result.x["item"].item() == prices.argmin() and result.objective == approx(1)


def test_an_assignment_under_equalities():
    case = floor_plan(4)
    solved(case.problem(), case.enumerated())


@pytest.mark.parametrize("seed", range(3))
def test_random_quadratics_match_enumeration(seed):
    random = np.random.default_rng(seed)
    form, slope, row = (torch.tensor(random.normal(size=shape)) for shape in ((4, 4), 4, 4))
    grid = torch.cartesian_prod(*[torch.arange(-3.0, 5, dtype=torch.float64)] * 4)
    values = ((grid @ form) * grid).sum(1) + grid @ slope
    allowed = (grid @ row <= 1) & (grid.sum(1) == 2)

    def forward(x, w):
        n = x["n"]
        return Outcome(n @ form @ n + slope @ n, {"sum": n.sum() - 2}, {"row": row @ n - 1})

    solved(
        Formula(forward, {"n": Variable(-3.5, 4.2, shape=(4,), integer=True)}), float(values[allowed].min())
    )


def test_only_fractions_meet_the_equality():
    problem = Formula(
        lambda x, w: Outcome(x["n"], {"odd": 2 * x["n"] - 7}), {"n": Variable(0, 9, integer=True)}
    )
    result = solve(problem)
    assert result.status == "infeasible" and result.breaches == {"odd": approx(1)}


def test_an_audit_names_a_fraction():
    problem = Formula(lambda x, w: Outcome(x["n"].sum()), {"n": Variable(0, 9, shape=(2,), integer=True)})
    result = audit(problem, {"n": [3, 4.25]})
    assert result.status == "infeasible" and result.breaches == {"n[1]": 0.25}
    assert "n[1] must be a whole number" in result.notes[-1]


def test_a_range_with_no_whole_number_is_refused():
    with pytest.raises(InputError, match="'n' takes whole numbers, but there is none between 0.2 and 0.8"):
        Formula(lambda x, w: Outcome(x["n"]), {"n": Variable(0.2, 0.8, integer=True)})


@pytest.mark.parametrize("seed", range(3))
def test_backing_off_from_a_kink_keeps_the_basin(seed):
    """SCIP's optimum has three generators at kinks of their ripples, and a fourth that meets the load.

    One round searches globally only under the mean load, so the run is given a start in that basin.
    """
    power = np.array([0, 0, 0, 0, 3, 5, 0, 5]) * np.pi / 0.06
    power[2] = 800 + 15 * cantelli(0.05) - power.sum()
    power -= 1e-3 * np.random.default_rng(seed).random(8) * (power > 0)  # so that the start itself is unsafe
    start = {"on": 1.0 * (power > 0), "power": power}
    result = solve(valve_points().problem(), x0=start, seed=seed, max_rounds=1, prove=False)
    assert result.objective == approx(8950.008, rel=1e-5)

"""Huge numbers that stand for "no limit"."""

import shutil
from pathlib import Path

import pytest

from torchrcc import InputError, NetworkProblem, solve
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.options import Options
from torchrcc.running.fingerprint import fingerprint

EXAMPLES = Path(__file__).parents[2] / "examples"
OPENED = ("max: 500", "max: 550", "capacity: 400")  # Gasoil, Marine and the tank
HUGE = ["999999999", "1e12", "1e20", "1e30"]


@pytest.fixture
def plant(load, tmp_path):
    """The tutorial's plant with some limits replaced."""
    shutil.copy(EXAMPLES / "history.csv", tmp_path)

    def plant(limit, *changes):
        text = (EXAMPLES / "plant.yaml").read_text()
        for old, new in (*((old, f"{old.split()[0]} {limit}") for old in OPENED), *changes):
            assert old in text
            text = text.replace(old, new)
        return load(text)

    return plant


def upper(problem):
    return problem.variables["flow"].upper


def with_limits(network, limit):
    for item in network["inputs"] + network["products"]:
        item["max"] = limit
    for item in network["pools"] + network["arcs"]:
        item["capacity"] = limit
    return network


def test_the_tutorials_plant_gives_its_usual_answer(plant):
    # None of the three limits binds. test_solving.py derives the profit.
    result = solve(plant("1e12"))
    assert (result.status, result.objective) == ("solved", pytest.approx(23_597.8, rel=1e-4))


@pytest.mark.parametrize("limit", ["1e7", *HUGE])
def test_a_huge_limit_is_the_same_as_none(plant, limit):
    # The tank gets 350 + 200, Boiler takes 200, and Marine's demand is at most 520.
    assert upper(plant(limit)) == [550, 200, 2 * 520, 200]
    huge, absent = (fingerprint(trace_problem(plant(each)), Options(), 1) for each in (limit, "null"))
    assert huge == absent


def test_ordinary_limits_stay_as_written(plant):
    assert upper(NetworkProblem(EXAMPLES / "plant.yaml")) == [400, 200, 500, 200]
    assert upper(plant("99999")) == [550, 200, 99999, 200]


@pytest.mark.parametrize("unit", [1e-9, 1e10, 1e20])
def test_a_network_in_other_units_has_no_huge_limit(load, haverly, unit):
    with_limits(haverly, 300 * unit)["products"][0]["max"] = 100 * unit
    assert upper(load(haverly)) == pytest.approx([100 * unit, 300 * unit, 100 * unit, 300 * unit])


@pytest.mark.parametrize("limit", [None, *HUGE])
def test_a_scarce_ingredient_bounds_the_plentiful_ones(load, haverly, limit):
    # Only c2 is below p2's limit, and 100 of it can carry 100 of c3.
    with_limits(haverly, limit)["inputs"][1]["max"] = haverly["products"][0]["max"] = 100
    assert upper(load(haverly)) == pytest.approx([100, 2 * 200, 100, 2 * 200])


def test_a_product_that_cannot_be_made_needs_no_limit(load, haverly):
    with_limits(haverly, 1e20)["products"][0]["max"] = 100
    haverly["products"][1]["quality_max"]["q1"] = 0.5
    # p1 is half c1 and half c3: 100 · (9 − 8).
    result = solve(load(haverly))
    assert (result.status, result.objective) == ("solved", pytest.approx(100))


@pytest.mark.parametrize("others", [None, 100])
@pytest.mark.parametrize("limit", ["1e12", "1e20"])
def test_a_flow_with_no_real_limit_is_refused(load, haverly, limit, others):
    with_limits(haverly, limit)["products"][0]["max"] = others or limit
    with pytest.raises(InputError, match=rf"bounds the flow 'o1 -> p{2 if others else 1}' below 1e\+.*'max'"):
        load(haverly)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("cost: 390", "cost: 390\n    min: 50"), "take up the 'min' of 'Residue'"),
        (("cost: 390", "cost: -16"), "from 'Residue' can have a negative cost"),
        (("storage_cost: 15", "quadratic_storage_cost: -1"), "'quadratic_storage_cost' can be negative"),
    ],
)
def test_demand_is_no_bound_where_a_surplus_has_a_use(plant, change, cause):
    with pytest.raises(InputError, match=f"'Gasoil -> Marine'.*'demand' for 'Marine' does not.*{cause}"):
        plant("1e12", change)


def test_a_rebate_that_the_costs_outweigh_leaves_demand_a_bound(plant):
    assert upper(plant("1e12", ("cost: 4}", "cost: -4}"), ("cost: 390", "cost: -14")))[2] == 2 * 520

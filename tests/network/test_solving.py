import math
from pathlib import Path

import pytest

from tests.reference.cases import NETWORKS, PLANS
from torchrcc import NetworkProblem, solve


@pytest.mark.parametrize("name", NETWORKS)
def test_classical_networks_reach_their_proved_optima(name):
    result = solve(NetworkProblem(name))
    assert result.status == "solved"
    assert result.objective == pytest.approx(NETWORKS[name], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "case", "risks"), [("pooling", "B1", {"objective"}), ("haverly_sulphur", "B5", {"p1", "p2"})]
)
def test_uncertain_networks_come_out_from_their_files(name, case, risks):
    result = solve(NetworkProblem(name))
    assert result.status == "solved"
    assert result.objective == pytest.approx(PLANS[case].objective, rel=1e-4)
    assert set(result.risks) == risks
    assert all(risk.upper <= 0.05 for risk in result.risks.values())


def test_the_tutorials_plant_from_its_table():
    problem = NetworkProblem(Path(__file__).parents[2] / "examples" / "plant.yaml")
    # Cantelli's inequality, at the greatest mean and variance that the table allows.
    cost, sulphur, _ = (
        item.mean.upper + math.sqrt(19 * item.variance.upper)
        for item in problem.uncertainty.parameters.values()
    )
    # Marine is made for the least demand and the most sulphur, since its quantiles lie beyond those ends.
    into_marine, into_boiler = 320 * (0.5 - 0.1) / (1.2 - 0.1), 200 * (1.0 - 0.1) / (sulphur - 0.1)
    costs = 480 * (into_marine + into_boiler) + cost * (320 - into_marine) + (cost + 4) * (200 - into_boiler)
    result = solve(problem)
    assert (result.status, result.objective) == (
        "solved",
        pytest.approx(660 * 320 + 560 * 200 - costs, rel=1e-4),
    )


def test_a_network_with_no_pool_and_a_fixed_amount(load):
    # Half of each input just meets the limit: 10 · (9 − (2 + 6) / 2).
    problem = load(
        """
        qualities: [s]
        inputs: [{name: sour, cost: 2, quality: {s: 3}}, {name: sweet, cost: 6, quality: {s: 1}}]
        products: [{name: fuel, price: 9, min: 10, max: 10, quality_max: {s: 2}}]
        arcs: [{from: sour, to: fuel}, {from: sweet, to: fuel}]
        """
    )
    result = solve(problem)
    assert (result.status, result.objective) == ("solved", pytest.approx(50))
    assert problem.flows(result.x) == pytest.approx({"sour -> fuel": 5, "sweet -> fuel": 5}, rel=1e-5)


def test_a_pool_with_one_feed(load, haverly):
    # With c2 alone in the pool, p2 is half c2 and half c3: 200 · (15 − 13).
    del haverly["arcs"][0]
    result = solve(load(haverly))
    assert (result.status, result.objective) == ("solved", pytest.approx(400))


def test_demands_that_only_mixing_makes_impossible(load, haverly):
    # One pool cannot be both sweet enough for p2 and sour enough for p1.
    del haverly["arcs"][4:]
    haverly["products"][0] |= {"min": 10, "quality_min": {"q1": 2}}
    haverly["products"][1] |= {"min": 10}
    assert solve(load(haverly)).status == "infeasible"

"""Pools that feed pools."""

import pytest

from benchmarks.peers.blending import Blending, by_ends
from benchmarks.suites.series_networks import equivalent, series_network, uncertain
from torchrcc import InputError, audit, solve
from torchrcc.report.plant_tables import network_plan

CHAIN = """
    qualities: [s]
    units: {flow: t/day, quality: {s: ppm}}
    inputs:
      - {name: sour, cost: 2, quality: {s: 4}}
      - {name: sweet, cost: 6, quality: {s: 1}}
      - {name: mild, cost: 5, max: 30, quality: {s: 2}}
    pools: [{name: last}, {name: first, capacity: 60}]
    products: [{name: fuel, price: 9, quality_max: {s: 2}}]
    arcs:
      - {from: sour, to: first}
      - {from: sweet, to: first}
      - {from: first, to: last, capacity: 45, cost: 1}
      - {from: mild, to: last}
      - {from: last, to: fuel}
    """
BEST = {
    "sour -> first": 15,
    "sweet -> first": 30,
    "first -> last": 45,
    "mild -> last": 30,
    "last -> fuel": 75,
}


def test_a_chain_worked_by_hand(load):
    # One part of sour to two of sweet just meets the limit, and fills the arc between the pools.
    problem = load(CHAIN)
    assert problem.variables["flow"].upper == [45 + 30]
    result = solve(problem)
    assert (result.status, result.objective) == ("solved", pytest.approx(75 * 9 - 30 - 180 - 45 - 150))
    assert problem.flows(result.x) == pytest.approx(BEST, rel=1e-5)


# SCIP proves these, with `python -m benchmarks.series_networks`.
@pytest.mark.parametrize(
    ("index", "risky", "profit"),
    [(0, False, 760.7222), (7, False, 589.4788), (2, True, 1119.8282), (25, True, 368.1547)],
)
def test_invented_networks_reach_their_proved_optima(load, index, risky, profit):
    document = series_network(index)
    problem = load(uncertain(document) if risky else document)
    result = solve(problem)
    assert (result.status, result.objective) == ("solved", pytest.approx(profit, rel=1e-4))
    assert Blending(equivalent(document) if risky else document).breach(by_ends(result.flows)) < 1e-6


def test_an_audit_names_what_a_plan_breaks_between_pools(load, tmp_path):
    flows = BEST | {"sour -> first": 20, "first -> last": 51, "last -> fuel": 81, "sweet -> first": 30}
    rows = [f"{name.replace(' -> ', ';')};{flow}" for name, flow in flows.items()]
    (tmp_path / "plan.csv").write_text("\n".join(["from;to;flow", *rows]))
    breaches = audit(load(CHAIN), tmp_path / "plan.csv").breaches
    assert breaches.pop("the upper limit on s in fuel") > 0
    assert breaches == pytest.approx(
        {
            "the balance of first": 1,
            "the greatest flow on first -> last": 6,
            "the most that last -> fuel can carry": 6,
        }
    )


def test_a_least_amount_that_the_series_rules_out_is_refused(load):
    # With 10 of sweet, at most 5 of sour can pass.
    with pytest.raises(InputError, match="'min' of 'fuel' cannot be met within the quality limits; .* 15"):
        load(CHAIN.replace("cost: 6,", "cost: 6, max: 10,").replace("price: 9,", "price: 9, min: 60,"))


def test_the_report_follows_each_input_through_the_pools(load):
    page = network_plan(load(CHAIN).network, BEST)
    assert "sweet 40%, mild 40%, sour 20%" in page
    assert "<td>s in fuel (ppm)</td><td>-</td><td>2</td><td>2</td>" in page
    assert "<td>first</td><td>45</td><td>sweet 66.7%, sour 33.3%</td>" in page
    assert "flow (t/day)" in page
    lefts = [
        float(page.split(f"<title>{name}: ")[1].split('x="')[1].split('"')[0])
        for name in ("sour", "first", "last", "fuel")
    ]
    assert lefts == sorted(set(lefts))


def test_a_value_beside_an_arcs_flow_is_not_the_plan(load, haverly, tmp_path):
    arcs = [(arc["from"], arc["to"]) for arc in haverly["arcs"]]
    rows = [f"{source},{target},0,7" for source, target in arcs]
    (tmp_path / "plan.csv").write_text("\n".join(["from,to,flow,value", *rows]))
    with pytest.warns(UserWarning, match="from column 3, 'flow'"):
        assert not any(audit(load(haverly), tmp_path / "plan.csv").flows.values())

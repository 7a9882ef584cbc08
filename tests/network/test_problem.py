"""The tensor model against the network's rules, written arc by arc."""

import random

import pytest
import torch

from torchrcc import InputError
from torchrcc.formulation.traced import trace_problem
from torchrcc.network.problem import NetworkProblem
from torchrcc.network.terms import solver_plan
from torchrcc.problems.pooling import Pooling


def random_network(draw):
    def value(low, high):
        return draw.choice([draw.uniform(low, high)] * 3 + [{"lower": low, "upper": high}])

    def sometimes(chance, **entries):
        return entries if draw.random() < chance else {}

    def limits(most):
        return sometimes(0.15, min=draw.uniform(0, 5)) | sometimes(0.6, max=draw.uniform(most / 3, most))

    inputs = [
        {"name": f"i{at}", "cost": value(1, 9), "quality": {"a": value(0, 4), "b": draw.uniform(90, 99)}}
        | limits(60)
        for at in range(draw.randint(2, 4))
    ]
    pools = [
        {"name": f"t{at}"} | sometimes(0.5, capacity=draw.uniform(10, 40)) for at in range(draw.randint(0, 3))
    ]
    products = [
        {"name": f"p{at}", "price": value(5, 15)}
        | limits(60)
        | {"quality_max": sometimes(0.6, a=draw.uniform(2, 4)) | sometimes(0.3, b=draw.uniform(95, 99))}
        | {"quality_min": sometimes(0.3, a=draw.uniform(0, 2)) | sometimes(0.3, b=draw.uniform(90, 95))}
        | sometimes(0.5, demand=value(0, 20), storage_cost=value(0, 2), quadratic_storage_cost=value(0, 1))
        for at in range(draw.randint(1, 3))
    ]

    def some(nodes):
        return draw.sample(nodes, draw.randint(1, len(nodes)))

    pairs = [(item, pool) for at, pool in enumerate(pools) for item in some(inputs + pools[:at])]
    pairs += [(source, product) for source in pools + some(inputs) for product in some(products)]
    draw.shuffle(pairs)
    arcs = [
        {"from": source["name"], "to": target["name"], "cost": value(0, 1)}
        | sometimes(0.5 if target in pools else 1, capacity=draw.uniform(10, 25))
        for source, target in pairs
    ]
    return {"qualities": ["a", "b"], "inputs": inputs, "pools": pools, "products": products, "arcs": arcs}


def random_flows(draw, network):
    """Flows that balance at every pool, and may break anything else."""
    size = draw.choice([5, 15, 30])
    flows = {
        (arc["from"], arc["to"]): draw.choice([0, size, size]) * draw.random() for arc in network["arcs"]
    }
    for pool in reversed(network["pools"]):
        weights = {arc: draw.random() for arc in flows if arc[1] == pool["name"]}
        sent = sum(flow for arc, flow in flows.items() if arc[0] == pool["name"])
        flows |= {arc: sent * weight / sum(weights.values()) for arc, weight in weights.items()}
    return flows


def by_the_rules(network, flows, w):
    """The profit, and whether every limit is met."""

    def known(value, name):
        return w[name] if isinstance(value, dict) else value

    def total(end, name):
        return sum(flow for arc, flow in flows.items() if arc[end] == name)

    def within(amount, node):
        return node.get("min", 0) <= amount <= node.get("max", node.get("capacity", 1e9))

    def blend(name, key):
        return sum(
            flow * quality[arc[0]][key] for arc, flow in flows.items() if arc[1] == name and flow
        ) / total(1, name)

    profit, met, quality = 0, True, {}
    for arc in network["arcs"]:
        flow = flows[arc["from"], arc["to"]]
        profit -= flow * known(arc["cost"], f"cost of {arc['from']} -> {arc['to']}")
        met &= within(flow, arc)
    for item in network["inputs"]:
        name = item["name"]
        profit -= total(0, name) * known(item["cost"], f"cost of {name}")
        met &= within(total(0, name), item)
        quality[name] = {key: known(value, f"{key} of {name}") for key, value in item["quality"].items()}
    for pool in network["pools"]:
        met &= within(total(1, pool["name"]), pool)
        if total(1, pool["name"]):
            quality[pool["name"]] = {key: blend(pool["name"], key) for key in "ab"}
    for product in network["products"]:
        name, made = product["name"], total(1, product["name"])
        sold = min(made, known(product.get("demand", made), f"demand for {name}"))
        profit += sold * known(product["price"], f"price of {name}")
        profit -= (made - sold) * known(product.get("storage_cost", 0), f"storage cost of {name}")
        profit -= (made - sold) ** 2 * known(
            product.get("quadratic_storage_cost", 0), f"quadratic storage cost of {name}"
        )
        met &= within(made, product)
        if made:
            met &= all(blend(name, key) <= limit for key, limit in product["quality_max"].items())
            met &= all(blend(name, key) >= limit for key, limit in product["quality_min"].items())
    return profit, met


def by_the_model(traced, plan, scenario):
    certain = traced.certain(plan, scenario)
    excesses = [plan - traced.variables.upper, traced.variables.lower - plan]
    excesses += [row.abs() for row in certain[: len(traced.equalities)]] + list(
        certain[len(traced.equalities) :]
    )
    excesses += [loss(plan, scenario)[0] for name, loss in traced.losses.items() if name != "objective"]
    return -traced.losses["objective"](plan, scenario)[0].item(), bool(torch.cat(excesses).max() <= 1e-9)


@pytest.mark.parametrize("most_dense", [0, 100])
def test_random_networks_follow_the_rules(load, monkeypatch, most_dense):
    monkeypatch.setattr("torchrcc.network.problem.MOST_DENSE_ARCS", most_dense)
    draw, verdicts = random.Random(most_dense), []
    for _ in range(45):
        network = random_network(draw)
        try:
            problem = load(network)
        except InputError as error:
            assert "cannot be met" in str(error)
            continue
        traced = trace_problem(problem)
        box = traced.support.layout
        for _ in range(30):
            flows = random_flows(draw, network)
            named = {f"{source} -> {target}": flow for (source, target), flow in flows.items()}
            x = solver_plan(problem, named)
            assert problem.flows(x) == pytest.approx(named)
            scenario = torch.tensor(
                list(map(draw.uniform, box.lower.tolist(), box.upper.tolist())), dtype=torch.float64
            )
            profit, met = by_the_rules(network, flows, dict(zip(box.names, scenario.tolist(), strict=True)))
            assert by_the_model(traced, traced.variables.pack(x), scenario) == (pytest.approx(profit), met)
            verdicts.append(met)
    assert min(verdicts.count(True), verdicts.count(False)) > 100


def test_a_fixed_supply_is_an_equality(load, haverly):
    haverly["inputs"][0] |= {"min": 20, "max": 20}
    x = {"share": torch.tensor([0.25, 0.75]).double(), "flow": torch.tensor([0, 100, 0, 0]).double()}
    assert load(haverly)(x, {}).equalities["supply totals"].tolist() == [5]


def test_a_product_that_is_not_made_has_no_excess():
    traced = trace_problem(NetworkProblem("haverly_sulphur"))
    plan = traced.variables.pack({"share": [0.3, 0.7], "flow": [0, 80, 0, 20]})
    assert traced.losses["p1"](plan, traced.support.layout.upper)[0].tolist() == [0]


def test_the_papers_file_has_the_papers_profit():
    ours, theirs = trace_problem(NetworkProblem("pooling")), trace_problem(Pooling())
    plan = ours.variables.pack({"share": [0.25, 0.75], "flow": [60, 140, 10, 0]})
    flows = {"X_A": 50, "X_B": 150, "X_C": 10, "X_Q": 70, "X_R": 140, "Y_Q": 60, "Y_R": 140}
    same = theirs.variables.pack(flows | {"X_CQ": 10, "X_CR": 0, "Z": 1.5})
    order = [3, 4, 0, 1, 2]  # the file lists costs before demands
    for side in ("lower", "upper"):
        scenario = getattr(ours.support.layout, side)
        assert torch.equal(scenario[order], getattr(theirs.support.layout, side))
        assert ours.losses["objective"](plan, scenario) == theirs.losses["objective"](same, scenario[order])

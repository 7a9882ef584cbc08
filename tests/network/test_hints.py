"""The bound and the starts, against published relaxations, known optima and the network's own rules."""

import itertools
import random

import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.peers.blending import Blending, by_ends
from benchmarks.suites.large_networks import large_network
from benchmarks.suites.series_networks import equivalent, series_network, uncertain
from tests.network.test_problem import by_the_rules, random_flows, random_network
from tests.reference.cases import NETWORKS, PLANS
from torchrcc import InputError, NetworkProblem, Outcome
from torchrcc.errors import Interrupted
from torchrcc.network.margins import Margins
from torchrcc.solvers import highs

# Published values. Ours can be less, since the envelopes use the least bound on each arc.
PQ_RELAXATIONS = {"haverly1": 500, "haverly2": 1000, "haverly3": 800, "bental4": 550, "foulds2": 1100}
PQ_RELAXATIONS |= {"adhya1": 840.27, "adhya4": 961.93, "rt2": 6034.87}


@pytest.mark.parametrize("name", PQ_RELAXATIONS)
def test_the_bound_is_as_tight_as_the_pq_relaxation(name):
    assert NETWORKS[name] - 1e-6 <= NetworkProblem(name).solver_hints().bound <= PQ_RELAXATIONS[name] + 0.01


@pytest.mark.parametrize(("name", "case"), [("pooling", "B1"), ("haverly_sulphur", "B5")])
def test_the_bound_holds_under_uncertainty(name, case):
    assert NetworkProblem(name).solver_hints().bound >= PLANS[case].objective


@pytest.mark.parametrize(
    ("measure", "delta", "cost"), [("var", 0.1, 5 + 3 * 0.5), ("cvar", 0.1, 5 + 3 * 0.5), ("var", 0, 8)]
)
def test_with_no_pool_the_bound_is_cantellis_optimum(load, measure, delta, cost):
    network = """
        qualities: [s]
        inputs:
          - {name: sour, cost: 2, quality: {s: {lower: 2, upper: 4, mean: 3, std: 0.1}}}
          - {name: sweet, cost: {lower: 2, upper: 8, mean: 5, std: 0.5}, quality: {s: 1}}
        products: [{name: fuel, price: 9, max: 10, quality_max: {s: 2}, delta: 0.2}]
        arcs: [{from: sour, to: fuel}, {from: sweet, to: fuel}]
        """
    sour = (2 - 1) / (3 + 2 * 0.1 - 1)
    bound = load(network, measure=measure, delta={"objective": delta}).solver_hints().bound
    assert bound == pytest.approx(10 * (9 - 2 * sour - cost * (1 - sour)), rel=1e-6)


def test_no_feasible_plan_of_a_random_network_beats_its_bound(load):
    """These values have only ranges, so a safe plan must hold in every scenario."""
    draw, started = random.Random(1), 0
    for _ in range(25):
        network = random_network(draw)
        try:
            problem = load(network)
        except InputError:
            continue
        hints, ranges = problem.solver_hints(), problem.network.ranges
        corners = [{name: ends[side] for name, ends in ranges.items()} for side in (0, 1)]
        corners += [{name: ends["cost" in name] for name, ends in ranges.items()}]
        for flows in [random_flows(draw, network) for _ in range(20)]:
            profits, met = zip(*(by_the_rules(network, flows, w) for w in corners), strict=True)
            assert not all(met) or min(profits) <= hints.bound + 1e-9
        for start in hints.starts[:1]:
            flows = by_ends(problem.flows(start))
            assert min(by_the_rules(network, flows, w)[0] for w in corners) <= hints.bound + 1e-9
            started += any(flows.values())
    assert started >= 10


def test_margins_lie_on_their_side_of_the_worst_quantile(load, haverly):
    draw, tight = random.Random(0), 0
    grid = np.linspace(0, 1, 201)

    def greatest_mass(beyond, mean, variance):
        moments = {"A_eq": [grid**0, grid, grid**2], "b_eq": [1, mean, mean**2 + variance]}
        return -linprog(-1.0 * beyond, **moments).fun

    for _ in range(30):
        mean, delta, sign = draw.uniform(0.05, 0.95), draw.uniform(0.02, 0.5), draw.choice([-1, 1])
        variance = draw.uniform(0.02, 0.98) * mean * (1 - mean)
        haverly["inputs"][0]["cost"] = {"lower": 0, "upper": 1, "mean": mean, "variance": variance}
        margins = Margins(load(haverly).network)
        safe, reached = (find("cost of c1", sign, delta) for find in (margins.safe, margins.reached))
        assert greatest_mass(sign * grid > sign * safe, mean, variance) <= delta + 1e-9
        if reached is not None:
            assert greatest_mass(sign * grid >= sign * reached - 2 * grid[1], mean, variance) > delta
            tight += 1
    assert tight >= 20


@pytest.mark.parametrize("document", [large_network(100), large_network(400), series_network(4)])
def test_the_first_start_is_a_feasible_plan(load, document):
    problem, rules = load(document), Blending(document)
    hints = problem.solver_hints()
    feasible, relaxed = (by_ends(problem.flows(start)) for start in hints.starts)
    assert rules.breach(feasible) < 1e-9
    assert 0 < rules.profit(feasible) <= hints.bound == pytest.approx(rules.profit(relaxed))


def test_the_first_start_is_safe(load):
    problem, rules = load(uncertain(series_network(3))), Blending(equivalent(series_network(3)))
    flows = by_ends(problem.flows(problem.solver_hints().starts[0]))
    assert rules.breach(flows) < 1e-9 and rules.profit(flows) > 0


def test_the_first_start_meets_least_amounts_at_a_loss(load, haverly):
    for product in haverly["products"]:
        product |= {"min": 50, "price": 0}
    problem = load(haverly)
    assert Blending(haverly).breach(by_ends(problem.flows(problem.solver_hints().starts[0]))) < 1e-9


def test_a_network_too_large_to_keep_inputs_apart_gets_a_weaker_bound(load, monkeypatch):
    document = large_network(100)
    strong = load(document).solver_hints().bound
    monkeypatch.setattr("torchrcc.network.streams.MOST_ENTRIES", 0)
    problem = load(document)
    hints = problem.solver_hints()
    assert hints.bound > strong
    assert Blending(document).breach(by_ends(problem.flows(hints.starts[0]))) < 1e-9


def test_there_is_no_bound_where_the_relaxation_would_not_hold(load, haverly):
    class Subsidised(NetworkProblem):
        def forward(self, x, w):
            return Outcome(super().forward(x, w).objective + 1000)

    assert Subsidised("haverly1").solver_hints().bound is None
    haverly["products"][0] |= {"demand": 10, "quadratic_storage_cost": -1}
    assert load(haverly).solver_hints().bound is None


@pytest.mark.parametrize("solved", range(4))
def test_a_run_that_is_out_of_time_keeps_the_hints_found_so_far(load, haverly, monkeypatch, solved):
    problem, minimise, count = load(haverly), highs.minimise, itertools.count()

    def until_overdue(*programme):
        if next(count) >= solved:
            raise Interrupted
        return minimise(*programme)

    monkeypatch.setattr(highs, "minimise", until_overdue)
    hints = problem.solver_hints()
    assert (hints.bound is not None) == (solved > 0)
    assert Blending(haverly).breach(by_ends(problem.flows(hints.starts[0]))) < 1e-9

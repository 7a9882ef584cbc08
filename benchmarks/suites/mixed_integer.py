"""Problems with whole numbers. Each is written once, for PyTorch and for SCIP.

A chance constraint comes with its closed form, which is what SCIP is given. A limit that is linear in w
needs k Σ|aᵢ|σᵢ of room under means and variances, and k √(aᵀΣa) under a covariance, with k = √((1 − δ)/δ).
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import torch

from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable

DELTA = 0.05
K = ((1 - DELTA) / DELTA) ** 0.5
TORCH = SimpleNamespace(array=torch.tensor, sqrt=torch.sqrt, sin=torch.sin, abs=torch.abs, log=torch.log)


@dataclass
class Case:
    variables: dict
    certain: Callable  # (x, ops) → objective, equalities, inequalities
    convex: bool
    uncertainty: MomentSet | None = None
    chance: Callable | None = None  # (x, w) → the chance constraints by name
    closed_form: Callable | None = None  # (x, ops) → rows ≤ 0 that say the same
    enumerated: Callable | None = None  # gives the optimum, where SCIP is too slow or too coarse

    def problem(self):
        case = self

        class Model(Problem):
            def forward(self, x, w):
                objective, equalities, inequalities = case.certain(x, TORCH)
                named = (
                    {f"row {at}": row for at, row in enumerate(rows)} for rows in (equalities, inequalities)
                )
                equalities, inequalities = named
                chance = case.chance(x, w) if case.chance else {}
                return Outcome(
                    objective, {f"={name}": row for name, row in equalities.items()}, inequalities, chance
                )

        return Model(self.variables, self.uncertainty, delta=DELTA)


def binaries(*shape):
    return Variable(0, 1, shape=shape, integer=True)


def factors(count, uncorrelated=False):
    known = {"z": Uncertain(-40, 40, mean=0, variance=None if uncorrelated else 1, shape=(count,))}
    return MomentSet(known, covariance=np.eye(count) if uncorrelated else None)


def knapsack(size=50):
    """Weights that move with four uncorrelated factors."""
    random = np.random.default_rng(1)
    weight = random.uniform(10, 60, size)
    value, loading = weight + random.uniform(0, 25, size), random.normal(0.3, 1, (4, size))
    room = 0.4 * weight.sum()
    return Case(
        {"take": binaries(size)},
        lambda x, ops: (-(ops.array(value) @ x["take"]), [], []),
        True,
        factors(4, uncorrelated=True),
        lambda x, w: {"weight": (torch.tensor(weight) + w["z"] @ torch.tensor(loading)) @ x["take"] - room},
        lambda x, ops: [weight @ x["take"] + K * ops.sqrt(((loading @ x["take"]) ** 2).sum()) - room],
    )


def depots():
    """Which of ten depots to open, for six towns with uncertain demand."""
    random = np.random.default_rng(2)
    cost, fixed = random.uniform(1, 9, (10, 6)), random.uniform(150, 400, 10)
    size, demand = random.uniform(70, 150, 10), random.uniform(30, 60, 6)

    def certain(x, ops):
        total = ops.array(fixed) @ x["open"] + (ops.array(cost) * x["flow"]).sum()
        return total, [], [x["flow"].sum(1) - ops.array(size) * x["open"]]

    return Case(
        {"open": binaries(10), "flow": Variable(0, 100, shape=(10, 6))},
        certain,
        True,
        factors(6),
        lambda x, w: {f"town {j}": demand[j] + 3 * w["z"][j] - x["flow"][:, j].sum() for j in range(6)},
        lambda x, ops: [demand + 3 * K - x["flow"].sum(0)],
    )


def spares(size=6):
    """Stocks that must all suffice together. Chebyshev's tails add."""
    random = np.random.default_rng(3)
    price, use, spread = random.uniform(1, 9, size), random.uniform(5, 20, size), random.uniform(0.7, 2, size)
    return Case(
        {"stock": Variable(np.ceil(use + 1), np.floor(use + 38 * spread), integer=True)},
        lambda x, ops: (ops.array(price) @ x["stock"], [], []),
        True,
        factors(size),
        lambda x, w: {"all": torch.tensor(use) + torch.tensor(spread) * w["z"] - x["stock"]},
        lambda x, ops: [(spread**2 / (spread**2 + (x["stock"] - use) ** 2)).sum() - DELTA],
    )


def few_assets():
    """At most three of twelve assets, with a floor on the return."""
    random = np.random.default_rng(4)
    gain, loading = random.uniform(0.02, 0.12, 12), random.normal(0.01, 0.03, (5, 12))

    def certain(x, ops):
        limits = [x["share"] - x["held"], x["held"].sum() - 3]
        return -(ops.array(gain) @ x["share"]), [x["share"].sum() - 1], limits

    return Case(
        {"held": binaries(12), "share": Variable(0, 1, shape=(12,))},
        certain,
        True,
        factors(5, uncorrelated=True),
        lambda x, w: {"floor": -(torch.tensor(gain) + w["z"] @ torch.tensor(loading)) @ x["share"] - 0.05},
        lambda x, ops: [K * ops.sqrt(((loading @ x["share"]) ** 2).sum()) - gain @ x["share"] - 0.05],
    )


def lot_sizes():
    random = np.random.default_rng(5)
    demand, setup, so_far = random.uniform(10, 60, 24), random.uniform(60, 200, 24), np.tri(24)

    def certain(x, ops):
        stock = ops.array(so_far) @ (x["made"] - ops.array(demand))
        return ops.array(setup) @ x["run"] + stock.sum(), [], [-stock, x["made"] - 120 * x["run"]]

    return Case({"run": binaries(24), "made": Variable(0, 120, shape=(24,))}, certain, True)


def closest_vector():
    random = np.random.default_rng(6)
    basis, target = np.eye(12) + random.normal(0, 0.35, (12, 12)), random.uniform(-12, 12, 12)
    return Case(
        {"n": Variable(-50, 50, shape=(12,), integer=True)},
        lambda x, ops: (((ops.array(basis) @ x["n"] - ops.array(basis @ target)) ** 2).sum(), [], []),
        True,
    )


def gear_train():
    """Sandgren's four gears, whose ratio should be 1/6.931. The error is in millionths."""
    products = np.unique(np.outer(range(12, 61), range(12, 61)))

    def certain(x, ops):
        teeth = x["teeth"]
        return 1e6 * ops.abs(1 / 6.931 - teeth[0] * teeth[1] / (teeth[2] * teeth[3])), [], []

    return Case(
        {"teeth": Variable(12, 60, shape=(4,), integer=True)},
        certain,
        False,
        enumerated=lambda: 1e6 * np.abs(1 / 6.931 - products[:, None] / products).min(),
    )


def vessel():
    """Sandgren's pressure vessel, of plate in sixteenths of an inch, with a radius that is made inexactly."""

    def certain(x, ops):
        shell, head, r, length = x["shell"] / 16, x["head"] / 16, x["radius"], x["length"]
        cost = 0.6224 * shell * r * length + 1.7781 * head * r**2 + shell**2 * (3.1661 * length + 19.84 * r)
        return cost, [], [0.0193 * r - shell, 0.00954 * r - head]

    def lack(r, length):
        return 1 - (np.pi * r**2 * length + 4 / 3 * np.pi * r**3) / 1296000

    plate = Variable(1, 99, integer=True)
    return Case(
        {"shell": plate, "head": plate, "radius": Variable(10, 200), "length": Variable(10, 200)},
        certain,
        False,
        factors(1),
        lambda x, w: {"volume": lack(x["radius"] + 0.1 * w["z"][0], x["length"])},
        lambda x, ops: [lack(x["radius"] - 0.1 * K, x["length"])],
    )


def valve_points():
    """Which of eight generators run, with rippled costs and uncertain load."""
    random = np.random.default_rng(7)
    most, start, slope = random.uniform(100, 300, 8), random.uniform(200, 600, 8), random.uniform(7, 10, 8)

    def certain(x, ops):
        power, on = x["power"], x["on"]
        ripple = 80 * ops.abs(ops.sin(0.06 * power)).sum()
        cost = ops.array(start) @ on + ops.array(slope) @ power + 0.004 * (power**2).sum() + ripple
        return cost, [], [power - ops.array(most) * on, ops.array(0.3 * most) * on - power]

    return Case(
        {"on": binaries(8), "power": Variable(0, most)},
        certain,
        False,
        factors(1),
        lambda x, w: {"load": 800 + 15 * w["z"][0] - x["power"].sum()},
        lambda x, ops: [800 + 15 * K - x["power"].sum()],
    )


def trains():
    """Which of twelve trains to build, with economies of scale and uncertain yields."""
    random = np.random.default_rng(8)
    fixed, price, most = random.uniform(20, 90, 12), random.uniform(6, 12, 12), random.uniform(30, 80, 12)
    rate, loading = random.uniform(0.7, 0.95, 12), random.uniform(0, 0.012, (3, 12))

    def certain(x, ops):
        cost = ops.array(fixed) @ x["built"] + ops.array(price) @ (x["feed"] + 1) ** 0.6
        return cost, [], [x["feed"] - ops.array(most) * x["built"]]

    return Case(
        {"built": binaries(12), "feed": Variable(0, most)},
        certain,
        False,
        factors(3),
        lambda x, w: {"output": 190 - (torch.tensor(rate) + w["z"] @ torch.tensor(loading)) @ x["feed"]},
        lambda x, ops: [190 - (rate - K * loading.sum(0)) @ x["feed"]],
    )


def max_cut(size=50):
    random = np.random.default_rng(9)
    weight = np.triu(random.normal(0.4, 1, (size, size)) * (random.random((size, size)) < 0.15), 1)
    return Case(
        {"side": binaries(size)},
        lambda x, ops: (
            2 * x["side"] @ (ops.array(weight) @ x["side"])
            - ops.array(weight.sum(0) + weight.sum(1)) @ x["side"],
            [],
            [],
        ),
        False,
    )


def floor_plan(size=7):
    """A quadratic assignment of shops to places."""
    random = np.random.default_rng(10)
    places, traffic = random.random((size, 2)), random.integers(0, 9, (size, size)) * (1.0 - np.eye(size))
    distance = np.abs(places[:, None] - places).sum(2)

    def certain(x, ops):
        at = x["at"]
        return (
            (ops.array(traffic) * (at @ ops.array(distance) @ at.T)).sum(),
            [at.sum(0) - 1, at.sum(1) - 1],
            [],
        )

    def enumerated():
        orders = map(np.array, itertools.permutations(range(size)))
        return min((traffic * distance[order][:, order]).sum() for order in orders)

    return Case({"at": binaries(size, size)}, certain, False, enumerated=enumerated)


def heat_recovery():
    """Shells in series, whose areas and temperatures are tied by bilinear equalities."""
    duty, hot, price = np.array([100.0, 120, 80]), np.array([300.0, 400, 600]), np.array([1.0, 1.3, 1.9])

    def certain(x, ops):
        t, area = x["t"], x["shells"] * x["size"]
        rises = [t[0] - 100, t[1] - t[0], 500 - t[1]]
        ends = [t[0], t[1], 500]
        balances = [1000 * rises[i] - duty[i] * area[i] * (hot[i] - ends[i]) for i in range(3)]
        return ops.array(price) @ (x["shells"] * (3 + x["size"] ** 0.6)), balances, []

    variables = {"shells": Variable(1, 12, shape=(3,), integer=True), "size": Variable(1, 6, shape=(3,))}
    return Case(variables | {"t": Variable(100, [295, 395])}, certain, False)


CASES = {
    make.__name__: make
    for make in (
        *(knapsack, depots, spares, few_assets, lot_sizes, closest_vector),
        *(gear_train, vessel, valve_points, trains, max_cut, floor_plan, heat_recovery),
    )
}

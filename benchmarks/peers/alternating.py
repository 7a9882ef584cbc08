"""Alternating linear programmes with restarts, for a pooling network with no arcs between pools.

One programme fixes what each pool is made of, and the other how each pool's outflow is split. Both are free
to change every flow, and the last plan is feasible in each, so the profit never falls.
"""

import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import block_diag, csr_array, vstack

from benchmarks.peers.blending import Blending, Flows

STALLED = 1e-6  # the relative gain at which a descent ends
KEPT = 0.8  # the part of the best plan's pools that a restart keeps; every fourth restart keeps none


class _Alternation:
    def __init__(self, network: Blending, random: np.random.Generator) -> None:
        self.random, self.arcs = random, list(network.arcs)
        place = {arc: at for at, arc in enumerate(self.arcs)}

        def sums(groups: list[list]) -> csr_array:
            rows, columns = zip(
                *((row, place[arc]) for row, arcs in enumerate(groups) for arc in arcs), strict=True
            )
            return csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(groups), len(place)))

        self.margins = np.array([network.margin(arc) for arc in self.arcs])
        self.used, self.sent = (
            sums([network.leaving[name] for name in names]) for names in (network.inputs, network.pools)
        )
        self.fed, self.made = (
            sums([network.entering[name] for name in names]) for names in (network.pools, network.products)
        )
        self.direct = np.flatnonzero((self.fed + self.sent).sum(0) == 0)
        amounts = vstack(
            [sums([network.through(name) for name in network.nodes]), sums([[arc] for arc in place])]
        )
        most = np.array([network.most(item) for item in (*network.nodes, *place)])
        least = np.array([node.get("min", 0) for node in network.nodes.values()] + [0] * len(place))
        self.amounts = vstack([amounts.tocsr()[most < np.inf], -amounts.tocsr()[least > 0]])
        self.limits = np.concatenate([most[most < np.inf], -least[least > 0]])
        assays = [
            [sign * (network.assays[key] - limit) for key, sign, limit in network.limits(name)]
            for name in network.products
        ]
        self.excess = block_diag([np.reshape(rows, (-1, len(network.inputs))) for rows in assays]).tocsr()

    def parts(self, side: csr_array, flows: np.ndarray, redrawn: np.ndarray) -> csr_array:
        """[pool, arc]: each arc's part of one side of its pool. An idle or redrawn pool gets one arc."""
        parts = side.multiply(flows).toarray()
        for pool in np.flatnonzero((parts.sum(1) < 1e-9) | redrawn):
            parts[pool] = 0
            parts[pool, self.random.choice(side.indices[side.indptr[pool] : side.indptr[pool + 1]])] = 1
        return csr_array(parts / parts.sum(1, keepdims=True))

    def best_flows(self, flows: np.ndarray, fix_feeds: bool, redrawn: np.ndarray) -> np.ndarray | None:
        fixed, free = (self.fed, self.sent) if fix_feeds else (self.sent, self.fed)
        pools, pooled = free.nonzero()
        # A column is a free arc, with all that it takes along on the other arcs of its route.
        own = np.concatenate([pooled, self.direct])
        along = vstack([self.parts(fixed, flows, redrawn)[pools], csr_array((len(self.direct), len(flows)))])
        routes = (csr_array((np.ones(len(own)), (range(len(own)), own)), along.shape) + along).T.tocsr()
        inputs, products = self.used @ routes, self.made @ routes
        contents = vstack([inputs.multiply(products[[at]]) for at in range(products.shape[0])])
        rows = vstack([self.amounts @ routes, self.excess @ contents])
        limits = np.concatenate([self.limits, np.zeros(self.excess.shape[0])])
        solution = linprog(-self.margins @ routes, rows, limits)
        return routes @ np.maximum(solution.x, 0) if solution.success else None


def alternate(
    network: Blending, seed: int, seconds: float, clock: Callable[[], float] = time.process_time
) -> Iterator[tuple[float, Flows]]:
    """Each plan that is better than all before it, with the time at which it was found."""
    start, random = clock(), np.random.default_rng(seed)
    search = _Alternation(network, random)
    best, record, restarts = np.zeros(len(search.arcs)), -np.inf, 0
    while clock() - start < seconds:
        redrawn = random.random(len(network.pools)) >= (KEPT if restarts % 4 else 0)
        flows, profits = best, [-np.inf, -np.inf]
        while (flows := search.best_flows(flows, len(profits) % 2 == 1, redrawn)) is not None:
            if clock() - start > seconds:
                return
            profits.append(search.margins @ flows)
            if profits[-1] > record:
                best, record = flows, profits[-1]
                yield clock() - start, dict(zip(search.arcs, flows.tolist(), strict=True))
            if profits[-1] - profits[-3] <= STALLED * abs(profits[-1]):
                break
            redrawn[:] = False
        restarts += 1

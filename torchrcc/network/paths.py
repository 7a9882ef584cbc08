"""A network's linear relaxation: one flow for each path, as if pools kept their inputs apart."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from torchrcc.network.plant import Arc, Network, Specification

# Seconds for one programme. Its answer only serves checks and bounds, which can do without it.
TIME_LIMIT = 10

Row = tuple[dict[int, float], float]  # coefficients by column, and the most that their sum may be


class Paths:
    """Every way from an input to one of `products`."""

    def __init__(self, network: Network, products: Collection[str]) -> None:
        self.network, self.products = network, products
        self.paths: list[tuple[Arc, ...]] = []
        for arc in (arc for name in products for arc in network.arcs_into[name]):
            pooled = arc.source in network.pools
            self.paths += [(feed, arc) for feed in network.arcs_into[arc.source]] if pooled else [(arc,)]
        self.using: dict[str | Arc, list[int]] = defaultdict(list)
        for index, path in enumerate(self.paths):
            parts: list[str | Arc] = [path[0].source, *path, *(arc.target for arc in path)]
            for part in parts:
                self.using[part].append(index)

    def capacity_rows(self, unit: float, below: float = math.inf) -> list[Row]:
        """The limits under `below`, with flows counted in `unit`."""
        network = self.network
        most: dict[str | Arc, float] = {arc: arc.capacity for arc in network.arcs}
        most |= {name: pool.capacity for name, pool in network.pools.items()}
        most |= {name: node.most for name, node in (network.inputs | network.products).items()}
        return [
            (dict.fromkeys(paths, 1.0), most[part] / unit)
            for part, paths in self.using.items()
            if most[part] < below
        ]

    def quality_rows(self) -> list[Row]:
        """Each uncertain quality is at its kindest, so no plan that can meet a limit is cut off."""
        rows: list[Row] = []
        for name in self.products:
            for limit in self.network.products[name].specifications:
                row = {at: self._least_excess(self.paths[at][0].source, limit) for at in self.using[name]}
                if max(row.values(), default=0) > 0:
                    size = max(map(abs, row.values()))
                    rows.append(({at: excess / size for at, excess in row.items()}, 0.0))
        return rows

    def _least_excess(self, source: str, specification: Specification) -> float:
        ends = self.network.range_of(self.network.inputs[source].quality[specification.quality])
        return min(specification.sign * (end - specification.limit) for end in ends)


def minimiser(costs: Sequence[float], rows: Sequence[Row]) -> np.ndarray | None:
    """The cheapest point ≥ 0 that meets the rows, or None if none was found."""
    from scipy.optimize import linprog
    from scipy.sparse import coo_array

    places = np.array([(number, at) for number, (row, _) in enumerate(rows) for at in row], dtype=int)
    entries = [entry for row, _ in rows for entry in row.values()]
    matrix = coo_array((entries, tuple(places.reshape(-1, 2).T)), shape=(len(rows), len(costs)))
    solution = linprog(costs, matrix, [limit for _, limit in rows], options={"time_limit": TIME_LIMIT})
    return solution.x if solution.success else None

"""A network as a linear programme, whose columns are streams: each runs on one arc, and has one origin.

If every input has its own stream on each arc that it can reach, pools keep their inputs apart. That is the
multi-commodity relaxation. With one stream on each arc, the programme is no larger than the network.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchrcc.network.plant import Arc, Network, Product, Value
from torchrcc.network.programme import Programme

if TYPE_CHECKING:  # SciPy is slow to import
    from scipy.sparse import sparray

# The multi-commodity relaxation can grow with the square of the arcs. One with this many entries is solved
# in a few seconds.
MOST_ENTRIES = 150_000

# The number that stands for an input's quality in a product's upper (+1) or lower (−1) limit.
Assay = Callable[[Value, int, Product], float]
# For a product: some columns, and a matrix of how much of each of its ingredients a unit of each brings it.
Contents = Callable[[str], tuple[list[int], Any]]


def can_keep_apart(network: Network) -> bool:
    """Whether the multi-commodity relaxation is small enough to be solved in passing."""
    limits = {name: len(product.specifications) for name, product in network.products.items()}
    entries = (len(network.origins[arc.source]) * (1 + limits.get(arc.target, 0)) for arc in network.arcs)
    return sum(entries) <= MOST_ENTRIES


class Streams(Programme):
    """Flows are counted in `unit`. Each pool balances, and limits on amounts hold if under `no_limit`."""

    def __init__(self, network: Network, unit: float, apart: bool, no_limit: float = math.inf) -> None:
        super().__init__()
        self.network, self.unit = network, unit
        self.on: dict[Arc, dict[str, int]] = {
            arc: {
                origin: self.add_column()
                for origin in (network.origins[arc.source] if apart else [arc.source])
            }
            for arc in network.arcs
        }
        for name in network.pools:
            sides = network.arcs_into[name], network.arcs_from[name]
            if apart:
                received, sent = map(self.by_origin, sides)
                for origin in network.origins[name]:
                    self.add_balance(received[origin], sent[origin])
            else:
                self.add_balance(self.columns(sides[0]), self.columns(sides[1]))
        limits = [([arc], arc.capacity) for arc in network.arcs]
        limits += [(network.arcs_at(name), most) for name, most in network.most_at.items()]
        for arcs, most in limits:
            if most < no_limit:
                self.add_row(self.columns(arcs), 1.0, most / unit)

    def columns(self, arcs: Iterable[Arc]) -> list[int]:
        return [column for arc in arcs for column in self.on[arc].values()]

    def by_origin(self, arcs: Iterable[Arc]) -> dict[str, list[int]]:
        columns = defaultdict(list)
        for arc in arcs:
            for origin, column in self.on[arc].items():
                columns[origin].append(column)
        return columns

    def flows(self, point: np.ndarray) -> dict[Arc, float]:
        return {arc: self.unit * float(point[self.columns([arc])].sum()) for arc in self.on}

    def add_qualities(self, assay: Assay, contents: Contents) -> None:
        """Σ (amount of an input in the product) · (its quality − the limit) ≤ 0."""
        for name, product in self.network.products.items():
            ingredients = self.network.ingredients[name]
            excesses = [
                [
                    limit.sign * (assay(item.quality[limit.quality], limit.sign, product) - limit.limit)
                    for item in ingredients
                ]
                for limit in product.specifications
            ]
            if binding := [row for row in excesses if max(row, default=0) > 0]:
                columns, amounts = contents(name)
                for row in binding:
                    self.add_row(columns, amounts @ np.array(row) / max(map(abs, row)), 0.0)

    def kindest(self, value: Value, sign: int, product: Product) -> float:
        """With each uncertain quality at its kindest, no plan that can meet a limit is cut off."""
        return self.network.range_of(value)[sign < 0]

    def delivered(self, product: str) -> tuple[list[int], sparray]:
        """The contents of a product, where inputs are kept apart."""
        return self.from_inputs(product, dict.fromkeys(self.network.arcs_into[product], 1.0))

    def from_inputs(self, product: str, parts: Mapping[Arc, float]) -> tuple[list[int], sparray]:
        """The contents of a product that takes these parts of arcs whose streams are each of one input."""
        from scipy.sparse import csr_array

        place = {name: at for at, name in enumerate(self.network.origins[product])}
        origins = [place[origin] for arc in parts for origin in self.on[arc]]
        weights = [part for arc, part in parts.items() for _ in self.on[arc]]
        amounts = csr_array((weights, origins, range(len(origins) + 1)), shape=(len(origins), len(place)))
        return self.columns(parts), amounts

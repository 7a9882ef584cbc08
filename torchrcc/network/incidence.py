"""The constant matrices that carry flows round a network."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrcc.network.plant import Arc, Network, Value


def constant(numbers: Any) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")


def membership(items: Sequence[Any], groups: Collection[Any]) -> Tensor:
    """The matrix whose entry is 1 where an item (a row) equals a group (a column)."""
    position = {group: index for index, group in enumerate(groups)}
    places = constant([position.get(item, -1) for item in items])
    return (places[:, None] == constant(range(len(groups)))).to(torch.float64)


def values_in(scenario: Mapping[str, Tensor], values: Sequence[Value]) -> Tensor:
    """A vector of numbers and parameters."""
    return torch.stack([scenario[value] if isinstance(value, str) else constant(value) for value in values])


class Incidence:
    """`share` has one entry for each feed of a pool, and `flow` one for each delivery to a product."""

    def __init__(self, network: Network) -> None:
        feeds, deliveries = network.feeds, network.deliveries
        self.arcs = [*feeds, *deliveries]
        self.feed_input = membership([arc.source for arc in feeds], network.inputs)
        self.feed_pool = membership([arc.target for arc in feeds], network.pools)
        self.pool_feed = self.feed_pool.T.contiguous()
        self.delivery_input = membership([arc.source for arc in deliveries], network.inputs)
        self.delivery_pool = membership([arc.source for arc in deliveries], network.pools)
        self.delivery_product = membership([arc.target for arc in deliveries], network.products)

    def feed_flows(self, share: Tensor, flow: Tensor) -> Tensor:
        """Each feed carries its share of all that leaves its pool."""
        return share * (flow @ self.delivery_pool @ self.pool_feed)

    def weighted_sums(self, columns: Sequence[Mapping[Arc, float]]) -> ArcSums:
        position = {arc: index for index, arc in enumerate(self.arcs)}
        matrix = torch.zeros(len(self.arcs), len(columns), dtype=torch.float64, device="cpu")
        for index, column in enumerate(columns):
            matrix[[position[arc] for arc in column], index] = constant(list(column.values()))
        return ArcSums(matrix[: len(self.feed_pool)], matrix[len(self.feed_pool) :])


class ArcSums:
    """Weighted sums of the flows on arcs. Those with no weight on a feed are visibly linear."""

    def __init__(self, on_feeds: Tensor, on_deliveries: Tensor) -> None:
        self.on_feeds = on_feeds.clone() if on_feeds.any() else None
        self.on_deliveries = on_deliveries.clone() if on_deliveries.any() or self.on_feeds is None else None

    def __call__(self, fed: Tensor, flow: Tensor) -> Tensor:
        pairs = ((fed, self.on_feeds), (flow, self.on_deliveries))
        first, *rest = (amounts @ weights for amounts, weights in pairs if weights is not None)
        return sum(rest, first)

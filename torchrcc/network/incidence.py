"""The constant linear maps that carry flows round a network."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrcc.network.plant import Arc, Network, Value

# Up to this size a product with a full matrix is one quick operation. Beyond it, the zeros cost too much.
MOST_DENSE_ARCS = 300

Entry = tuple[int, int, float]  # row, column and weight


def constant(numbers: Any) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")


def indices(places: Sequence[int]) -> Tensor:
    return torch.tensor(places, dtype=torch.int64, device="cpu")


def values_in(scenario: Mapping[str, Tensor], values: Sequence[Value]) -> Tensor:
    """A vector of numbers and parameters."""
    return torch.stack([scenario[value] if isinstance(value, str) else constant(value) for value in values])


class LinearMap:
    """values ↦ values @ matrix. Unless it is `dense`, only the entries are stored and worked on."""

    def __init__(self, entries: Sequence[Entry], shape: tuple[int, int], dense: bool) -> None:
        self.shape, self.dense = shape, dense
        self.entries = sorted(entries, key=lambda entry: entry[1])
        rows, columns, weights = ([entry[part] for entry in self.entries] for part in range(3))
        self._rows, self._columns = constant(rows).long(), constant(columns).long()
        self._weights = constant(weights)
        self._weighted = any(weight != 1 for weight in weights)
        self._sums = columns != list(range(shape[1]))
        self._matrix = None
        if dense or shape[1] == 1 or not entries:
            self._matrix = self._weights.new_zeros(shape)
            self._matrix[self._rows, self._columns] = self._weights

    @cached_property
    def transposed(self) -> LinearMap:
        entries = [(column, row, weight) for row, column, weight in self.entries]
        return LinearMap(entries, (self.shape[1], self.shape[0]), self.dense)

    def __call__(self, values: Tensor) -> Tensor:
        if self._matrix is not None:
            return values @ self._matrix
        axis = values.dim() - 1
        terms = values.index_select(axis, self._rows)
        if self._weighted:
            terms = terms * self._weights
        if not self._sums:
            return terms
        return terms.new_zeros((*values.shape[:-1], self.shape[1])).index_add(axis, self._columns, terms)


class Incidence:
    """`share` has one entry for each feed of a pool, and `flow` one for each delivery to a product.

    A map such as `feed_pool` sums a value for each feed into a value for each pool.
    """

    def __init__(self, network: Network, dense: bool) -> None:
        feeds, deliveries = network.feeds, network.deliveries
        self.network, self.dense = network, dense
        self.arcs = [*feeds, *deliveries]
        self.position = {arc: at for at, arc in enumerate(self.arcs)}
        self.feed_input = self.grouping([arc.source for arc in feeds], network.inputs)
        self.feed_pool = self.grouping([arc.target for arc in feeds], network.pools)
        self.pool_feed = self.feed_pool.transposed
        self.delivery_input = self.grouping([arc.source for arc in deliveries], network.inputs)
        self.delivery_pool = self.grouping([arc.source for arc in deliveries], network.pools)
        self.delivery_product = self.grouping([arc.target for arc in deliveries], network.products)
        # A transfer is a feed that comes from another pool.
        transfers = [arc for arc in feeds if arc.source in network.pools]
        self._transfers = indices([self.position[arc] for arc in transfers])
        self._sender = self.grouping([arc.source for arc in transfers], network.pools)
        self._receiver = self.grouping([arc.target for arc in transfers], network.pools)
        self._downstream = self._sender.transposed, self._receiver
        self._upstream = self._receiver.transposed, self._sender
        self._depth = max(network.levels.values(), default=0)

    def grouping(self, items: Sequence[Any], groups: Collection[Any]) -> LinearMap:
        """The map whose entry is 1 where an item (a row) equals a group (a column)."""
        column = {group: at for at, group in enumerate(groups)}
        entries = [(row, column[item], 1.0) for row, item in enumerate(items) if item in column]
        return LinearMap(entries, (len(items), len(groups)), self.dense)

    def feed_flows(self, share: Tensor, flow: Tensor) -> Tensor:
        """Each feed carries its share of all that leaves its pool, for products and for other pools."""
        return share * self.pool_feed(self._passed_on(self.delivery_pool(flow), share, *self._upstream))

    def pool_blends(self, share: Tensor, of_feeds: Tensor) -> Tensor:
        """The qualities of each pool, from those of the feeds that come from inputs (0 for the others)."""
        return self._passed_on(self.feed_pool(share * of_feeds), share, *self._downstream)

    def _passed_on(self, own: Tensor, share: Tensor, take: LinearMap, give: LinearMap) -> Tensor:
        """Solves y = own + give(share · take(y)). With no cycle, each pass settles one level of pools."""
        if not self._depth:
            return own
        total, transferred = own, share.index_select(0, self._transfers)
        for _ in range(self._depth):
            total = own + give(transferred * take(total))
        return total

    def weighted_sums(self, columns: Sequence[Mapping[Arc, float]]) -> ArcSums:
        feeds, deliveries = len(self.network.feeds), len(self.network.deliveries)
        entries = [
            (self.position[arc], index, weight)
            for index, column in enumerate(columns)
            for arc, weight in column.items()
        ]
        on_feeds = [entry for entry in entries if entry[0] < feeds]
        on_deliveries = [(row - feeds, index, weight) for row, index, weight in entries if row >= feeds]
        return ArcSums(
            LinearMap(on_feeds, (feeds, len(columns)), self.dense) if _any_weight(on_feeds) else None,
            LinearMap(on_deliveries, (deliveries, len(columns)), self.dense)
            if _any_weight(on_deliveries) or not _any_weight(on_feeds)
            else None,
        )


def _any_weight(entries: Sequence[Entry]) -> bool:
    return any(weight for _, _, weight in entries)


class ArcSums:
    """Weighted sums of the flows on arcs. Those with no weight on a feed are visibly linear."""

    def __init__(self, on_feeds: LinearMap | None, on_deliveries: LinearMap | None) -> None:
        self.on_feeds, self.on_deliveries = on_feeds, on_deliveries

    def __call__(self, fed: Tensor, flow: Tensor) -> Tensor:
        pairs = ((fed, self.on_feeds), (flow, self.on_deliveries))
        first, *rest = (weights(amounts) for amounts, weights in pairs if weights is not None)
        return sum(rest, first)

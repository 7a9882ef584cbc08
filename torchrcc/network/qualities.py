"""Products' specifications, as Σ flow · (quality − limit) ≤ 0: exactly 0 for a product that is not made."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from torchrcc.network.incidence import Incidence, constant, indices, values_in
from torchrcc.network.plant import Network, Specification, Value

_Row = tuple[str, Specification]

BLENDED, DIRECT = "blended qualities", "direct qualities"


class Qualities:
    """Limits on known qualities are inequalities; a product's others form one joint chance constraint."""

    def __init__(self, network: Network, incidence: Incidence) -> None:
        rows: dict[str, list[_Row]] = {BLENDED: [], DIRECT: []}
        self.uncertain: dict[str, _UncertainBlend] = {}
        for name, product in network.products.items():
            pooled = any(arc.source in network.pools for arc in network.arcs_into[name])
            at_risk = []
            for specification in product.specifications:
                values = [item.quality[specification.quality] for item in network.ingredients[name]]
                if any(isinstance(value, str) for value in values):
                    at_risk.append(specification)
                elif any(_excess(network, value, specification) > 0 for value in values):
                    rows[BLENDED if pooled else DIRECT].append((name, specification))
            if at_risk:
                self.uncertain[name] = _UncertainBlend(network, incidence, name, at_risk)
        self.rows = rows
        self._blended = _KnownBlends(network, incidence, rows[BLENDED]) if rows[BLENDED] else None
        self._direct = incidence.weighted_sums(
            [
                {
                    arc: _excess(network, network.inputs[arc.source].quality[limit.quality], limit)
                    for arc in network.arcs_into[name]
                }
                for name, limit in rows[DIRECT]
            ]
        )

    def inequalities(self, share: Tensor, fed: Tensor, flow: Tensor) -> dict[str, Tensor]:
        blended = {BLENDED: self._blended(share, flow)} if self._blended else {}
        return blended | ({DIRECT: self._direct(fed, flow)} if self.rows[DIRECT] else {})


def _middle(network: Network, value: Value) -> float:
    return sum(network.range_of(value)) / 2


def _excess(network: Network, value: Value, specification: Specification) -> float:
    return specification.sign * (_middle(network, value) - specification.limit)


class _KnownBlends:
    """All products at once: a matrix with a row for each kind of limit and a column for each product."""

    def __init__(self, network: Network, incidence: Incidence, rows: list[_Row]) -> None:
        # Qualities are taken about one of their limits, so that a large offset does not magnify rounding.
        kinds = {(limit.quality, limit.sign): limit for _, limit in rows}
        kind_of, product_of = ({key: at for at, key in enumerate(keys)} for keys in (kinds, network.products))
        of_inputs = constant(
            [
                [_excess(network, item.quality[origin.quality], origin) for item in network.inputs.values()]
                for origin in kinds.values()
            ]
        )
        limits = of_inputs.new_zeros(len(kinds), len(product_of))
        places = []
        for name, limit in rows:
            kind = limit.quality, limit.sign
            limits[kind_of[kind], product_of[name]] = _excess(network, limit.limit, kinds[kind])
            places.append(kind_of[kind] * len(product_of) + product_of[name])
        self.incidence = incidence
        self.of_feeds = incidence.feed_input.transposed(of_inputs)
        self.pool_delivery = incidence.delivery_pool.transposed
        self.offsets = incidence.delivery_input.transposed(of_inputs)
        self.offsets -= incidence.delivery_product.transposed(limits)
        self.places = None if places == list(range(limits.numel())) else indices(places)

    def __call__(self, share: Tensor, flow: Tensor) -> Tensor:
        per_unit = self.pool_delivery(self.incidence.pool_blends(share, self.of_feeds)) + self.offsets
        excess = self.incidence.delivery_product(flow * per_unit).reshape(-1)
        return excess if self.places is None else torch.index_select(excess, 0, self.places)


class _UncertainBlend:
    """One product's limits on qualities that depend on `w`. It reads only the parameters that reach it."""

    def __init__(
        self, network: Network, incidence: Incidence, name: str, limits: list[Specification]
    ) -> None:
        ingredients = network.ingredients[name]
        qualities = list(dict.fromkeys(limit.quality for limit in limits))
        assays = [
            (item, key) for item in ingredients for key in qualities if isinstance(item.quality[key], str)
        ]
        # The entries of a joint constraint are compared with each other, so each gets a size near the flow's.
        self.limits = limits
        self.sizes = sizes = constant(
            [
                max(
                    abs(end - limit.limit)
                    for item in ingredients
                    for end in network.range_of(item.quality[limit.quality])
                )
                or 1.0
                for limit in limits
            ]
        )
        if not incidence.dense:  # work on this product's part of the network alone
            network, position, feeds = network.upstream_of(name), incidence.position, len(network.feeds)
            self.own_feeds = indices([position[arc] for arc in network.feeds])
            self.own_deliveries = indices([position[arc] - feeds for arc in network.deliveries])
            incidence = Incidence(network, dense=False)
        self.incidence = incidence
        self.delivered = constant([arc.target == name for arc in network.deliveries])
        self.parameters = [item.quality[key] for item, key in assays]
        self.middles = constant([_middle(network, parameter) for parameter in self.parameters])
        inputs = network.inputs.values()
        self.at_middles = (
            constant(
                [
                    [_excess(network, item.quality[limit.quality], limit) for limit in limits]
                    for item in inputs
                ]
            )
            / sizes
        )
        self.input_assay = incidence.grouping([item.name for item, _ in assays], network.inputs).transposed
        self.assay_limit = (
            constant([[limit.sign * (limit.quality == key) for limit in limits] for _, key in assays]) / sizes
        )

    def __call__(self, share: Tensor, flow: Tensor, scenario: Mapping[str, Tensor]) -> Tensor:
        recipe = self._recipe(share, flow)
        deviations = values_in(scenario, self.parameters) - self.middles
        return recipe @ self.at_middles + (self.input_assay(recipe) * deviations) @ self.assay_limit

    def _recipe(self, share: Tensor, flow: Tensor) -> Tensor:
        """How much of each input ends in the product."""
        incidence = self.incidence
        own = flow * self.delivered if incidence.dense else flow.index_select(0, self.own_deliveries)
        direct = incidence.delivery_input(own)
        if not incidence.network.feeds:
            return direct
        share = share if incidence.dense else share.index_select(0, self.own_feeds)
        return direct + incidence.feed_input(incidence.feed_flows(share, own))

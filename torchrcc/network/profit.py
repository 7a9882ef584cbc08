"""Sales, less the costs of inputs, transport and unsold stock."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

from torchrcc.network.incidence import Incidence, values_in
from torchrcc.network.plant import Arc, Network, Value


class Profit:
    def __init__(self, network: Network, incidence: Incidence) -> None:
        known: dict[Arc, float] = defaultdict(float)
        by_parameter: dict[str, dict[Arc, float]] = defaultdict(lambda: defaultdict(float))
        for arc in network.arcs:
            terms: list[tuple[Value, int]] = [(arc.cost, -1)]
            if arc.source in network.inputs:
                terms.append((network.inputs[arc.source].cost, -1))
            if arc.target in network.products and network.products[arc.target].demand is None:
                terms.append((network.products[arc.target].price, 1))
            for value, sign in terms:
                if isinstance(value, str):
                    by_parameter[value][arc] += sign
                else:
                    known[arc] += sign * value
        self._known = incidence.weighted_sums([known])
        self._rates = list(by_parameter)
        self._exposures = incidence.weighted_sums(list(by_parameter.values()))
        self._stocked = [product for product in network.products.values() if product.demand is not None]
        self._demands = [product.demand for product in self._stocked if product.demand is not None]
        values = [
            value
            for product in self._stocked
            for value in (product.demand, product.price, product.storage_cost, product.quadratic_storage_cost)
        ]
        self.parameters = [*by_parameter, *(value for value in values if isinstance(value, str))]
        self._made = incidence.weighted_sums(
            [dict.fromkeys(network.arcs_into[product.name], 1.0) for product in self._stocked]
        )

    def __call__(self, fed: Tensor, flow: Tensor, scenario: Mapping[str, Tensor]) -> Tensor:
        profit = self._known(fed, flow).sum()
        if self._rates:
            profit = profit + (self._exposures(fed, flow) * values_in(scenario, self._rates)).sum()
        if self._stocked:
            profit = profit + self._sales_less_storage(self._made(fed, flow), scenario).sum()
        return profit

    def _sales_less_storage(self, made: Tensor, scenario: Mapping[str, Tensor]) -> Tensor:
        demand = values_in(scenario, self._demands)
        net = values_in(scenario, [product.price for product in self._stocked]) * torch.minimum(made, demand)
        unsold = torch.relu(made - demand)
        if any(linear := [product.storage_cost for product in self._stocked]):
            net = net - values_in(scenario, linear) * unsold
        if any(quadratic := [product.quadratic_storage_cost for product in self._stocked]):
            net = net - values_in(scenario, quadratic) * unsold**2
        return net

"""Limits on how much flows: supplies, capacities and amounts made."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torchrcc.network.incidence import Incidence, constant
from torchrcc.network.plant import Arc, Network


class _Row(NamedTuple):
    label: str
    arcs: list[Arc]
    sign: float
    limit: float
    exact: bool = False


class Amounts:
    """The limits that bounds do not already imply, in families that are each linear or not."""

    def __init__(self, network: Network, incidence: Incidence, bounds: dict[Arc, float]) -> None:
        families: dict[str, list[_Row]] = {}
        for row in _rows(network, bounds):
            through_pool = any(arc.target in network.pools for arc in row.arcs)
            kind = "totals" if row.exact else "limits"
            families.setdefault(f"{'supply' if through_pool else 'flow'} {kind}", []).append(row)
        self.labels = {name: [row.label for row in rows] for name, rows in families.items()}
        self._families = {
            name: (
                rows[0].exact,
                incidence.weighted_sums([dict.fromkeys(row.arcs, row.sign) for row in rows]),
                constant([row.sign * row.limit for row in rows]),
            )
            for name, rows in families.items()
        }

    def __call__(self, fed: Tensor, flow: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The equalities and the inequalities."""
        equalities: dict[str, Tensor] = {}
        inequalities: dict[str, Tensor] = {}
        for name, (exact, sums, limits) in self._families.items():
            (equalities if exact else inequalities)[name] = sums(fed, flow) - limits
        return equalities, inequalities


def greatest(network: Network, place: str | Arc) -> str:
    """The name of the upper limit on a node or an arc."""
    return f"the greatest {_amount(network, place)}"


def _amount(network: Network, place: str | Arc) -> str:
    if isinstance(place, Arc):
        return f"flow on {place.name}"
    if place in network.pools:
        return f"flow through {place}"
    return f"supply of {place}" if place in network.inputs else f"amount of {place}"


def _rows(network: Network, bounds: dict[Arc, float]) -> Iterator[_Row]:
    # `reach` is the most that an arc can carry, given the bounds and the rows before it.
    reach = dict(bounds)

    def between(place: str | Arc, least: float, most: float) -> Iterator[_Row]:
        label, arcs = _amount(network, place), [place] if isinstance(place, Arc) else network.arcs_at(place)
        if least == most > 0:
            yield _Row(f"the fixed {label}", arcs, 1.0, most, exact=True)
            return
        if least > 0:
            yield _Row(f"the least {label}", arcs, -1.0, least)
        if sum(reach[arc] for arc in arcs) > most:
            yield _Row(greatest(network, place), arcs, 1.0, most)

    for name, product in network.products.items():
        yield from between(name, product.least, product.most)
    for name in sorted(network.pools, key=network.levels.__getitem__, reverse=True):
        capacity = network.pools[name].capacity
        yield from between(name, 0, capacity)
        throughput = min(capacity, sum(reach[arc] for arc in network.arcs_from[name]))
        for arc in network.arcs_into[name]:
            reach[arc] = throughput
            if arc.capacity < network.most_at[arc.source]:
                yield from between(arc, 0, arc.capacity)
                reach[arc] = min(throughput, arc.capacity)
    for name, item in network.inputs.items():
        yield from between(name, item.least, item.most)

"""The linear programmes of pooling: the pq relaxation, and the best flows for fixed shares or splits."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from torchrcc.network.plant import Arc, Network, Value
from torchrcc.network.streams import Assay, Streams, can_keep_apart

# The number that stands for a value in the profit, where more of it is worse (+1) or better (−1).
Rate = Callable[[Value, int], float]
Parts = Mapping[Arc, float]  # of all that passes through a pool


def relaxation(network: Network, most: Mapping[Arc, float], rate: Rate, assay: Assay) -> Streams:
    """Inputs stay apart, but for McCormick's envelopes of stream = (the input's part of the pool) · flow.

    Where that would be too large, the qualities are left out.
    """
    if not can_keep_apart(network):
        return _profitable(network, most, rate, apart=False)
    streams = _profitable(network, most, rate, apart=True)
    streams.add_qualities(assay, streams.delivered)
    for name, pool in network.pools.items():
        outlets = network.arcs_from[name]
        parts = {origin: streams.add_column(upper=1.0) for origin in network.origins[name]}
        streams.add_row(list(parts.values()), 1.0, 1.0, exact=True)
        groups = [([arc], most[arc]) for arc in outlets if most[arc] < pool.capacity]
        if pool.capacity <= sum(most[arc] for arc in outlets):
            groups.append((outlets, pool.capacity))
        for arcs, limit in groups:
            for origin, columns in streams.by_origin(arcs).items():
                weights = [1.0] * len(columns) + [-limit / streams.unit]
                streams.add_row([*columns, parts[origin]], weights, 0.0)
    return streams


def with_fixed_shares(
    network: Network, most: Mapping[Arc, float], rate: Rate, assay: Assay, shares: Parts
) -> Streams:
    """Each pool has one recipe, so every point of this programme is a real plan."""
    streams = _profitable(network, most, rate, apart=False)
    place = {name: at for at, name in enumerate(network.inputs)}
    recipes = dict(zip(network.inputs, np.eye(len(place)), strict=True))
    for name in network.levels:
        feeds = network.arcs_into[name]
        recipes[name] = np.sum([shares[arc] * recipes[arc.source] for arc in feeds], axis=0)
        _fix_parts(streams, feeds, shares)

    def contents(product: str) -> tuple[list[int], np.ndarray]:
        arcs, ingredients = network.arcs_into[product], [place[name] for name in network.origins[product]]
        return streams.columns(arcs), np.array([recipes[arc.source][ingredients] for arc in arcs])

    streams.add_qualities(assay, contents)
    return streams


def with_fixed_splits(
    network: Network, most: Mapping[Arc, float], rate: Rate, assay: Assay, splits: Parts
) -> Streams:
    """Each pool sends fixed parts to its outlets, so every point of this programme is a real plan."""
    streams = _profitable(network, most, rate, apart=False)
    destinations = dict(zip(network.products, np.eye(len(network.products)), strict=True))
    for name in reversed(network.levels):
        outlets = network.arcs_from[name]
        destinations[name] = np.sum([splits[arc] * destinations[arc.target] for arc in outlets], axis=0)
        _fix_parts(streams, outlets, splits)
    supplies = [arc for arc in network.arcs if arc.source in network.inputs]
    parts = dict(
        zip(network.products, np.transpose([destinations[arc.target] for arc in supplies]), strict=True)
    )

    def contents(product: str) -> tuple[list[int], object]:
        return streams.from_inputs(
            product, {supplies[at]: parts[product][at] for at in np.flatnonzero(parts[product])}
        )

    streams.add_qualities(assay, contents)
    return streams


def _fix_parts(streams: Streams, arcs: Sequence[Arc], parts: Parts) -> None:
    throughput = streams.add_column(upper=sum(streams.upper[column] for column in streams.columns(arcs)))
    for arc in arcs:
        streams.add_balance(streams.columns([arc]), [throughput], parts[arc])


def _profitable(network: Network, most: Mapping[Arc, float], rate: Rate, apart: bool) -> Streams:
    """The limits on amounts, and the profit but for its quadratic storage costs."""
    unit = float(np.median([amount for amount in most.values() if amount > 0] or [1.0]))
    streams = Streams(network, unit, apart)
    for arc in network.arcs:
        cost = rate(arc.cost, 1)
        if arc.source in network.inputs:
            cost += rate(network.inputs[arc.source].cost, 1)
        for column in streams.on[arc].values():
            streams.gains[column], streams.upper[column] = -cost * unit, most[arc] / unit
    for name, product in network.products.items():
        arcs = network.arcs_into[name]
        made = sum(most[arc] for arc in arcs)
        demand = made if product.demand is None else min(made, rate(product.demand, -1))
        outlets = [streams.add_column(rate(product.price, -1) * unit, demand / unit)]
        if product.demand is not None:
            outlets.append(streams.add_column(-rate(product.storage_cost, 1) * unit, made / unit))
        streams.add_balance(streams.columns(arcs), outlets)
    for name, least in network.least_at.items():
        streams.add_row(streams.columns(network.arcs_at(name)), -1.0, -least / unit)
    return streams

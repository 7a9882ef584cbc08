"""Bound every flow, whether the file leaves a limit out or gives a huge number for "no limit"."""

from __future__ import annotations

import math
import statistics
from collections.abc import Mapping
from typing import NamedTuple

from torchrcc.errors import InputError
from torchrcc.network.plant import Arc, Network, Product
from torchrcc.network.streams import Streams
from torchrcc.solvers.programmes import Failure
from torchrcc.tables.names import quoted

# The least number that people type for "no limit".
HUGE = 999_999_999
# Beside a flow this many times larger, the other amounts vanish within the default feasibility tolerance.
GAP = 1e6
# A bound up to this many times too wide costs the search little. It is kept as written, since a
# checkpoint knows its problem by the bounds.
LOOSE = 1e3
# A derived bound leaves room, so that an audit of a plan that makes too much names the limit that it breaks.
ROOM = 2


def delivery_bounds(network: Network) -> dict[Arc, float]:
    """The most that each arc to a product can carry."""
    amounts = _amounts(network)
    no_limit = _no_limit(amounts)
    typical = statistics.median_low([amount for amount in amounts if amount < no_limit] or [1.0])
    bounds = {arc: stated.amount for arc, stated in _stated_bounds(network).items()}
    for name, product in network.products.items():
        wide = [arc for arc in network.arcs_into[name] if bounds[arc] > LOOSE * typical]
        if not wide:
            continue
        upstream = network.upstream_of(name)
        sold = ROOM * _most_worth_making(upstream, product)
        # A product that cannot be made at all still gets a range, for the sake of audits.
        implied = min(sold, ROOM * _most_made(upstream, typical, no_limit) or typical)
        for arc in wide:
            bound = sold if bounds[arc] == math.inf else bounds[arc]
            bounds[arc] = implied if bound > LOOSE * implied or bound >= no_limit else bound
            if bounds[arc] >= no_limit:
                raise InputError(_unbounded(upstream, arc, bound))
    return bounds


def arc_bounds(network: Network, deliveries: Mapping[Arc, float]) -> dict[Arc, float]:
    """The most that every arc can carry, given that of the deliveries."""
    most = dict(deliveries)
    for name in reversed(network.levels):
        throughput = min(network.most_at[name], sum(most[arc] for arc in network.arcs_from[name]))
        for arc in network.arcs_into[name]:
            most[arc] = min(throughput, arc.capacity, network.most_at[arc.source])
    return most


def _amounts(network: Network) -> list[float]:
    """The distinct amounts of flow that the file states, in order."""
    nodes = (network.inputs | network.products).values()
    amounts = {amount for node in nodes for amount in (node.least, node.most)}
    amounts |= {pool.capacity for pool in network.pools.values()} | {arc.capacity for arc in network.arcs}
    amounts |= {network.range_of(product.demand or 0.0)[1] for product in network.products.values()}
    return sorted(amount for amount in amounts if 0 < amount < math.inf)


def _no_limit(amounts: list[float]) -> float:
    """The least amount that stands for "no limit". A network that is only in small units has none."""
    if amounts and all(amount >= HUGE and math.log10(amount).is_integer() for amount in amounts):
        return amounts[0]
    steps = zip(amounts, amounts[1:], strict=False)
    return next((larger for smaller, larger in steps if larger >= max(HUGE, GAP * smaller)), math.inf)


class _Least(NamedTuple):
    amount: float
    places: tuple[str | Arc, ...]  # the nodes and arcs, a rise in any of whose limits would raise it


def _least(*options: _Least) -> _Least:
    first, second, *_ = sorted(options, key=lambda option: option.amount)
    return first if first.amount < second.amount else _Least(first.amount, ())


def _stated_bounds(network: Network) -> dict[Arc, _Least]:
    """The least of the limits along the way."""
    own = {name: _Least(most, (name,)) for name, most in network.most_at.items()}
    available = dict(own)

    def offered(arc: Arc) -> _Least:
        return _least(_Least(arc.capacity, (arc,)), available[arc.source])

    for name in network.levels:
        feeds = list(map(offered, network.arcs_into[name]))
        places = dict.fromkeys(place for feed in feeds for place in feed.places)
        available[name] = _least(own[name], _Least(sum(feed.amount for feed in feeds), tuple(places)))
    return {arc: _least(offered(arc), own[arc.target]) for arc in network.deliveries}


def limits_behind(network: Network, bounds: Mapping[Arc, float]) -> dict[Arc, tuple[str | Arc, ...]]:
    """For each delivery, the nodes and arcs whose limits set its bound."""
    return {
        arc: places if amount == bounds[arc] else ()
        for arc, (amount, places) in _stated_bounds(network).items()
    }


def _most_made(upstream: Network, unit: float, no_limit: float) -> float:
    """A scarce input limits a plentiful one too, if the blend needs both."""
    streams = Streams(upstream, unit, apart=False, no_limit=no_limit)
    # A lone product takes all that leaves the inputs, however the pools mix it.
    supplies = {arc: 1.0 for arc in upstream.arcs if arc.source in upstream.inputs}
    streams.add_qualities(streams.kindest, lambda product: streams.from_inputs(product, supplies))
    used = streams.columns(supplies)
    for column in used:
        streams.gains[column] = 1.0
    optimum = streams.maximise()
    return math.inf if isinstance(optimum, Failure) else unit * float(optimum.point[used].sum())


def _most_worth_making(upstream: Network, product: Product) -> float:
    """Scaling a product down to its greatest demand keeps its qualities and its sales."""
    if product.demand is None or _use_of_surplus(upstream, product):
        return math.inf
    return max(upstream.range_of(product.demand)[1], product.least)


def _use_of_surplus(upstream: Network, product: Product) -> str:
    """Why a plan might make more than can be sold. Empty if it never would."""
    if upstream.range_of(product.quadratic_storage_cost)[0] < 0:
        return "its 'quadratic_storage_cost' can be negative"
    onward = {product.name: upstream.range_of(product.storage_cost)[0]}  # the least cost from each node
    for name in (*reversed(upstream.levels), *upstream.inputs):
        onward[name] = min(
            upstream.range_of(arc.cost)[0] + onward[arc.target] for arc in upstream.arcs_from[name]
        )
    for name, item in upstream.inputs.items():
        if item.least > 0:
            return f"it can take up the 'min' of {quoted(name)}"
        if upstream.range_of(item.cost)[0] + onward[name] < 0:
            return f"making it from {quoted(name)} can have a negative cost"
    return ""


def _unbounded(network: Network, arc: Arc, stated: float) -> str:
    product = network.products[arc.target]
    use = product.demand is not None and _use_of_surplus(network, product)
    return (
        f"{network.path}: nothing bounds the flow {quoted(arc.name)}"
        + (f" below {stated:g}, which is taken to mean no limit. " if stated < math.inf else ". ")
        + (f"The 'demand' for {quoted(arc.target)} does not, since {use}. " if use else "")
        + f"Give the arc a 'capacity', or {quoted(arc.target)} a 'max', near the most that could really flow."
    )

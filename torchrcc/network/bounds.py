"""Bound every flow, whether the file leaves a limit out or gives a huge number for "no limit"."""

from __future__ import annotations

import math
import statistics

from torchrcc.errors import InputError
from torchrcc.network.paths import Paths, minimiser
from torchrcc.network.plant import Arc, Network, Product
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
    bounds = _stated_bounds(network)
    for name, product in network.products.items():
        wide = [arc for arc in network.arcs_into[name] if bounds[arc] > LOOSE * typical]
        if not wide:
            continue
        paths = Paths(network, [name])
        sold = ROOM * _most_worth_making(network, product, paths)
        # A product that cannot be made at all still gets a range, for the sake of audits.
        implied = min(sold, ROOM * _most_made(paths, typical, no_limit) or typical)
        for arc in wide:
            bound = sold if bounds[arc] == math.inf else bounds[arc]
            bounds[arc] = implied if bound > LOOSE * implied or bound >= no_limit else bound
            if bounds[arc] >= no_limit:
                raise InputError(_unbounded(network, arc, bound, paths))
    return bounds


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


def _stated_bounds(network: Network) -> dict[Arc, float]:
    """The least of the limits along the way."""
    available = {name: item.most for name, item in network.inputs.items()}
    for name, pool in network.pools.items():
        for arcs, side in ((network.arcs_into[name], "into"), (network.arcs_from[name], "out of")):
            if not arcs:
                raise InputError(f"{network.path}, pool {quoted(name)}: no arc runs {side} it; add one.")
        fed = sum(min(arc.capacity, available[arc.source]) for arc in network.arcs_into[name])
        available[name] = min(pool.capacity, fed)
    return {
        arc: min(arc.capacity, available[arc.source], network.products[arc.target].most)
        for arc in network.deliveries
    }


def _most_made(paths: Paths, unit: float, no_limit: float) -> float:
    """A scarce input limits a plentiful one too, if the blend needs both."""
    flows = minimiser([-1.0] * len(paths.paths), paths.capacity_rows(unit, no_limit) + paths.quality_rows())
    return math.inf if flows is None else unit * max(float(flows.sum()), 0.0)


def _most_worth_making(network: Network, product: Product, paths: Paths) -> float:
    """Scaling a product down to its greatest demand keeps its qualities and its sales."""
    if product.demand is None or _use_of_surplus(network, product, paths):
        return math.inf
    return max(network.range_of(product.demand)[1], product.least)


def _use_of_surplus(network: Network, product: Product, paths: Paths) -> str:
    """Why a plan might make more than can be sold. Empty if it never would."""
    if network.range_of(product.quadratic_storage_cost)[0] < 0:
        return "its 'quadratic_storage_cost' can be negative"
    for path in paths.paths:
        item = network.inputs[path[0].source]
        if item.least > 0:
            return f"it can take up the 'min' of {quoted(item.name)}"
        costs = [item.cost, *(arc.cost for arc in path), product.storage_cost]
        if sum(network.range_of(cost)[0] for cost in costs) < 0:
            return f"making it from {quoted(item.name)} can have a negative cost"
    return ""


def _unbounded(network: Network, arc: Arc, stated: float, paths: Paths) -> str:
    product = network.products[arc.target]
    use = product.demand is not None and _use_of_surplus(network, product, paths)
    return (
        f"{network.path}: nothing bounds the flow {quoted(arc.name)}"
        + (f" below {stated:g}, which is taken to mean no limit. " if stated < math.inf else ". ")
        + (f"The 'demand' for {quoted(arc.target)} does not, since {use}. " if use else "")
        + f"Give the arc a 'capacity', or {quoted(arc.target)} a 'max', near the most that could really flow."
    )

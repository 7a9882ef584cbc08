"""Bound every flow, and refuse a network that plainly cannot be run."""

from __future__ import annotations

import math

import numpy as np

from torchrcc.errors import InputError
from torchrcc.network.plant import Arc, Network, Product, Specification
from torchrcc.tables.names import listed, quoted


def delivery_bounds(network: Network) -> dict[Arc, float]:
    """The most that each arc to a product can carry."""
    available = {name: item.most for name, item in network.inputs.items()}
    for name, pool in network.pools.items():
        for arcs, side in ((network.arcs_into[name], "into"), (network.arcs_from[name], "out of")):
            if not arcs:
                raise InputError(f"{network.path}, pool {quoted(name)}: no arc runs {side} it; add one.")
        fed = sum(min(arc.capacity, available[arc.source]) for arc in network.arcs_into[name])
        available[name] = min(pool.capacity, fed)
    bounds = {}
    for arc in network.deliveries:
        product = network.products[arc.target]
        bound = min(arc.capacity, available[arc.source], product.most)
        bounds[arc] = bound if bound < math.inf else _bound_from_demand(network, product)
        if bounds[arc] == math.inf:
            raise InputError(
                f"{network.path}: nothing bounds the flow {quoted(arc.name)}. "
                f"Give the arc a 'capacity', or {quoted(arc.target)} a 'max'."
            )
    return bounds


def _bound_from_demand(network: Network, product: Product) -> float:
    """Making more than the greatest demand never pays, unless there is an input to get rid of."""
    costs = [item.cost for item in network.inputs.values()] + [arc.cost for arc in network.arcs]
    costs += [product.storage_cost, product.quadratic_storage_cost]
    must_dispose = any(item.least > 0 for item in network.inputs.values())
    if product.demand is None or must_dispose or any(network.range_of(cost)[0] < 0 for cost in costs):
        return math.inf
    # Twice, so that a plan which makes too much can still be audited.
    return 2 * max(network.range_of(product.demand)[1], product.least)


def check_demands(network: Network, bounds: dict[Arc, float]) -> None:
    """Refuse least amounts that could not be met even if pools kept their inputs apart."""
    for name, product in network.products.items():
        label = f"{network.path}, product {quoted(name)}"
        if product.demand is not None and network.range_of(product.demand)[0] < 0:
            raise InputError(f"{label}: 'demand' can be negative; it must be 0 or more.")
        reachable = sum(bounds[arc] for arc in network.arcs_into[name])
        if product.least > reachable * (1 + 1e-9):
            raise InputError(
                f"{label}: its 'min' of {product.least:g} cannot be met; at most {reachable:g} can reach it."
            )
    if not any(node.least > 0 for node in (network.inputs | network.products).values()):
        return
    for with_qualities, cause in ((False, "supplies and capacities"), (True, "quality limits")):
        if short := _shortfalls(network, with_qualities):
            raise InputError(
                f"{network.path}: the 'min' of {listed(short)} cannot be met within the {cause}; "
                f"the network falls short by at least {sum(short.values()):.6g}."
            )


def _least_excess(network: Network, source: str, specification: Specification) -> float:
    ends = network.range_of(network.inputs[source].quality[specification.quality])
    return min(specification.sign * (end - specification.limit) for end in ends)


def _shortfalls(network: Network, with_qualities: bool) -> dict[str, float]:
    """The least shortfall of a linear programme with one flow for each path from an input to a product."""
    from scipy.optimize import linprog
    from scipy.sparse import coo_array

    paths: list[tuple[Arc, ...]] = [(arc,) for arc in network.deliveries if arc.source in network.inputs]
    paths += [(feed, arc) for feed in network.feeds for arc in network.arcs_from[feed.target]]
    using: dict[str | Arc, list[int]] = {}
    for index, path in enumerate(paths):
        parts: list[str | Arc] = [path[0].source, *path, *(arc.target for arc in path)]
        for part in parts:
            using.setdefault(part, []).append(index)
    most: dict[str | Arc, float] = {arc: arc.capacity for arc in network.arcs}
    most |= {name: pool.capacity for name, pool in network.pools.items()}
    least = {}
    for name, node in (network.inputs | network.products).items():
        most[name] = node.most
        if node.least > 0:
            least[name] = node.least
    unit = max(least.values())
    rows = [(dict.fromkeys(using[part], 1.0), most[part] / unit) for part in using if most[part] < math.inf]
    for slack, (name, amount) in enumerate(least.items(), len(paths)):
        rows.append((dict.fromkeys([*using.get(name, []), slack], -1.0), -amount / unit))
    for name, product in network.products.items() if with_qualities else ():
        for specification in product.specifications:
            row = {
                at: _least_excess(network, paths[at][0].source, specification) for at in using.get(name, [])
            }
            if max(row.values(), default=0) > 0:
                size = max(map(abs, row.values()))
                rows.append(({at: excess / size for at, excess in row.items()}, 0.0))
    places = np.array([(number, at) for number, (row, _) in enumerate(rows) for at in row]).T
    matrix = coo_array(
        ([entry for row, _ in rows for entry in row.values()], tuple(places)),
        shape=(len(rows), len(paths) + len(least)),
    )
    solution = linprog(
        [0.0] * len(paths) + [1.0] * len(least),
        matrix,
        [limit for _, limit in rows],
        options={"time_limit": 10},
    )
    if not solution.success:
        return {}  # undecided here; the solver will say if it finds no plan
    slacks = zip(least, unit * solution.x[len(paths) :], strict=True)
    return {name: float(slack) for name, slack in slacks if slack > 1e-6 * least[name]}

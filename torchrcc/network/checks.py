"""Refuse a network that plainly cannot be run."""

from __future__ import annotations

from torchrcc.errors import InputError
from torchrcc.network.paths import Paths, minimiser
from torchrcc.network.plant import Arc, Network
from torchrcc.tables.names import listed, quoted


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


def _shortfalls(network: Network, with_qualities: bool) -> dict[str, float]:
    """By how much the linear relaxation must miss each least amount."""
    paths = Paths(network, network.products)
    count = len(paths.paths)
    least = {name: node.least for name, node in (network.inputs | network.products).items() if node.least > 0}
    unit = max(least.values())
    rows = paths.capacity_rows(unit) + (paths.quality_rows() if with_qualities else [])
    for slack, (name, amount) in enumerate(least.items(), count):
        rows.append((dict.fromkeys([*paths.using[name], slack], -1.0), -amount / unit))
    solution = minimiser([0.0] * count + [1.0] * len(least), rows)
    if solution is None:
        return {}  # undecided here; the solver will say if it finds no plan
    slacks = zip(least, unit * solution[count:], strict=True)
    return {name: float(slack) for name, slack in slacks if slack > 1e-6 * least[name]}

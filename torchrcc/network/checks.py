"""Refuse a network that plainly cannot be run."""

from __future__ import annotations

from torchrcc.errors import InputError
from torchrcc.network.plant import Arc, Network
from torchrcc.network.streams import Streams, can_keep_apart
from torchrcc.solvers.programmes import Failure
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
    if not network.least_at:
        return
    for with_qualities, cause in ((False, "supplies and capacities"), (True, "quality limits")):
        if short := _shortfalls(network, with_qualities):
            raise InputError(
                f"{network.path}: the 'min' of {listed(short)} cannot be met within the {cause}; "
                f"the network falls short by at least {sum(short.values()):.6g}."
            )


def _shortfalls(network: Network, with_qualities: bool) -> dict[str, float]:
    """By how much the linear relaxation must miss each least amount.

    Empty too if that is not decided here; the solver will then say if it finds no plan.
    """
    if with_qualities and not can_keep_apart(network):
        return {}
    least = network.least_at
    streams = Streams(network, max(least.values()), apart=with_qualities)
    if with_qualities:
        streams.add_qualities(streams.kindest, streams.delivered)
    slacks = {name: streams.add_column(gain=-1.0) for name in least}
    for name, slack in slacks.items():
        streams.add_row([*streams.columns(network.arcs_at(name)), slack], -1.0, -least[name] / streams.unit)
    if isinstance(optimum := streams.maximise(), Failure):
        return {}
    missed = {name: streams.unit * float(optimum.point[slack]) for name, slack in slacks.items()}
    return {name: amount for name, amount in missed.items() if amount > 1e-6 * least[name]}

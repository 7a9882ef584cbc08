"""What a network tells the solver: plans to start from, and a bound on the profit."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cache

import numpy as np
from torch import Tensor

from torchrcc.errors import Interrupted
from torchrcc.formulation.problem import Hints
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.network.bounds import arc_bounds
from torchrcc.network.incidence import constant
from torchrcc.network.margins import Margins
from torchrcc.network.plant import Arc, Network, Product, Value
from torchrcc.network.programme import Optimum
from torchrcc.network.relaxation import Parts, relaxation, with_fixed_shares, with_fixed_splits
from torchrcc.network.streams import Streams, can_keep_apart
from torchrcc.solvers.programmes import Failure

OUTLETS_TRIED = 5  # two programmes each, which together cost about as much as the pq relaxation
# Relative to its range, the room that a start leaves on an uncertain quality. At a limit, rounding fails it.
ROOM = 1e-5
NEGLIGIBLE = 1e-9  # a flow, in the programme's unit

Flows = Mapping[Arc, float]


def network_hints(network: Network, bounds: Flows, deltas: Mapping[str, float], measure: str) -> Hints:
    """The starts are a feasible plan, if one is found, and the relaxation's own point, which is not one.

    If the run's time is up, the hints are those that have been found by then.
    """
    most, outlook = arc_bounds(network, bounds), _Outlook(network, deltas, measure)
    bound, guesses = None, []
    with suppress(Interrupted):
        relaxed = relaxation(network, most, outlook.bounding_rate, outlook.bounding_assay)
        optimum = relaxed.maximise()
        if isinstance(optimum, Optimum) and _can_be_bounded(network):
            bound = optimum.bound
        if network.ranges:
            relaxed = relaxation(network, most, outlook.safe_rate, outlook.safe_assay)
            optimum = relaxed.maximise()
        if isinstance(optimum, Optimum):
            guesses.append(relaxed.flows(optimum.point))
    feasible = _feasible(network, most, outlook, guesses[0]) if guesses else None
    if feasible is None and not network.least_at:
        feasible = dict.fromkeys(network.arcs, 0.0)  # making nothing meets every other limit
    return Hints([_plan(network, flows) for flows in (feasible, *guesses) if flows is not None], bound)


def _can_be_bounded(network: Network) -> bool:
    """Not if a quadratic cost, which is left out, can be a gain; nor if later data can leave a range."""
    squares = [product.quadratic_storage_cost for product in network.products.values()]
    ranges_hold = network.uncertainty is None or network.uncertainty._marginals() is not None
    return ranges_hold and all(network.range_of(cost)[0] >= 0 for cost in squares)


def _feasible(network: Network, most: Flows, outlook: _Outlook, guess: Flows) -> Flows | None:
    """Fix the splits and the shares in turn. Each programme gives a real plan, no worse than the last.

    At first each pool serves only its main outlet, so that it can hold just the blend that is wanted there,
    and any that a least amount may need. A pool that then stays idle tries its next outlet.
    """
    ranked = [sorted(network.arcs_from[name], key=guess.__getitem__, reverse=True) for name in network.pools]

    def serving(rank: int) -> Parts:
        return {arc: float(at == rank % len(arcs)) for arcs in ranked for at, arc in enumerate(arcs)}

    main, needed = serving(0), {*network.least_at, *(network.pools if network.least_at else ())}
    kept = {arc: guess[arc] * (main[arc] or arc.target in needed) for arc in main}
    shares, flows = _parts(network, network.arcs_into, guess), None
    safe = outlook.safe_rate, outlook.safe_assay
    with suppress(Interrupted):
        for rank in range(OUTLETS_TRIED if can_keep_apart(network) else 1):
            splits = _parts(network, network.arcs_from, flows or kept, serving(rank))
            flows = _best(with_fixed_splits(network, most, *safe, splits)) or flows
            shares = _parts(network, network.arcs_into, flows or guess, shares)
            flows = _best(with_fixed_shares(network, most, *safe, shares)) or flows
    return flows


def _best(streams: Streams) -> Flows | None:
    best = streams.maximise()
    if isinstance(best, Failure):
        return None
    return streams.flows(np.where(best.point > NEGLIGIBLE, best.point, 0.0))


class _Outlook:
    """Numbers for the uncertain values. Every safe plan withstands the bounding ones.

    A plan that withstands the safe ones is safe.
    """

    def __init__(self, network: Network, deltas: Mapping[str, float], measure: str) -> None:
        self.network, self.deltas, self.measure = network, deltas, measure
        self.margins = Margins(network)
        self._reached, self._safe = cache(self.margins.reached), cache(self.margins.safe)
        self._scenario: dict[Value, float | None] = {}
        self._uncertain_limits = {
            name: sum(
                any(isinstance(item.quality[limit.quality], str) for item in network.ingredients[name])
                for limit in product.specifications
            )
            for name, product in network.products.items()
        }

    def bounding_rate(self, value: Value, sign: int) -> float:
        # One column can be both a cost and a price, and has one value in the scenario.
        if value not in self._scenario and self.measure != "expectation":
            self._scenario[value] = self._reached(value, sign, self.deltas[OBJECTIVE])
        reached = self._scenario.get(value)
        return self.margins.kindest(value, sign) if reached is None else reached

    def bounding_assay(self, value: Value, sign: int, product: Product) -> float:
        if not isinstance(value, str):
            return value
        reached = self._reached(value, sign, self.deltas[product.name])
        return self.margins.kindest(value, sign) if reached is None else reached

    def safe_rate(self, value: Value, sign: int) -> float:
        return self._safe(value, sign, 1.0 if self.measure == "expectation" else self.deltas[OBJECTIVE])

    def safe_assay(self, value: Value, sign: int, product: Product) -> float:
        """By Bonferroni's inequality, with an equal part of the product's risk for each limit."""
        if not isinstance(value, str):
            return value
        lower, upper = self.network.range_of(value)
        delta = self.deltas[product.name] / self._uncertain_limits[product.name]
        return self._safe(value, sign, delta) + sign * ROOM * (upper - lower)


def _plan(network: Network, flows: Flows) -> dict[str, Tensor]:
    shares = _parts(network, network.arcs_into, flows)
    plan = {"share": constant([shares[arc] for arc in network.feeds])} if shares else {}
    return plan | {"flow": constant([flows[arc] for arc in network.deliveries])}


def _parts(network: Network, side: Mapping[str, list[Arc]], flows: Flows, idle: Parts | None = None) -> Parts:
    """Each arc's part of one side of its pool. A pool with no flow has those of `idle`, or equal ones."""
    parts = {}
    for name in network.pools:
        total = sum(flows[arc] for arc in side[name])
        for arc in side[name]:
            parts[arc] = flows[arc] / total if total > 0 else idle[arc] if idle else 1 / len(side[name])
    return parts

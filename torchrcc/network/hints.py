"""What a network tells the solver: plans to start from, and a bound on the profit."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from torch import Tensor

from torchrcc.model.problem import OBJECTIVE, Hints
from torchrcc.model.sample_set import SampleSet
from torchrcc.network.bounds import arc_bounds
from torchrcc.network.incidence import constant
from torchrcc.network.margins import Margins
from torchrcc.network.plant import Arc, Network, Product, Value
from torchrcc.network.relaxation import Parts, relaxation, with_fixed_shares, with_fixed_splits
from torchrcc.network.streams import can_keep_apart

# Relative to its range, the room that a start leaves on an uncertain quality. At a limit, rounding fails it.
ROOM = 1e-5
NEGLIGIBLE = 1e-9  # a flow, in the programme's unit

Flows = Mapping[Arc, float]


def network_hints(network: Network, bounds: Flows, deltas: Mapping[str, float], measure: str) -> Hints:
    """The starts are feasible plans, the best first, and last the relaxation's own point, which is not."""
    most, outlook = arc_bounds(network, bounds), _Outlook(network, deltas, measure)
    relaxed = relaxation(network, most, outlook.bounding_rate, outlook.bounding_assay)
    optimum, bound = relaxed.maximise(), None
    # The relaxation leaves out the quadratic storage costs, which is sound unless they can be gains.
    squares = [product.quadratic_storage_cost for product in network.products.values()]
    if optimum is not None and all(network.range_of(cost)[0] >= 0 for cost in squares):
        # A test on held-out rows can go beyond the ranges.
        bound = None if isinstance(network.uncertainty, SampleSet) else optimum.bound
    if network.ranges:
        relaxed = relaxation(network, most, outlook.safe_rate, outlook.safe_assay)
        optimum = relaxed.maximise()
    if optimum is None:
        # Making nothing meets every limit but a least amount.
        return Hints([] if network.least_at else [_plan(network, dict.fromkeys(network.arcs, 0.0))], bound)
    guess = relaxed.flows(optimum.point)
    return Hints(
        [_plan(network, flows) for flows in (*_feasible(network, most, outlook, guess), guess)], bound
    )


def _feasible(network: Network, most: Flows, outlook: _Outlook, guess: Flows) -> list[Flows]:
    """Fixing one side of every pool gives a real plan, and then fixing the other side a better one.

    A pool that serves only its main outlet can hold just the blend that is wanted there.
    """
    main = {max(network.arcs_from[name], key=guess.__getitem__) for name in network.pools}
    by_splits, by_shares = (with_fixed_splits, network.arcs_from), (with_fixed_shares, network.arcs_into)
    attempts: list[tuple[Flows, list[Any]]] = [
        ({arc: float(arc in main) for arc in guess}, [by_splits, by_shares])
    ]
    if can_keep_apart(network):  # or else the guess knows nothing of blends
        attempts.append((guess, [by_shares, by_splits]))
    found: dict[float, Flows] = {}
    for flows, sides in attempts:
        profit = None
        for build, side in sides:
            fixed = build(network, most, outlook.safe_rate, outlook.safe_assay, _parts(network, side, flows))
            if (best := fixed.maximise()) is not None:
                profit, flows = best.bound, fixed.flows(np.where(best.point > NEGLIGIBLE, best.point, 0.0))
        if profit is not None:
            found[profit] = flows
    return [found[profit] for profit in sorted(found, reverse=True)]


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


def _parts(network: Network, side: Mapping[str, list[Arc]], flows: Flows) -> Parts:
    """Each arc's part of one side of its pool. In an idle pool they are equal."""
    parts: dict[Arc, float] = {}
    for name in network.pools:
        total = sum(flows[arc] for arc in side[name])
        parts |= {arc: flows[arc] / total if total > 0 else 1 / len(side[name]) for arc in side[name]}
    return parts

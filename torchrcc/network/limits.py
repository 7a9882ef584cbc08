"""The solver's rows and bounds under the plant's own names, and in each limit's own unit."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrcc.model.layout import entry_names
from torchrcc.network.amounts import greatest
from torchrcc.network.bounds import limits_behind
from torchrcc.network.problem import BALANCE, NetworkProblem
from torchrcc.results.result import Result


class Limit(NamedTuple):
    label: str
    size: float = 1.0  # how far the solver's row moves for one unit of the limit
    quality: str | None = None


def named_limits(problem: NetworkProblem, flows: Mapping[str, float]) -> dict[str, Limit]:
    """By the solver's names for its bounds and rows."""
    network = problem.network
    amounts = {name: sum(flows[arc.name] for arc in network.arcs_at(name)) for name in network.most_at}
    balances = {
        name: Limit(f"the balance of {name}", 1 / (amounts[name] or math.inf)) for name in network.pools
    }
    families = {
        "flow": [Limit(f"the most that {arc.name} can carry") for arc in network.deliveries],
        "share": [balances[arc.target] for arc in network.feeds],
        BALANCE: [balances[name] for name in problem._mixing],
    }
    families |= {family: list(map(Limit, labels)) for family, labels in problem._amounts.labels.items()}
    families |= {
        family: [Limit(limit.label(name), amounts[name], limit.quality) for name, limit in rows]
        for family, rows in problem._qualities.rows.items()
    }
    limits = {f"{family}[{at}]": row for family, rows in families.items() for at, row in enumerate(rows)}
    for name, blend in problem._qualities.uncertain.items():
        entries = entry_names(name, (len(blend.limits),) if len(blend.limits) > 1 else ())
        for entry, limit, size in zip(entries, blend.limits, blend.sizes.tolist(), strict=True):
            limits[entry] = Limit(limit.label(name), amounts[name] / size, limit.quality)
    return limits


def named_breaches(result: Result, limits: Mapping[str, Limit]) -> dict[str, float]:
    breaches: dict[str, float] = {}
    for name, amount in result.breaches.items():
        label, size, _ = limits.get(name, Limit(name))
        breaches[label] = max(amount / (size or 1.0), breaches.get(label, 0.0))
    return breaches


def with_named_slopes(problem: NetworkProblem, result: Result, limits: Mapping[str, Limit]) -> Result:
    """Each is the gain from loosening a limit by one of its own units. A pool's balance has none."""
    if "constraint" not in result.sensitivities:
        return result
    slopes: dict[str, float] = defaultdict(float)
    kinks = [kink for kink in result.kinks if kink[0] not in ("constraint", "upper")]
    for family, given in result.sensitivities["constraint"].items():
        values = torch.as_tensor(given, dtype=torch.float64)
        names = [] if family == BALANCE else entry_names(family, tuple(values.shape))
        for name, slope in zip(names, values.reshape(-1).tolist(), strict=False):
            label, size, _ = limits.get(name, Limit(name))
            slopes[label] += slope * size
            # A kink is known only of the whole family, and most of its rows do not bind.
            if ("constraint", family) in result.kinks and (slope or len(names) == 1):
                kinks.append(("constraint", label))
    # A limit that sets the bound on a flow acts through that bound, beside any row of its own.
    if (of_bounds := result.sensitivities.get("upper", {}).get("flow")) is not None:
        behind = limits_behind(problem.network, problem._bounds)
        for places, slope in zip(behind.values(), torch.as_tensor(of_bounds).tolist(), strict=True):
            for label in (greatest(problem.network, place) for place in places if slope):
                slopes[label] += slope
                kinks += [("constraint", label)] * (("upper", "flow") in result.kinks)
    others = {group: named for group, named in result.sensitivities.items() if group != "upper"}
    named: dict[str, float | Tensor] = dict(slopes)
    return replace(result, sensitivities=others | {"constraint": named}, kinks=tuple(dict.fromkeys(kinks)))

"""How the best objective changes with each limit and, through the oracle, with each figure of the set."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.messages import SIDES, PricedCut
from torchrcc.ambiguity.oracle import Derivatives, Oracle, by_name
from torchrcc.planning.master import Master
from torchrcc.planning.multipliers import priced_planes

Sensitivities = dict[str, dict[str, float | Tensor]]

_TWO_SIDES = 0.05  # the share by which the derivatives on two sides differ, for a kink worth naming


def sensitivities(
    master: Master, oracle: Oracle, audit: Audit
) -> tuple[Sensitivities, tuple[tuple[str, str], ...]]:
    """Returns the derivatives at an optimum of the master problem, and the keys of those that have two sides.

    The integers are held. A derivative that the cuts do not give is left out.
    """
    space, problem = master.space, master.space.problem
    planes = priced_planes(master, space.point(audit.plan))
    if planes is None:
        return {}, ()
    count = space.certain_count
    of_rows = np.array([np.bincount(planes.rows, each, count) for each in planes.multipliers])
    shapes = [node.shape or () for node in problem.certain.outputs]
    certain = dict(zip(problem.equalities + problem.inequalities, shapes, strict=True))
    derivatives: Derivatives = {"delta": {}, "mean": {}, "variance": {}}
    derivatives["constraint"] = by_name(-of_rows[:, space.objective_rows : count], certain)
    derivatives["upper"] = by_name(planes.uppers, problem.variables.shapes)
    if master.losses is not None and master.cuts:
        binding = [
            PricedCut(master.cuts[row - count], space.plan(planes.points[origin]), multipliers)
            for row, origin, multipliers in zip(
                planes.rows, planes.origins, planes.multipliers.T, strict=True
            )
            if row >= count and multipliers.any()
        ]
        derivatives["constraint"] |= _of_chance_constraints(master.losses, binding)
        derivatives |= oracle.derivatives(audit, binding)
    return _in_the_users_sign(derivatives, problem.sign)


def _of_chance_constraints(losses: Losses, binding: Sequence[PricedCut]) -> dict[str, np.ndarray]:
    """An indicator cut does not say how its multiplier is shared among its entries."""
    of_entries = np.zeros((losses.count, SIDES))
    for cut, _, multipliers in binding:
        weights = np.full(len(cut.entries), np.nan) if cut.weights is None else cut.weights
        np.subtract.at(of_entries, cut.entries, np.outer(weights, multipliers))
    entries = {name: losses.entries[name] for name in losses.chance}
    return {name: of_entries[own if len(own) > 1 else own[0]].T for name, own in entries.items()}


def _in_the_users_sign(
    derivatives: Derivatives, sign: float
) -> tuple[Sensitivities, tuple[tuple[str, str], ...]]:
    values: Sensitivities = {group: {} for group in derivatives}
    kinks = []
    for group, found in derivatives.items():
        for name, sides in found.items():
            usual, first, second = sides
            if np.isnan(usual).all():
                continue
            signed = sign * usual + 0.0
            values[group][name] = torch.from_numpy(signed) if signed.ndim else float(signed)
            if np.abs(first - second).max() > _TWO_SIDES * np.abs(sides).max() > 0:
                kinks.append((group, name))
    return values, tuple(kinks)

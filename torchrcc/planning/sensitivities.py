"""How the best objective changes with each limit and, through the oracle, with each figure of the set."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.linear.closed_forms import Derivatives
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.messages import SIDES, PricedCut
from torchrcc.ambiguity.oracle import Oracle, by_name
from torchrcc.formulation.traced import TracedProblem
from torchrcc.planning.master import Master
from torchrcc.planning.multipliers import priced_planes

Sensitivities = dict[str, dict[str, float | Tensor]]

_TWO_SIDES = 0.05  # the share by which the derivatives on two sides differ, for a kink worth naming


class Slopes(NamedTuple):
    """The best objective's derivatives, and the keys of those that have two sides."""

    values: Sensitivities = {}
    kinks: tuple[tuple[str, str], ...] = ()


def sensitivities(master: Master, oracle: Oracle, audit: Audit) -> Slopes:
    """Returns the derivatives at an optimum of the master problem.

    The integers are held. A derivative that the cuts do not give is left out.
    """
    space, losses = master.space, master.losses
    planes = priced_planes(master, space.point(audit.plan))
    if planes is None:
        return Slopes()
    count = space.certain_count
    of_rows = np.array([np.bincount(planes.rows, each, count) for each in planes.multipliers])
    of_rows = of_rows[:, space.objective_rows : count]
    if losses is None or not master.cuts:
        return in_users_terms(space.problem, of_rows, planes.uppers)
    binding = [
        PricedCut(master.cuts[row - count], space.plan(planes.points[origin]), multipliers)
        for row, origin, multipliers in zip(planes.rows, planes.origins, planes.multipliers.T, strict=True)
        if row >= count and multipliers.any()
    ]
    of_entries = np.zeros((losses.count, SIDES))
    for cut, _, multipliers in binding:
        # An indicator cut does not say how its multiplier is shared among its entries.
        weights = np.full(len(cut.entries), np.nan) if cut.weights is None else cut.weights
        np.add.at(of_entries, cut.entries, np.outer(weights, multipliers))
    return in_users_terms(
        space.problem, of_rows, planes.uppers, (losses, of_entries), oracle.derivatives(audit, binding)
    )


def in_users_terms(
    problem: TracedProblem,
    of_rows: np.ndarray,
    uppers: np.ndarray,
    at_risk: tuple[Losses, np.ndarray] | None = None,
    of_the_set: Derivatives | None = None,
) -> Slopes:
    """Returns the derivatives by name.

    `of_rows` are the certain constraints' multipliers, and `uppers` the slopes in the upper bounds, each as
    [SIDES, count]. `at_risk` has the losses and their entries' multipliers, as [entries, SIDES].
    """
    shapes = [node.shape or () for node in problem.certain.outputs]
    certain = dict(zip(problem.equalities + problem.inequalities, shapes, strict=True))
    derivatives: Derivatives = {"delta": {}, "mean": {}, "variance": {}}
    derivatives["constraint"] = by_name(-of_rows, certain)
    derivatives["upper"] = by_name(uppers, problem.variables.shapes)
    if at_risk is not None:
        losses, of_entries = at_risk
        for name in losses.chance:
            own = losses.entries[name]
            derivatives["constraint"][name] = -of_entries[own if len(own) > 1 else own[0]].T
    return _in_the_users_sign(derivatives | (of_the_set or {}), problem.sign)


def _in_the_users_sign(derivatives: Derivatives, sign: float) -> Slopes:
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
    return Slopes(values, tuple(kinks))

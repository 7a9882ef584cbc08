"""From the counterpart's optimum to a plan that passes its audit.

A solver meets its rows only to a tolerance, and an audit allows for rounding. So the planes get small
margins, and the programme is solved again.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.oracle import LEAST_MARGIN
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.convex.counterpart import Counterpart, Limits
from torchrcc.solvers.conic import Answer
from torchrcc.solvers.programmes import Failure

_ROOM = 1e-7  # of a plane's rise from its region's centre to its peak
_EXACTLY = 1e-14  # of its terms: a plane that is so near 0 is met exactly, but for the rounding of this test
# A margin that proves too small grows by this factor, in so many solves at most. The first suits a solver
# that reaches its aim, and the last one that stops at the worst tolerance that it is allowed.
_GROWTH, _MOST_SOLVES = 10, 4


def plan_of(counterpart: Counterpart, answer: Answer) -> Tensor:
    return torch.tensor(answer.values[: counterpart.model.problem.variables.size])


def backed_off(
    counterpart: Counterpart, optimum: Answer, excess: Callable[[Tensor], np.ndarray], gap: float
) -> Tensor:
    """Returns a plan near the optimum, whose entries have no `excess` if there is room for that."""
    model, plan = counterpart.model, plan_of(counterpart, optimum)
    limits, exempt = _first_limits(counterpart, optimum.values)
    integer = model.problem.variables.integer.numpy()
    integers = np.where(integer, plan.numpy(), limits.held)
    for solves in range(_MOST_SOLVES):
        over = np.where(exempt, 0.0, excess(plan)[model.entries].clip(0))
        if not over.any() or not np.isfinite(over).all():
            break
        growth = np.where((over > 0) & (solves > 0), _GROWTH, 1)
        limits = limits._replace(margins=growth * limits.margins + 2 * over)
        found = counterpart.solve(gap, limits._replace(held=integers))
        if found is Failure.INFEASIBLE and integer.any():  # these integers leave no room, but others may
            found = counterpart.solve(gap, limits)
        if isinstance(found, Failure):
            break
        plan = plan_of(counterpart, found)
        integers = np.where(integer, plan.numpy(), limits.held)
    return plan


def _first_limits(counterpart: Counterpart, values: np.ndarray) -> tuple[Limits, np.ndarray]:
    """Returns the limits, and which planes need no margin.

    Those are the objective's, and any that is met exactly by variables that are whole, 0 or at their bounds,
    such as the limits of a plant that is off. It may have no room at all, so those variables are held.
    """
    model, draft = counterpart.model, counterpart.draft
    central, highest = counterpart.heights(values)
    terms = counterpart.offsets.terms_at(values) + np.abs(central - counterpart.offsets.at(values))
    margins = _ROOM * (highest - central).clip(0) + LEAST_MARGIN * terms

    size = model.problem.variables.size
    at_rest = (values == 0) | (values == draft.lower) | (values == draft.upper) | draft.integer
    in_slopes = model.variables_read()
    in_offsets = abs(counterpart.offsets.padded(1 + len(values))[:, 1:])
    moves = in_slopes @ ~at_rest[:size] + in_offsets @ ~at_rest > 0
    is_objective = np.isin(np.arange(len(margins)), model.planes.get(OBJECTIVE, []))
    rests = ~moves & ~is_objective & (np.abs(highest) <= _EXACTLY * (terms + highest - central))
    held = (rests @ in_slopes + (rests @ in_offsets)[:size]) > 0
    # An audit judges an entry by its highest plane, so the others of a resting one cannot be told apart.
    exempt = is_objective | np.isin(model.entries, model.entries[rests])
    return Limits(np.where(is_objective | rests, 0.0, margins), np.where(held, values[:size], np.nan)), exempt

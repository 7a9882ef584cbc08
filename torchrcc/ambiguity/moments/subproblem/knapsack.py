"""Starts that no descent on a lattice reaches: the best choice of one move in every coordinate.

If the moves' effects add up, as with a linear loss under each parameter's own moments, that choice is a
knapsack problem, and its answer is the global optimum. Near the end of column generation very many
scenarios almost tie, and a descent finds the best of them only by luck.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.sparse import csr_array

from torchrcc.ambiguity.moments.subproblem.goal import Goal, Role
from torchrcc.ambiguity.moments.subproblem.lattice import LatticeSearch
from torchrcc.ambiguity.moments.subproblem.local_search import Starts
from torchrcc.ambiguity.moments.subproblem.questions import Sample
from torchrcc.solvers import highs
from torchrcc.solvers.programmes import Failure, Settings

# A choice that the limit on nodes cuts short is a start like any other.
_SETTINGS = Settings(integer_tolerance=1e-9, gap=1e-7, most_nodes=2000)
_STRICT = 1e-7  # in the loss's scale: HiGHS's tolerance must not pass a scenario that only reaches the level
_LARGEST = 1e6  # a move that changes a row by more is left to the descent
_NEIGHBOURS = 8


def exchanges(goal: Goal, found: Sample, search: LatticeSearch) -> list[Starts]:
    """For each role and entry, from its best point: the best choice, and the single moves that cost least."""
    groups, (questions, width) = [], goal.batch.entries.shape
    for role in goal.distinct_roles:
        places = torch.arange(1 if role == Role.LEAST_Q else width, device=goal.low.device)
        scores = goal.scores(found, role)[:, None]
        own = torch.where((found.places[:, None] == places[:, None]) | (len(places) == 1), scores, torch.inf)
        best = torch.where(own.amin(2).isfinite(), own.argmin(2), scores.argmin(2))
        centres = Starts(found.take(best).z, places.expand(questions, -1), [role] * len(places))
        origins, steps = centres.z[:, :, None], search.moves_from(goal, centres.z)
        here = search.rows(goal, centres, origins)
        changes = search.rows(goal, centres, origins + steps) - here
        tables = (part.flatten(0, 1).cpu().numpy() for part in (here[:, :, 0], changes, steps))
        chosen = np.array([_best_step(search, role, *own) for own in zip(*tables, strict=True)])
        # After one of these, continuous coordinates may make good a violation, at its multiplier's cost.
        costs = changes[..., 0] + search.multipliers(goal, centres)[..., None] * changes[..., 1]
        costs = torch.where(steps.any(3), costs, torch.inf)[:, :, : search.moves.stepped]
        cheapest = costs.topk(min(_NEIGHBOURS, costs.shape[2]), largest=False).indices
        steps = steps.take_along_dim(cheapest[..., None], 2)
        z = origins + torch.cat([search.space.tensor(chosen).reshape(origins.shape), steps], 2)
        z = z.clamp(goal.low[:, None, None], goal.high[:, None, None])
        owners = centres.places.repeat_interleave(z.shape[2], 1)
        groups.append(Starts(z.flatten(1, 2), owners, [role] * owners.shape[1]))
    return groups


def _best_step(
    search: LatticeSearch, role: Role, here: np.ndarray, changes: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Return the sum of the best moves, or 0 if none is found. A continuous coordinate may mix its moves."""
    search.check()
    (usable,) = np.nonzero(steps.any(1) & (np.abs(changes).max(1) < _LARGEST))
    axes, count = search.moves.axes.cpu().numpy()[usable], len(usable)
    if not count:
        return 0 * steps[0]
    matrix = np.vstack([changes[usable, 1:].T, np.unique(axes)[:, None] == axes])
    limits = np.r_[-here[1:], np.ones(len(matrix) - len(here) + 1)]
    limits[0] -= _STRICT * (role == Role.LEAST_Q_FAILING)
    rows, columns = (np.full(len(limits), -np.inf), limits), (np.zeros(count), np.ones(count))
    stepped = usable < search.moves.stepped
    choice = highs.minimise(changes[usable, 0], csr_array(matrix), rows, columns, _SETTINGS, stepped)
    if isinstance(choice, Failure):
        return 0 * steps[0]
    return np.where(stepped, choice.columns.round(), choice.columns) @ steps[usable]

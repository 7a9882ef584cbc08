"""Turn a worst distribution into cuts."""

from __future__ import annotations

import numpy as np

from torchrcc.planning.cuts import Cut
from torchrcc.worst_case.goal import Goal, Role
from torchrcc.worst_case.loss import UNDEFINED, Loss
from torchrcc.worst_case.objectives import Objectives
from torchrcc.worst_case.questions import Quantile, Question, Witness

_MOST_ENTRIES = 16
_TRACE = 1e-12  # the weight of an atom that matters only once its cut is softened


def scenario_cuts(loss: Loss, z: np.ndarray) -> list[Cut]:
    """The paper's plain scenario: a cut for each entry of the loss, the largest there first."""
    scenario = loss.space.scenarios(z[None])
    losses = loss.graph(loss.plan, scenario[0])[0].nan_to_num(UNDEFINED).numpy()
    return [
        Cut(scenario.numpy(), np.array([entry]), np.ones(1)) for entry in np.argsort(-losses)[:_MOST_ENTRIES]
    ]


def cuts_from(question: Question, witness: Witness) -> list[Cut]:
    """The first of the cuts touches the worst-case value at the loss's plan."""
    loss, atoms = question.loss, witness.atoms
    if witness.value >= UNDEFINED:
        undefined = np.flatnonzero(atoms.losses >= UNDEFINED)
        return scenario_cuts(loss, atoms.z[undefined[atoms.losses[undefined].argmin()]])
    is_quantile = isinstance(question, Quantile)
    slopes, tail = witness.slopes, witness.tail
    if isinstance(question, Quantile) and (slopes is None or slopes[tail].sum() < 0.5):
        slopes, tail = _estimated_slopes(question, witness)
    assert slopes is not None
    tail = tail & (atoms.losses < UNDEFINED)
    z, entries, weights = _merged(
        atoms.z[tail], atoms.entries[tail], slopes[tail] / slopes[tail].sum() + _TRACE
    )
    if len(z) == 1 and is_quantile:
        return scenario_cuts(loss, z[0])
    scenarios = loss.space.scenarios(z).numpy()
    return [
        Cut(scenarios, entries, weights / weights.sum(), is_quantile, 0.0, is_quantile * 1e7 / loss.scale)
    ]


def _estimated_slopes(question: Quantile, witness: Witness) -> tuple[np.ndarray, np.ndarray]:
    """Slopes without Newton's multipliers, and the atoms that carry the mass δ between them."""
    loss, atoms = question.loss, witness.atoms
    ties = np.round((atoms.losses - witness.value).clip(max=1e6 * loss.scale) / (1e-8 * loss.scale))
    order = np.lexsort((-witness.weights, -ties))
    count = int(np.searchsorted(witness.weights[order].cumsum(), question.planned * (1 - 1e-7))) + 1
    tail = np.isin(np.arange(len(order)), order[:count])
    slopes = np.zeros(len(order))
    if not witness.at_jump and witness.weights @ witness.tail < 1.01 * question.planned:
        # At an optimum ∇q = τ ∇loss, which gives each atom's multiplier τ.
        mixes = Goal.mixes[np.full(len(order), Role.CHEAPEST_FAILURE)]
        objectives = Objectives(loss, witness.dual, witness.value, 0.0, mixes, atoms.entries)
        slopes = witness.weights * objectives.prices(atoms.z).clip(0) * (tail & (ties < 1e5))
    if not slopes.sum() > 0:  # at a jump of Φ, the scenario at the δ-quantile
        slopes = 1.0 * (np.arange(len(order)) == order[:count][-1])
    return slopes, tail


def _merged(
    z: np.ndarray, entries: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Atoms that have converged on one point become one."""
    leaders: list[int] = []
    totals = np.zeros(len(z))
    for index in np.argsort(-weights):
        near = np.abs(z[leaders] - z[index]).max(1, initial=0) < 1e-6 * (1 + np.abs(z[index]).max())
        twins = np.flatnonzero(near & (entries[leaders] == entries[index]))
        if not len(twins):
            leaders.append(index)
        totals[leaders[twins[0]] if len(twins) else index] += weights[index]
    return z[leaders], entries[leaders], totals[leaders]

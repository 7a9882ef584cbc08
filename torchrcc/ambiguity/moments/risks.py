"""M_k's answers in the user's terms."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.moments.subproblem.bounds import Probability, TailMean
from torchrcc.ambiguity.moments.subproblem.questions import WorstCase
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.ambiguity.undefined import UNDEFINED
from torchrcc.results.result import Certificate, Distribution, Risk

UNDEFINED_NOTE = "The model is NaN or infinite for some scenarios inside the support; they count as failures."
HAIRLINE_NOTE = "It fails only by a hair"
_HAIR = 1e-7  # of a loss's terms: the tolerance of the local solvers
_WORST_POINTS = 8  # at which that is tested
# The effect on any moment of the atoms that an interior-point method leaves with a trace of weight.
_UNSEEN = 1e-7
_TWINS = 1e-7  # in z: atoms this close are shown as one


def _merged(worst_case: WorstCase) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct atoms, their weights, and which are in the tail. Those come first, the likeliest first."""
    order = np.lexsort((-worst_case.weights, ~worst_case.tail))
    effects = worst_case.weights * np.abs(worst_case.atoms.features).max(1)
    order = order[
        (
            (effects > _UNSEEN / len(order) ** 0.5)
            | (worst_case.tail & (worst_case.weights > 1e-3 * (worst_case.weights @ worst_case.tail)))
        )[order]
    ]
    z, tail = worst_case.atoms.z[order], worst_case.tail[order]
    leaders = np.array(
        [
            ((np.abs(z - row).max(1) < _TWINS) & (tail == own)).argmax()
            for row, own in zip(z, tail, strict=True)
        ]
    )
    kept = np.unique(leaders)
    weights = np.bincount(leaders, worst_case.weights[order])[kept]
    return z[kept], weights / weights.sum(), tail[kept]


def distribution_of(subproblem: Subproblem, worst_case: WorstCase) -> Distribution:
    z, weights, _ = _merged(worst_case)
    atoms = subproblem.functions.system.layout.unpack(subproblem.scenarios(z))
    return Distribution({name: tensor.clone() for name, tensor in atoms.items()}, torch.from_numpy(weights))


def mean_certificate(case: TailMean) -> Certificate:
    """In the loss's units: the least q is 0, and the level is the least that keeps q ≥ loss − level."""
    assert case.certified is not None
    question, dual = case.question, case.certified
    q = case.pool.features @ dual
    level = question.raised((case.pool.excess - q).max() + q.min()).levels[0]
    constant, *coefficients = case.space.declared(np.r_[dual[0] - q.min(), dual[1:]] * question.scales[0])
    return Certificate(float(level), constant, tuple(coefficients))


def sizes_of_terms(
    losses: Losses, plan: Tensor, scenarios: Tensor, entries: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[scenario, entry]: the losses, and how much they change as every input changes by its own size."""
    count = len(scenarios) * len(entries)
    inputs = plan.to(scenarios)[:, None].expand(-1, count), scenarios.T.repeat_interleave(len(entries), 1)
    values, *slopes = losses.slopes(
        *inputs, torch.from_numpy(entries).to(scenarios.device).repeat(len(scenarios))
    )
    sizes = torch.cat([slope * own for slope, own in zip(slopes, inputs, strict=True)]).abs().sum(0)
    return values.reshape(-1, len(entries)).cpu().numpy(), sizes.reshape(-1, len(entries)).cpu().numpy()


def _hairline_notes(subproblem: Subproblem, case: Probability, plan: Tensor) -> list[str]:
    """Where the worst failures found are so small that they may be rounding."""
    worst = subproblem.scenarios(case.pool.z[np.argsort(-case.pool.excess)[:_WORST_POINTS]])
    values, sizes = sizes_of_terms(subproblem.losses, plan, worst, case.question.entries)
    values = values - case.question.levels
    if not (values <= _HAIR * sizes.max(0)).all():
        return []
    return [f"{HAIRLINE_NOTE}, {values.max():.2g} at the most. That may be rounding, but it counts."]


def risk_of(
    subproblem: Subproblem, case: Probability, delta: float | None, plan: Tensor | None = None
) -> Risk:
    """With the `plan`, a risk above δ says if rounding may be its cause."""
    distribution, failing = distribution_of(subproblem, case.best), torch.from_numpy(_merged(case.best)[2])
    lower = min(float(distribution.weights[failing].sum()), 1.0)
    upper = min(max(case.upper, lower), 1.0)
    dual = np.eye(1, len(case.space.lower))[0] if case.certified is None else case.tight(case.certified)
    constant, *coefficients = case.space.declared(dual)
    notes = [UNDEFINED_NOTE] if case.pool.excess.max() >= UNDEFINED else []
    if upper - lower > 1e-3 * upper + 1e-6:
        notes.append(f"The bounds on the risk did not meet: it lies between {lower:.6g} and {upper:.6g}.")
    if plan is not None and lower > (delta or 0):
        notes += _hairline_notes(subproblem, case, plan)
    certificate = Certificate(float(case.question.levels[0]), constant, tuple(coefficients))
    return Risk(
        lower,
        upper,
        False,
        distribution.atoms,
        distribution.weights,
        failing,
        delta,
        certificate,
        notes=tuple(notes),
    )

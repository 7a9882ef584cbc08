"""M_k's answers in the user's terms."""

from __future__ import annotations

import numpy as np
import torch

from torchrcc.proof.claim import Certificate
from torchrcc.results.result import Distribution, Risk
from torchrcc.worst_case.adversary import Adversary
from torchrcc.worst_case.bounds import Probability, TailMean
from torchrcc.worst_case.questions import UNDEFINED, Witness

UNDEFINED_NOTE = "The model is NaN or infinite for some scenarios inside the support; they count as failures."
_UNSEEN = (
    1e-7  # the effect on any moment of the atoms that an interior-point method leaves with a trace of weight
)
_TWINS = 1e-7  # in z: atoms this close are shown as one


def _merged(witness: Witness) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct atoms, their weights, and which are in the tail. Those come first, the likeliest first."""
    order = np.lexsort((-witness.weights, ~witness.tail))
    effects = witness.weights * np.abs(witness.atoms.features).max(1)
    order = order[
        (
            (effects > _UNSEEN / len(order) ** 0.5)
            | (witness.tail & (witness.weights > 1e-3 * (witness.weights @ witness.tail)))
        )[order]
    ]
    z, tail = witness.atoms.z[order], witness.tail[order]
    leaders = np.array(
        [
            ((np.abs(z - row).max(1) < _TWINS) & (tail == own)).argmax()
            for row, own in zip(z, tail, strict=True)
        ]
    )
    kept = np.unique(leaders)
    weights = np.bincount(leaders, witness.weights[order])[kept]
    return z[kept], weights / weights.sum(), tail[kept]


def distribution_of(adversary: Adversary, witness: Witness) -> Distribution:
    z, weights, _ = _merged(witness)
    atoms = adversary.functions.system.layout.unpack(adversary.scenarios(z))
    return Distribution({name: tensor.clone() for name, tensor in atoms.items()}, torch.from_numpy(weights))


def mean_certificate(case: TailMean) -> Certificate:
    """In the loss's units: the least q is 0, and the level is the least that keeps q ≥ loss − level."""
    assert case.certified is not None
    question, dual = case.question, case.certified
    q = case.pool.features @ dual
    level = question.raised((case.pool.excess - q).max() + q.min()).levels[0]
    constant, *coefficients = case.space.declared(np.r_[dual[0] - q.min(), dual[1:]] * question.scales[0])
    return Certificate(float(level), constant, tuple(coefficients))


def risk_of(adversary: Adversary, case: Probability, delta: float | None) -> Risk:
    distribution, failing = distribution_of(adversary, case.best), torch.from_numpy(_merged(case.best)[2])
    lower = min(float(distribution.weights[failing].sum()), 1.0)
    upper = min(max(case.upper, lower), 1.0)
    dual = np.eye(1, len(case.space.lower))[0] if case.certified is None else case.tight(case.certified)
    constant, *coefficients = case.space.declared(dual)
    notes = [UNDEFINED_NOTE] if case.pool.excess.max() >= UNDEFINED else []
    if upper - lower > 1e-3 * upper + 1e-6:
        notes.append(f"The bounds on the risk did not meet: it lies between {lower:.6g} and {upper:.6g}.")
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

"""M_k's answers in the user's terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.audit import Audit, notes_on_risk, rounded_to_delta
from torchrcc.ambiguity.moments.stated import in_the_stated_set
from torchrcc.ambiguity.moments.subproblem.arrangement import first_twins
from torchrcc.ambiguity.moments.subproblem.bounds import Probability, TailMean
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, WorstCase
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.ambiguity.undefined import UNDEFINED
from torchrcc.model.layout import Layout
from torchrcc.results.result import Certificate, Distribution, Risk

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
    leaders = first_twins(z, tail, _TWINS)
    kept = np.unique(leaders)
    weights = np.bincount(leaders, worst_case.weights[order])[kept]
    return z[kept], weights / weights.sum(), tail[kept]


def distribution_of(subproblem: Subproblem, worst_case: WorstCase) -> Distribution:
    z, weights, _ = _merged(worst_case)
    atoms = subproblem.functions.system.layout.unpack(subproblem.scenarios(z))
    return Distribution({name: tensor.clone() for name, tensor in atoms.items()}, torch.from_numpy(weights))


def no_distribution(layout: Layout) -> Distribution:
    """Returns one with no atoms, for a set of which no member was found."""
    none = layout.lower.new_zeros(0)
    return Distribution({name: none.reshape(0, *shape) for name, shape in layout.shapes.items()}, none)


def mean_certificate(case: TailMean) -> Certificate:
    """In the loss's units: the least q is 0, and the level is the least that keeps q ≥ loss − level."""
    assert case.certified is not None
    question, dual = case.question, case.certified
    q = case.pool.features @ dual
    level = question.raised((case.pool.excess - q).max() + q.min()).levels[0]
    constant, *coefficients = case.space.declared(np.r_[dual[0] - q.min(), dual[1:]] * question.scales[0])
    return Certificate(float(level), constant, tuple(coefficients))


def with_risks(audit: Audit, subproblem: Subproblem, at: AtPlan, cases: Mapping[str, Probability]) -> Audit:
    """Returns the audit with each case's risk. One that is over its δ says if rounding may be the cause."""
    risks, hairline = {}, []
    for name, case in cases.items():
        delta = subproblem.losses.deltas[name]
        risk = risk_of(subproblem, at, case, delta)
        if risk.lower > delta and (most := _hairline_excess(subproblem, case, audit.plan)) is not None:
            note = f"It fails only by a hair, {most:.2g} at the most. That may be rounding, but it counts."
            risk = replace(risk, notes=(*risk.notes, note))
            hairline.append(name)
        risks[name] = risk
    return replace(audit, risks=risks, hairline=tuple(hairline))


def _hairline_excess(subproblem: Subproblem, case: Probability, plan: Tensor) -> float | None:
    """Returns the size of the worst failure that was found, if that is so small that it may be rounding."""
    worst = subproblem.scenarios(case.pool.z[np.argsort(-case.pool.excess)[:_WORST_POINTS]])
    values, sizes = subproblem.losses.values_and_sizes(plan, worst, case.question.entries)
    excess = values - case.question.levels
    return float(excess.max()) if (excess <= _HAIR * sizes.max(0)).all() else None


def risk_of(subproblem: Subproblem, at: AtPlan, case: Probability, delta: float | None) -> Risk:
    reached = in_the_stated_set(at, case)
    if reached is None:
        distribution = no_distribution(subproblem.functions.system.layout)
        failing = torch.zeros(0, dtype=torch.bool)
    else:
        distribution, failing = distribution_of(subproblem, reached), torch.from_numpy(_merged(reached)[2])
    lower = min(float(distribution.weights[failing].sum()), 1.0)
    upper = min(max(case.upper, lower), 1.0)
    lower = rounded_to_delta(lower, delta)
    if delta is not None and lower <= delta and case.confirms(delta):
        upper = min(upper, delta)
    dual = np.eye(1, len(case.space.lower))[0] if case.certified is None else case.tight(case.certified)
    constant, *coefficients = case.space.declared(dual)
    notes = notes_on_risk(lower, upper, meets_nan=case.pool.excess.max() >= UNDEFINED)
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
        notes=notes,
    )

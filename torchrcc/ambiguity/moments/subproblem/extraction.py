"""Turn the last step of Newton's method on moving atoms into worst cases, or say why it gives none."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.moments.subproblem.body import ConicBody
from torchrcc.ambiguity.moments.subproblem.failure import Failure
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Points, Question, WorstCase
from torchrcc.ambiguity.moments.subproblem.settings import MOVING_ATOMS
from torchrcc.ambiguity.moments.subproblem.space import ScenarioSpace


class LastStep(NamedTuple):
    """Where the steps ended for one question, on the host. The arrays of atoms have a row for each."""

    error: float  # as a share of that allowed
    z: np.ndarray
    weights: np.ndarray
    tail: np.ndarray
    entries: np.ndarray
    slopes: np.ndarray  # see `WorstCase`
    dual: np.ndarray
    body_moments: np.ndarray | None  # the body's moment matrix, if it is not among the atoms


def worst_cases(
    at: AtPlan, questions: Sequence[Question], steps: Sequence[LastStep], body: ConicBody | None
) -> list[WorstCase | Failure]:
    """The distribution of each question that has converged, once it is seen to be in the set."""
    ends = [_as_atoms(step, body) for step in steps]
    converged = {row: end for row, end in enumerate(ends) if not isinstance(end, Failure)}
    atoms: dict[int, Points] = {}
    if converged:
        points = at.points([questions[row] for row in converged], [end.z for end in converged.values()])
        atoms = dict(zip(converged, points, strict=True))
    return [
        end if isinstance(end, Failure) else _checked(at.space, questions[row], end, atoms[row])
        for row, end in enumerate(ends)
    ]


def _as_atoms(step: LastStep, body: ConicBody | None) -> LastStep | Failure:
    """A step that has converged, with atoms in place of its moment matrix, and none that is negligible."""
    if not np.isfinite(step.error):
        return Failure.NOT_FINITE
    if step.error >= 1:
        return Failure.STALLED
    z, weights, tail, entries, slopes = step.z, step.weights, step.tail, step.entries, step.slopes
    if body is not None and step.body_moments is not None:
        found = body.atoms(step.body_moments)
        if found is None:
            return Failure.NO_BODY_ATOMS
        body_z, body_weights = found
        z, weights = np.vstack([body_z, z]), np.r_[body_weights, weights]
        tail, entries, slopes = (np.pad(part, (len(body_z), 0)) for part in (tail, entries, slopes))
    # Atoms of the tail are kept with no weight too, for they may have some at another plan.
    kept = tail | (weights * (1 + (z**2).sum(1)) > MOVING_ATOMS.negligible)
    return LastStep(
        step.error, z[kept], weights[kept], tail[kept], entries[kept], slopes[kept], step.dual, None
    )


def _checked(space: ScenarioSpace, question: Question, step: LastStep, atoms: Points) -> WorstCase | Failure:
    """The step as a worst case, if it is a member of the set. `atoms` are those of its z in the support."""
    if len(atoms.z) < len(step.z):
        return Failure.LEAVES_SUPPORT
    fits_moments = space.misfit(atoms.features, step.weights) <= MOVING_ATOMS.misfit
    if not fits_moments:
        return Failure.MISSES_MOMENTS
    # An atom of the tail keeps the entry that it followed, though another may be higher there.
    followed = (step.entries[:, None] == question.entries).argmax(1)
    atoms = atoms._replace(places=np.where(step.tail, followed, atoms.places))
    return WorstCase(atoms, step.weights, step.tail, 0.0, space.admissible(step.dual), step.slopes)

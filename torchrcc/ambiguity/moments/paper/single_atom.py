"""The paper's M_k for any moment set: the worst scenario to which some member gives δ, alone."""

from __future__ import annotations

import numpy as np

from torchrcc.ambiguity.moments.subproblem.failure import Failure
from torchrcc.ambiguity.moments.subproblem.goal import Goal, Role
from torchrcc.ambiguity.moments.subproblem.moving_atoms import Kind
from torchrcc.ambiguity.moments.subproblem.programme import WeightProgramme, likeliest
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Points, Question, WorstCase
from torchrcc.ambiguity.moments.subproblem.search import USUAL
from torchrcc.ambiguity.moments.subproblem.single_atoms import SingleAtoms
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.ambiguity.moments.tracked import Tracked

_MOST_PRICINGS = 20
_SAMPLE = 256
_NEGATIVE = -1e-7  # a value of q that calls for another atom in the body


def worst_single_atom(subproblem: Subproblem, at: AtPlan, worst: Tracked) -> tuple[Points, bool]:
    """The scenario (one row, or none), and whether the search settled. `worst` is the answer to (2.3)."""
    question, worst_case = worst.question, worst.worst_case
    single = SingleAtoms(subproblem, {worst.name: question.mass})
    if single.names:
        (found,) = at.points([question], [single.search(at, None)])
        return found.take(found.excess.argmax(0, keepdims=True)), True
    # With no closed form, each failing atom in turn takes all of δ, and (2.3) is solved with that one.
    pool = Points.joined(worst_case.atoms, subproblem.member.atoms)
    carried, settled = [worst_case.atoms.take(slice(0))], True
    for index in np.flatnonzero(worst_case.tail):
        weighed = likeliest(subproblem.space, pool, np.arange(len(pool.z)) == index)
        if weighed is not None and weighed.value >= question.mass:
            carried.append(worst_case.atoms.take(np.array([index])))
        alone = worst_case.tail & (np.arange(len(worst_case.tail)) == index)
        start = worst_case._replace(tail=alone, weights=np.where(alone, question.mass, worst_case.weights))
        end = None if subproblem.space.on_edge else _deepest(subproblem, at, question, start)
        carried += [end.atoms.take(end.tail)] if end else []
        settled &= end is not None or subproblem.space.on_edge
    found = Points.joined(*carried)
    return found.take(np.argsort(-found.excess)[:1]), settled or _too_heavy(subproblem, at, question)


def _too_heavy(subproblem: Subproblem, at: AtPlan, question: Question) -> bool:
    """Whether no scenario of a spread sample can carry δ, whatever the others do."""
    space = subproblem.space
    (pool,) = at.points([question], [np.vstack([space.low, space.high, space.cloud[:_SAMPLE].cpu().numpy()])])
    pool = Points.joined(pool, subproblem.member.atoms)
    programme = WeightProgramme(pool.features, space.lower, space.upper)
    solutions = map(programme.maximise, np.eye(len(pool.z)))
    return all(found is not None and found[0].max() < question.mass for found in solutions)


def _deepest(subproblem: Subproblem, at: AtPlan, question: Question, start: WorstCase) -> WorstCase | None:
    """Column generation on the body alone."""
    space, batch, deepest = subproblem.space, at.batch([question]), None
    for _ in range(_MOST_PRICINGS):
        (end,) = subproblem.improved(at, Kind.LEVEL, [question], [start])
        if isinstance(end, Failure):
            return None
        deepest = end
        goal = Goal.on_support(space, batch, end.dual[None], (Role.LEAST_Q,))
        known = [at.cloud(batch), at.sample(batch, space.tensor(end.atoms.z[None]))]
        (found,) = subproblem.search.run(at, goal, known, USUAL).on_host()
        q = found.features @ end.dual
        if q.min() > _NEGATIVE:
            break
        atoms = Points.joined(end.atoms, found.take(q.argmin()[None]))
        level = end.atoms.excess[end.tail].min()
        start = WorstCase(atoms, np.r_[end.weights, question.mass], np.r_[end.tail, False], level, end.dual)
    return deepest

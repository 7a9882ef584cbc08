"""The paper's M_k for any moment set: the worst scenario to which some member gives δ, alone."""

from __future__ import annotations

import numpy as np

from torchrcc.planning.branches import Branch
from torchrcc.worst_case.adversary import Adversary
from torchrcc.worst_case.goal import Goal, Role
from torchrcc.worst_case.moving_atoms import Kind
from torchrcc.worst_case.programme import WeightProgramme, likeliest
from torchrcc.worst_case.questions import AtPlan, Points, Question, Witness
from torchrcc.worst_case.search import USUAL
from torchrcc.worst_case.single_atoms import SingleAtoms

_MOST_PRICINGS = 20
_SAMPLE = 256
_NEGATIVE = -1e-7  # a value of q that calls for another atom in the body


def worst_single_atom(adversary: Adversary, at: AtPlan, worst: Branch) -> tuple[Points, bool]:
    """The scenario (one row, or none), and whether the search settled. `worst` is the answer to (2.3)."""
    question, witness = worst.question, worst.witness
    single = SingleAtoms(adversary, {worst.name: question.mass})
    if single.names:
        (found,) = at.points([question], [single.search(at, None)])
        return found.take(found.excess.argmax(0, keepdims=True)), True
    # With no closed form, each failing atom in turn takes all of δ, and (2.3) is solved with that one.
    pool = Points.joined(witness.atoms, adversary.member.atoms)
    carried, settled = [witness.atoms.take(slice(0))], True
    for index in np.flatnonzero(witness.tail):
        weighed = likeliest(adversary.space, pool, np.arange(len(pool.z)) == index)
        if weighed is not None and weighed.value >= question.mass:
            carried.append(witness.atoms.take(np.array([index])))
        alone = witness.tail & (np.arange(len(witness.tail)) == index)
        start = witness._replace(tail=alone, weights=np.where(alone, question.mass, witness.weights))
        end = None if adversary.space.on_edge else _deepest(adversary, at, question, start)
        carried += [end.atoms.take(end.tail)] if end else []
        settled &= end is not None or adversary.space.on_edge
    found = Points.joined(*carried)
    return found.take(np.argsort(-found.excess)[:1]), settled or _too_heavy(adversary, at, question)


def _too_heavy(adversary: Adversary, at: AtPlan, question: Question) -> bool:
    """Whether no scenario of a spread sample can carry δ, whatever the others do."""
    space = adversary.space
    (pool,) = at.points([question], [np.vstack([space.low, space.high, space.cloud[:_SAMPLE].cpu().numpy()])])
    pool = Points.joined(pool, adversary.member.atoms)
    programme = WeightProgramme(pool.features, space.lower, space.upper)
    solutions = map(programme.maximise, np.eye(len(pool.z)))
    return all(found is not None and found[0].max() < question.mass for found in solutions)


def _deepest(adversary: Adversary, at: AtPlan, question: Question, start: Witness) -> Witness | None:
    """Column generation on the body alone."""
    space, batch, end = adversary.space, at.batch([question]), None
    for _ in range(_MOST_PRICINGS):
        (end,) = adversary.improved(at, Kind.LEVEL, [question], [start])
        if end is None:
            return None
        goal = Goal.on_support(space, batch, end.dual[None], (Role.LEAST_Q,))
        known = [at.cloud(batch), at.sample(batch, space.tensor(end.atoms.z[None]))]
        (found,) = adversary.search.run(at, goal, known, USUAL).on_host()
        q = found.features @ end.dual
        if q.min() > _NEGATIVE:
            break
        atoms, level = (
            Points.joined(end.atoms, found.take(q.argmin()[None])),
            end.atoms.excess[end.tail].min(),
        )
        start = Witness(atoms, np.r_[end.weights, question.mass], np.r_[end.tail, False], level, end.dual)
    return end

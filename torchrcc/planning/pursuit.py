"""From a local optimum to a safe plan, and on to the better ones that lie beyond any small step.

A descent sees only the failures that the oracle has met, so its optimum may be unsafe. Audits and further
descents mend that. Then come the optimum's neighbours: other allocations of the risk, and other values of the
integers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchrcc.ambiguity.cuts import Cut, owner
from torchrcc.ambiguity.messages import Hope
from torchrcc.planning.assignments import Assignment, Assignments
from torchrcc.planning.descent import Optimum
from torchrcc.planning.judging import considered
from torchrcc.planning.master import Candidate
from torchrcc.planning.run import Run
from torchrcc.planning.state import State


@dataclass(frozen=True)
class _Settings:
    most_audits: int = 40  # of one optimum. Each adds a failure mode, and few losses have more than three.
    same_plan: float = 1e-12  # in the unit box
    # Of one optimum's neighbours, those with the best estimates get a descent. Any that wins brings as many
    # again.
    most_estimated: int = 3
    most_refinements: int = 200  # in one search of neighbours, which bounds it by about ten descents' work
    # On a rugged worst case so many random plans are neighbours too. Their distances are spread evenly over
    # these powers of 10 of the decisions' sizes, since nothing says how wide a basin is.
    random_neighbours: int = 2
    random_distances: tuple[float, float] = (-2, 0)
    most_assignments: int = 200  # from one optimum. Each adds a cut, and 50 binaries take some tens.


_SETTINGS = _Settings()


class _Lead(NamedTuple):
    """Where to descend from, and how."""

    start: Candidate
    allocation: Any
    is_estimate: bool  # whether the start's value is about what the descent will reach, or says nothing


def descended(
    run: Run, state: State, start: Candidate, allocation: Any, cutoff: float | None = None
) -> tuple[Optimum, State]:
    """Returns the end of a descent, which gives up at the `cutoff`: by default, the incumbent's."""
    cutoff = state.cutoff if cutoff is None else cutoff
    optimum, knowledge = run.descent(state).descend(start, state.knowledge, allocation, cutoff)
    return optimum, run.journal.note(state.knowing(knowledge))


def pursued(run: Run, state: State, optimum: Optimum) -> State:
    """Makes a safe plan of an optimum, if it is new, and tries its neighbours if they may be better."""
    if not state.is_new(optimum.candidate):
        return state
    before = state
    optimum, state = _made_safe(run, state.pursuing(optimum.candidate), optimum)
    # An infeasible optimum may be so only under its own allocation. On rugged ground the neighbours are so
    # many that the loop tries them only once a round.
    is_hopeful = state.has_improved_on(before) or not optimum.candidate.feasible
    return explored(run, state, optimum) if is_hopeful and not run.oracle.rugged else state


def _made_safe(run: Run, state: State, optimum: Optimum) -> tuple[Optimum, State]:
    """Audits and descends in turn, until an audit has nothing to teach or the plan can no longer win."""
    previous, previous_point = None, optimum.candidate.point
    for _ in range(_SETTINGS.most_audits):
        candidate, knowledge = run.descent(state).backed_off(optimum, state.knowledge)
        state = run.journal.note(replace(state, knowledge=knowledge, latest=candidate.point))
        if previous is not None and np.abs(candidate.point - previous_point).max() < _SETTINGS.same_plan:
            # Another descent would end here again. The last audit may have stopped once the objective was
            # worse than hoped, so one that goes on tells what the plan is worth.
            if not previous.complete and previous.loss < state.cutoff:
                state = considered(run, state, candidate.point, Hope(), optimum).state
            break
        value = max(candidate.value, optimum.candidate.value)
        hope = Hope(value, state.tolerance(value)) if candidate.feasible else Hope()
        plan, state, taught = considered(run, state, candidate.point, hope, optimum)
        if not taught or not candidate.feasible:
            break
        previous, previous_point = plan.audit, candidate.point
        optimum, state = descended(run, state, optimum.candidate, optimum.allocation)
        if not state.may_win(optimum.candidate):
            break
    return optimum, state


def explored(run: Run, state: State, best: Optimum) -> State:
    """A local search over allocations, which moves to the first neighbour that is better."""
    if state.is_among(best.candidate, state.explored):
        return state
    leads, spent = _leads(run, state, best)
    state = replace(state, explored=(*state.explored, best.candidate.rank))
    while leads and spent < _SETTINGS.most_refinements:
        lead, target = leads.pop(0), _target(run, state, best.candidate)
        if lead.is_estimate and (not lead.start.value < target or state.is_among(lead.start, state.pursued)):
            continue
        other, state = descended(run, state, lead.start, lead.allocation, target)
        spent += other.steps
        if other.candidate.feasible and state.is_new(other.candidate):
            other, state = _made_safe(run, state.pursuing(other.candidate), other)
        if lead.is_estimate:
            state = state.pursuing(lead.start)
        if not (other.candidate.feasible and other.candidate.value < target):
            continue
        # The leads that are left were neighbours of a worse optimum. Those with an estimate cost little to
        # rule out.
        best, leads = other, [each for each in leads if each.is_estimate]
        if not state.is_among(best.candidate, state.explored):
            further, refinements = _leads(run, state, best)
            leads, spent = further + leads, spent + refinements
            state = replace(state, explored=(*state.explored, best.candidate.rank))
    return state


def _target(run: Run, state: State, best: Candidate) -> float:
    """Returns the value that a neighbour must beat.

    On rugged ground many small gains may lead past the incumbent.
    """
    return best.value - state.tolerance(best.value) if run.oracle.rugged and best.feasible else state.cutoff


def _leads(run: Run, state: State, optimum: Optimum) -> tuple[list[_Lead], int]:
    """Returns the optimum's neighbours, the most hopeful first, and how many refinements that took."""
    master, here = run.master(state), optimum.candidate
    estimated, others = [], []
    for allocation, cuts, nearby in run.oracle.neighbours(
        run.descent(state).query(here, state.knowledge, optimum.allocation)
    ):
        if cuts is None:
            others.append(_Lead(here, allocation, False))
        else:
            estimate = master.under(cuts).refine(here.point, proximal=optimum.proximal if nearby else None)
            estimated.append(_Lead(estimate, allocation, True))
    if run.oracle.rugged and not run.space.integer.all():
        for _ in range(_SETTINGS.random_neighbours):
            point = _random_point_near(run, here.point)
            others.append(
                _Lead(replace(here, point=point, plan=run.space.plan(point), binding=()), None, False)
            )
    feasible = sorted((lead for lead in estimated if lead.start.feasible), key=lambda lead: lead.start.value)
    return feasible[: _SETTINGS.most_estimated] + others, len(estimated)


def _random_point_near(run: Run, point: np.ndarray) -> np.ndarray:
    random = run.engine.random
    distance = 10 ** random.uniform(*_SETTINGS.random_distances)
    step = distance * random.normal(size=len(point)) * run.space.usual_sizes(point)
    return np.where(run.space.integer, point, (point + step).clip(0, 1))


def reassigned(run: Run, state: State, first: Optimum) -> State:
    """Tries other integers, for as long as the cuts from all those that were tried promise a better plan."""
    tried: set[Assignment] = set()
    touching: list[Cut] = []
    candidate: Candidate | None = first.candidate
    while candidate is not None and len(tried) < _SETTINGS.most_assignments:
        tried.add(run.space.assignment(candidate.point))
        optimum, state = descended(run, state, candidate, first.allocation)
        if optimum.candidate.feasible and state.is_new(optimum.candidate):
            state = pursued(run, state, optimum)
            # The audits have taught the oracle more, which makes better cuts for the other integers.
            optimum, state = descended(run, state, optimum.candidate, optimum.allocation)
        touching += optimum.last.found.touching
        candidate = _other_integers(run, state, optimum, touching, tried)
    return state


def _other_integers(
    run: Run, state: State, optimum: Optimum, touching: list[Cut], tried: set[Assignment]
) -> Candidate | None:
    """Returns a plan with untried integers that may win under the `touching` cuts, or None.

    This is outer approximation, whose plans are all a little unsafe until the last. So the cuts are first
    tried raised by the last plan's violation, which leads to a safe plan early.
    """
    assert run.losses is not None
    master, last = run.master(state), optimum.last
    if not any(map(master.is_objective, [*master.cuts, *touching])):
        # An uncertain objective with no cut at all would be unbounded.
        master = master.under([*filter(master.is_objective, last.found.local)])
    violations: dict[str, float] = {}
    values = master.cut_rows(last.found.touching, last.point)[0]
    for cut, value in zip(last.found.touching, values, strict=True):
        if 0 < value < math.inf and not master.is_objective(cut):
            name = owner(cut, run.losses)
            violations[name] = max(value, violations.get(name, 0.0))
    raised = [cut.raised(violations.get(owner(cut, run.losses), 0.0)) for cut in touching]
    for cuts in [raised, touching] if violations else [touching]:
        start = master.under(cuts).refine(optimum.candidate.point, thorough=False)
        other = Assignments(master.under(cuts)).best(start, False, state.cutoff, tried)
        if other is not None and other.feasible and state.may_win(other):
            return other
    return None

"""The outer loop, section 3 of the paper: the master proposes plans, and the oracle answers with cuts.

One round is a function from a `State` to the next:

1. Search the master problem D_k globally, under the valid cuts. Where the oracle has too few of those to
   shape a plan, it lends *guides*, which steer the search and bound nothing.
2. From each candidate that may beat the incumbent, descend: refine the plan and separate it, in turn. That is
   the paper's own loop, run locally.
3. Pursue each new optimum: audit it, which is M_k in full, and descend again with what that teaches. A plan
   that passes its audit and is the best becomes the incumbent.

The search has converged when a round finds nothing new or, where one search may well miss the optimum, when
several in a row do. Then the incumbent is proved, and that may yet refute it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.messages import Hope, Separation
from torchrcc.planning.descent import Optimum
from torchrcc.planning.global_search import Survey, surveys
from torchrcc.planning.judging import considered, with_final_plan, with_incumbent_proved
from torchrcc.planning.master import Candidate, by_rank
from torchrcc.planning.pursuit import descended, explored, pursued, reassigned
from torchrcc.planning.rounding import refusal, without_room
from torchrcc.planning.run import Run
from torchrcc.planning.state import State
from torchrcc.results.result import Risk, Round, Status


@dataclass(frozen=True)
class _Settings:
    first_effort: float = 0.3  # the first search knows only the mean scenario, and serves as a start
    most_effort: int = 8  # it doubles while the particles disagree
    # Rounds that must find nothing new, where one search may well miss the optimum: one more than it took to
    # find the incumbent, within these limits.
    least_confirmations: int = 3
    most_confirmations: int = 6
    # A guided search cannot tell which of its candidates are worth a descent, so only a few get one, and only
    # if they are this far from every earlier start and end, as a share of the decisions' sizes.
    most_guided: int = 3
    same_start: float = 0.05


_SETTINGS = _Settings()
_UNDECIDED = (
    "No plan was shown to be safe, and a longer run would not change that. One may still exist, since the "
    "search allows for more distributions than were stated. Exact means would settle it."
)


class Outcome(NamedTuple):
    """What one round has shown."""

    optimistic: Candidate  # the best plan of the master problem
    is_bound: bool  # whether that plan's value is of a relaxation
    found_more: bool  # whether the next round may find what this one did not
    agreed: bool  # whether the search's independent particles ended at its best value


def step(run: Run, state: State) -> State:
    """Returns the state after one more round. It has a status once the search has ended."""
    outcome, state = one_round(run, state, first=not state.rounds)
    state = _with_outcome(run, state, outcome)
    assert state.incumbent is not None
    state = recorded(run, state, outcome.optimistic.value, state.incumbent.audit.risks)
    return _concluded(run, state) if _has_converged(run, state, outcome) else state


def one_round(run: Run, state: State, first: bool) -> tuple[Outcome, State]:
    if first:
        state = _with_hints_audited(run, state)
    before, guides = state, _guides(run, state)
    effort = _SETTINGS.first_effort if first and run.losses else state.effort
    survey, state = surveyed(run, state, guides, effort)

    optima = []
    for candidate in _candidates(run, state, survey, guided=bool(guides)):
        optimum = Optimum.without_descent(candidate, Separation(state.knowledge))
        # After a quiet round the guides are drawn afresh, so a candidate's value says nothing of its promise.
        if state.is_new(candidate) or (guides and state.quiet):
            optimum, state = taken_up(run, state, candidate, first)
        optima.append(optimum)
    if first and not run.space.hops:  # hopping itself begins from the starts
        for point in run.starts.points:
            optimum, state = started_from(run, state, point, first)
            optima.append(optimum)
    descents = [optimum for optimum in optima if optimum.steps]
    if run.oracle.rugged and descents:  # there even a poor optimum may have a neighbour that wins
        state = explored(run, state, min(descents, key=_by_end))

    # The first round's search is short, so a second always follows, even if a hint was as good.
    found_more = first or state.has_improved_on(before)
    best = survey.candidates[0]
    if run.losses is None or guides or not all(optimum.is_relaxed for optimum in optima):
        return Outcome(best, False, found_more, survey.agreed), state

    # All was done under valid cuts. If the new ones have moved the master's best plan, or if an optimum had
    # to be pursued, the master problem is no longer the one that was searched.
    has_moved = not state.is_among(best, [optima[0].candidate.rank])
    newly_pursued = state.pursued[len(before.pursued) :]
    found_more |= has_moved or any(state.is_among(optimum.candidate, newly_pursued) for optimum in optima)
    if not run.space.integer.any():  # a descent holds the integers, so its end would bound nothing
        best = min((_relaxed_end(run, state, optimum) for optimum in optima), key=by_rank)
    return Outcome(best, best.feasible, found_more, survey.agreed), state


def _relaxed_end(run: Run, state: State, optimum: Optimum) -> Candidate:
    """A descent that gave up was still held back by its proximal term, so its own value bounds nothing."""
    if optimum.gave_up and optimum.proximal is not None:
        return run.master(state).refine(optimum.candidate.point)
    return optimum.candidate


def _by_end(optimum: Optimum) -> tuple[float, float]:
    return optimum.candidate.rank


def _with_hints_audited(run: Run, state: State) -> State:
    """A run that is stopped early then has a safe plan. An audit is costly, so one such plan is enough."""
    for point in run.starts.hints:
        if run.losses is None or not state.has_safe_plan:
            state = considered(run, state, point, Hope()).state
    return state


def _guides(run: Run, state: State) -> list[Cut]:
    best = state.incumbent
    plan, local = (None, ()) if best is None else (best.audit.plan, best.local_cuts)
    return run.oracle.guides(state.knowledge, plan, local, afresh=state.quiet > 0)


def surveyed(run: Run, state: State, guides: Sequence[Cut], effort: float) -> tuple[Survey, State]:
    """Returns what a global search of the master problem finds."""
    master, space = run.master(state).under(guides), run.space
    if state.spread and master.is_linear and not space.integer.any() and not space.hops:
        # A linear programme has one optimum, and the first search has measured the spread.
        candidate = master.refine(state.warm[0])
        found: Survey | np.ndarray = Survey(
            [candidate], True, state.spread, np.vstack([candidate.point, state.warm[1:]])
        )
    else:
        floor = -math.inf if run.starts.bound is None else run.starts.bound
        for found in surveys(master, run.swarm, effort, floor):
            if not isinstance(found, Survey) and run.losses is None:  # then an audit costs one evaluation
                state = considered(run, state, found).state
    assert isinstance(found, Survey)
    state = replace(
        state, spread=state.spread or found.spread, warm=found.warm, latest=found.candidates[0].point
    )
    return found, run.journal.note(state)


def _candidates(run: Run, state: State, survey: Survey, guided: bool) -> list[Candidate]:
    """Returns the survey's distinct candidates, the best first."""
    distinct: list[Candidate] = []
    for candidate in survey.candidates:
        if guided:
            is_known = _is_near(run, candidate.point, [*state.visited, *(each.point for each in distinct)])
        else:
            is_known = state.is_among(candidate, (each.rank for each in distinct))
        if not is_known:
            distinct.append(candidate)
    return distinct[: _SETTINGS.most_guided] if guided else distinct


def _is_near(run: Run, point: np.ndarray, others: Sequence[np.ndarray]) -> bool:
    sizes = run.space.usual_sizes(point)
    return any((np.abs(other - point) / sizes).max() <= _SETTINGS.same_start for other in others)


def started_from(run: Run, state: State, point: np.ndarray, first: bool) -> tuple[Optimum, State]:
    """Takes up a given plan.

    Guides would pull it to their own optimum, so under those it is not refined first.
    """
    master, guides = run.master(state), _guides(run, state)
    candidate = master.under(guides).assessed(point) if guides else master.refine(point)
    if guides or state.is_new(candidate):
        return taken_up(run, state, candidate, first)
    return Optimum.without_descent(candidate, Separation(state.knowledge)), state


def taken_up(run: Run, state: State, candidate: Candidate, first: bool) -> tuple[Optimum, State]:
    """Descends from a candidate, and pursues the optimum. Returns that optimum as it was before any audit."""
    if run.losses is None:
        optimum = Optimum.without_descent(candidate, Separation(state.knowledge))
        return optimum, pursued(run, state, optimum)
    optima = []
    for allocation in run.oracle.allocations(first):
        optimum, state = descended(run, state, candidate, allocation)
        optima.append(optimum)
    optimum = min(optima, key=_by_end)
    if not optimum.is_relaxed:
        state = replace(state, visited=(*state.visited, candidate.point, optimum.candidate.point))
    if run.space.hops and state.may_win(optimum.candidate):
        state = _with_early_safe_plan(run, state, optimum.candidate)
    state = pursued(run, state, optimum)
    return optimum, reassigned(run, state, optimum) if run.space.integer.any() else state


def _with_early_safe_plan(run: Run, state: State, near: Candidate) -> State:
    """On a model so large that it is searched by hopping, a pursuit may take minutes to reach one."""
    candidate, knowledge = run.descent(state).safe_plan_near(near, state.knowledge)
    state = state.knowing(knowledge)
    if candidate is None or not state.may_win(candidate):
        return state
    return considered(run, state, candidate.point, Hope()).state


def _with_outcome(run: Run, state: State, outcome: Outcome) -> State:
    quiet = 0 if outcome.found_more else state.quiet + 1
    # Under cuts that are still changing, a longer search would be wasted.
    searches_longer = not outcome.agreed and (quiet > 0 or run.losses is None)
    effort = min(2 * state.effort, _SETTINGS.most_effort) if searches_longer else state.effort
    best, is_bound = outcome.optimistic, outcome.is_bound and not run.oracle.is_cautious
    bound = best.value - run.oracle.cost_of_room(best) if is_bound else None
    return replace(state, quiet=quiet, effort=effort, bound=bound)


def recorded(
    run: Run, state: State, model_loss: float, risks: Mapping[str, Risk], loss: float | None = None
) -> State:
    """Returns the state with one more round on record.

    `loss` is what is guaranteed: by default, the incumbent's.
    """
    if loss is None:
        loss = state.incumbent.audit.loss if state.incumbent and state.has_safe_plan else math.inf
    sign, bounds = run.problem.sign, {name: (risk.lower, risk.upper) for name, risk in risks.items()}
    newest = Round(len(state.rounds) + 1, sign * model_loss, sign * loss if loss < math.inf else None, bounds)
    return run.journal.note(replace(state, rounds=(*state.rounds, newest)))


def _has_converged(run: Run, state: State, outcome: Outcome) -> bool:
    known, best = run.starts.bound, state.incumbent
    if (
        known is not None
        and best is not None
        and best.feasible
        and abs(best.audit.loss - known) <= state.tolerance(known)
    ):
        return True
    if outcome.agreed and not run.oracle.rugged:
        return state.quiet > 0
    until_the_best = len(state.rounds) - state.quiet + 1
    return state.quiet >= np.clip(until_the_best, _SETTINGS.least_confirmations, _SETTINGS.most_confirmations)


def _concluded(run: Run, state: State) -> State:
    """Returns the state with its status, unless a proof finds what the searches had missed."""
    state = with_final_plan(run, state)
    run.engine.check()  # an audit that was cut short must not pass for convergence
    best = state.incumbent
    assert best is not None
    if best.feasible:
        return with_incumbent_proved(run, state)
    if not best.breaches and (names := without_room(run.master(state), best.audit)):
        raise refusal(names[0])
    if run.oracle.is_cautious:
        return replace(state, status=Status.STOPPED, notes=(*state.notes, _UNDECIDED))
    return replace(state, status=Status.INFEASIBLE)

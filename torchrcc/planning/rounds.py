"""Run a method's rounds, with checkpoints and limits, and make the result."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torchrcc.ambiguity.messages import Knowledge
from torchrcc.errors import Interrupted
from torchrcc.planning import loop
from torchrcc.planning.convex.presolve import presolve
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.judging import audited, with_final_plan, with_incumbent_proved
from torchrcc.planning.run import Run
from torchrcc.planning.sensitivities import Slopes, sensitivities
from torchrcc.planning.starts import Starts
from torchrcc.planning.state import Presolved, State
from torchrcc.planning.stored import restored, stored
from torchrcc.results.result import Result, Status

_STOPPED = "The time limit or a signal ended the run."
_ROUNDING = 1e-6  # relative: a plan may be this far below a true bound, by the solvers' tolerances


class Method(NamedTuple):
    step: Callable[[Run, State], State]  # one round
    result: Callable[[Run, State], Result]  # of a state that has a status
    check: Callable[[Run], None] = lambda run: None  # refuses a problem that the method cannot solve
    presolve: Callable[[Run, Knowledge], Presolved | None] = lambda run, knowledge: None


def solve(run: Run, method: Method) -> Result:
    method.check(run)
    run.oracle.check()
    # This may run past the time limit, since a run that is stopped at once may have no plan but a hint.
    with run.engine.finishing():
        run = replace(run, starts=Starts.of(run.space))
    state = _first_state(run, method.presolve(run, run.oracle.blank()))
    try:
        while state.status is None and len(state.rounds) < run.options.max_rounds:
            run.engine.reseed(len(state.rounds) + 1)
            state = method.step(run, state)
            if state.status is None and run.hooks.store:
                run.hooks.store.save(stored(run, state))
        note = f"The limit of {run.options.max_rounds} rounds was reached."
    except Interrupted:
        assert run.journal.state is not None
        state, note = replace(run.journal.state, status=None), _STOPPED
    if state.status is None:
        state = replace(state, status=Status.STOPPED, notes=(note,))
    return method.result(run, state)


def _first_state(run: Run, presolved: Presolved | None) -> State:
    """Returns the state before any round, or that of a checkpoint.

    It has a status if the presolve is final.
    """
    checkpoint = run.hooks.store.load() if run.hooks.store else None
    is_final = presolved is not None and presolved.is_final
    state = State(run.oracle.blank(), run.starts.points, run.options.tolerance)
    if checkpoint is not None:
        state = restored(run, checkpoint)
    # A checkpoint that a presolve wrote has seen no search, and has no cuts.
    if not is_final and (checkpoint is None or not (state.spread or state.knowledge.cuts)):
        state = state.knowing(run.oracle.start())
    state = replace(state, presolved=presolved)
    if run.starts.x0 is not None:
        audit = audited(run, run.starts.x0, state.knowledge).audit
        state = replace(state, fallback=Incumbent.of(audit, run.space, run.options.feasibility_tolerance))
    if presolved is not None and presolved.plan is not None and presolved.plan.feasible and not is_final:
        run.journal.note_plan(presolved.plan)
    state = run.journal.note(state)
    return _concluded(run, state, presolved) if presolved is not None and is_final else state


def _concluded(run: Run, state: State, presolved: Presolved) -> State:
    """Returns the state with the presolve as its one round."""
    state = with_final_plan(run, replace(state, notes=presolved.notes))
    assert state.incumbent is not None
    audit = state.incumbent.audit
    recorded = loop.recorded(
        run, state, audit.loss if presolved.bound is None else presolved.bound, audit.risks
    )
    # A run that resumes from its own last round has only repeated it.
    if not state.rounds or replace(state.rounds[-1], index=0) != replace(recorded.rounds[-1], index=0):
        state = recorded
    if run.hooks.store:
        run.hooks.store.save(stored(run, state))
    if not state.has_safe_plan:
        return replace(state, status=Status.INFEASIBLE)
    state = with_incumbent_proved(run, state)
    if state.status is None:  # a proof has refuted a claim that rested on a search, so the loop takes over
        return state.knowing(run.oracle.start()._replace(memory=state.knowledge.memory))
    return (
        replace(state, status=Status.STOPPED, notes=(*state.notes, _STOPPED))
        if run.engine.stopped()
        else state
    )


def _result(run: Run, state: State) -> Result:
    state = with_final_plan(run, state)
    best, notes = state.incumbent, state.notes
    assert best is not None and state.status is not None
    converged = state.status in (Status.SOLVED, Status.UNPROVED)
    loss, known = best.audit.loss if best.feasible else math.inf, run.starts.bound
    # The margin is for a run with no search, which has not measured its tolerance.
    if known is not None and loss < known - max(state.tolerance(known), _ROUNDING * abs(known)):
        notes, known = (*notes, "This plan beats the bound of solver_hints, which is therefore wrong."), None
    known = max(
        (bound for bound in (known, _presolved_bound(state, loss)) if bound is not None), default=None
    )
    bound, exact = _bound(run, state, known, converged)
    result = best.result(
        run.space, state.status, notes, state.rounds, None if bound is None else min(bound, loss)
    )
    slopes = _slopes(run, state) if converged else Slopes()
    context = result.context.by_route(_route(run, state))
    result = replace(
        result, bound_exact=exact, sensitivities=dict(slopes.values), kinks=slopes.kinks, context=context
    )
    return run.oracle.explained(result, state.knowledge)


def _presolved_bound(state: State, loss: float) -> float | None:
    """Another plan that beats the solver's bound shows its tolerances to have misled it."""
    bound = state.presolved.bound if state.presolved else None
    if bound is None or state.is_presolved:
        return bound
    return bound if loss >= bound - _ROUNDING * max(abs(bound), state.spread) else None


def _slopes(run: Run, state: State) -> Slopes:
    best, presolved = state.incumbent, state.presolved
    if presolved is not None and (presolved.is_final or state.is_presolved):
        return presolved.slopes or Slopes()
    if best is None or not run.oracle.has_derivatives:
        return Slopes()
    with run.engine.finishing(math.inf):
        return sensitivities(run.master(state).under(best.local_cuts), run.oracle, best.audit)


def _route(run: Run, state: State) -> str:
    if state.presolved is not None and (state.presolved.is_final or state.is_presolved):
        return state.presolved.route
    return f"The plan came from a global search, by {'basin hopping' if run.space.hops else 'the diffusion'}."


def _bound(run: Run, state: State, known: float | None, converged: bool) -> tuple[float | None, bool]:
    """Returns a bound on every plan's loss, and whether it is exact. `known` is one that is."""
    searched = state.bound if state.bound is not None and math.isfinite(state.bound) else None
    # A search that was cut short says less than a relaxation that was solved.
    if known is not None and (
        searched is None or not converged or searched <= known + state.tolerance(known)
    ):
        return known, True
    return searched, searched is not None and run.master(state).is_linear and not run.space.integer.any()


EXACT = Method(loop.step, _result, presolve=presolve)  # method="exact", as against the paper's three

"""Run a method's rounds, with checkpoints and limits, and make the result."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torchrcc.errors import Interrupted
from torchrcc.planning import loop
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.judging import audited, with_final_plan
from torchrcc.planning.run import Run
from torchrcc.planning.sensitivities import sensitivities
from torchrcc.planning.starts import Starts
from torchrcc.planning.state import State
from torchrcc.planning.stored import restored, stored
from torchrcc.results.result import Result, Status


class Method(NamedTuple):
    step: Callable[[Run, State], State]  # one round
    result: Callable[[Run, State], Result]  # of a state that has a status
    check: Callable[[Run], None] = lambda run: None  # refuses a problem that the method cannot solve


def solve(run: Run, method: Method) -> Result:
    method.check(run)
    run.oracle.check()
    # This may run past the time limit, since a run that is stopped at once may have no plan but a hint.
    with run.engine.finishing():
        run = replace(run, starts=Starts.of(run.space))
    state = run.journal.note(_first_state(run))
    try:
        while len(state.rounds) < run.options.max_rounds:
            run.engine.reseed(len(state.rounds) + 1)
            state = method.step(run, state)
            if state.status is not None:
                break
            if run.hooks.store:
                run.hooks.store.save(stored(run, state))
        note = f"The limit of {run.options.max_rounds} rounds was reached."
    except Interrupted:
        assert run.journal.state is not None
        state, note = replace(run.journal.state, status=None), "The time limit or a signal ended the run."
    if state.status is None:
        state = replace(state, status=Status.STOPPED, notes=(note,))
    return method.result(run, state)


def _first_state(run: Run) -> State:
    checkpoint = run.hooks.store.load() if run.hooks.store else None
    if checkpoint is None:
        state = State(run.oracle.start(), run.starts.points, run.options.tolerance)
    else:
        state = restored(run, checkpoint)
    if run.starts.x0 is None:
        return state
    audit = audited(run, run.starts.x0, state.knowledge).audit
    return replace(state, fallback=Incumbent.of(audit, run.space, run.options.feasibility_tolerance))


def _result(run: Run, state: State) -> Result:
    state = with_final_plan(run, state)
    best, notes = state.incumbent, state.notes
    assert best is not None and state.status is not None
    converged = state.status in (Status.SOLVED, Status.UNPROVED)
    loss, known = best.audit.loss if best.feasible else math.inf, run.starts.bound
    if known is not None and loss < known - state.tolerance(known):
        notes, known = (*notes, "This plan beats the bound of solver_hints, which is therefore wrong."), None
    bound, exact = _bound(run, state, known, converged)
    result = best.result(
        run.space, state.status, notes, state.rounds, None if bound is None else min(bound, loss)
    )
    result = replace(result, bound_exact=exact)
    if converged and run.oracle.has_derivatives:
        with run.engine.finishing(math.inf):
            derivatives, kinks = sensitivities(
                run.master(state).under(best.local_cuts), run.oracle, best.audit
            )
        result = replace(result, sensitivities=derivatives, kinks=kinks)
    return run.oracle.explained(result, state.knowledge)


def _bound(run: Run, state: State, known: float | None, converged: bool) -> tuple[float | None, bool]:
    """Returns a bound on every plan's loss, and whether it is exact. `known` is the problem's own."""
    searched = state.bound
    # A search that was cut short says less than a relaxation that was solved.
    if known is not None and (
        searched is None or not converged or searched <= known + state.tolerance(known)
    ):
        return known, True
    return searched, searched is not None and run.master(state).is_linear and not run.space.integer.any()


EXACT = Method(loop.step, _result)  # method="exact", as against the paper's three

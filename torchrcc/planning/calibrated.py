"""A set whose size is chosen by a test. Each round plans for a smaller set, until a plan fails its test."""

from __future__ import annotations

import math
from dataclasses import replace

from torchrcc.ambiguity.oracle import Calibration
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.judging import (
    status_of_safe,
    with_certain_objective_proved,
    with_final_plan,
    with_incumbent_proved,
)
from torchrcc.planning.loop import one_round, recorded, started_from
from torchrcc.planning.rounds import Method
from torchrcc.planning.run import Run
from torchrcc.planning.state import Choice, State
from torchrcc.results.result import Result, Status


def _calibration(run: Run) -> Calibration:
    assert run.oracle.calibration is not None
    return run.oracle.calibration


def _check(run: Run) -> None:
    _calibration(run).check(has_x0=run.problem.x0 is not None)


def _step(run: Run, state: State) -> State:
    """The incumbent belongs to the latest set. The plan that is chosen over all of them is the `choice`."""
    calibration, index = _calibration(run), len(state.rounds)
    state = replace(state, precision=calibration.roughness * run.options.tolerance)
    state = _planned(replace(run, oracle=calibration.oracles[index]), state)
    plan, choice, failed = state.incumbent, state.choice, False
    assert plan is not None
    if plan.feasible:  # a set with no safe plan is passed over, which is known without the test's data
        trial = calibration.test(index, plan.audit)
        failed = not trial.passed
        if choice is None or (trial.passed and trial.loss < choice.trial.loss):
            choice = Choice(plan, trial)
    passed = choice is not None and choice.trial.passed
    guaranteed = choice.trial.loss if choice and passed else math.inf
    state = recorded(run, replace(state, choice=choice), plan.audit.loss, plan.audit.risks, guaranteed)
    if not failed and index + 1 < len(calibration.oracles):
        return state
    return replace(state, status=Status.SOLVED if passed else Status.INFEASIBLE)


def _planned(run: Run, state: State) -> State:
    """Returns the state with an incumbent for the run's set, from the last set's plan and a search."""
    while True:
        previous, state = state.incumbent, replace(state.afresh(), incumbent=None)
        if previous is None:
            state = one_round(run, state, first=True)[1]
        else:
            state = started_from(run, state, run.space.point(previous.audit.plan), first=False)[1]
        state = with_final_plan(run, one_round(run, state, first=False)[1])
        run.engine.check()  # an audit that was cut short must not pass for one that failed
        if not state.has_safe_plan:
            return state
        state = with_incumbent_proved(run, state)
        if state.status is not None:  # no counter-example has refuted it
            return replace(state, status=None)


def _result(run: Run, state: State) -> Result:
    calibration, status, choice = _calibration(run), state.status, state.choice
    assert status is not None
    last = len(state.rounds) - (status is not Status.STOPPED)
    if choice is None:
        plan: Incumbent | None = with_final_plan(
            replace(run, oracle=calibration.oracles[last]), state
        ).incumbent
    else:
        run.problem.verify(choice.plan.audit.plan, calibration.scenarios)
        audit = calibration.chosen(choice.plan.audit, choice.trial, state.knowledge, run.proofs)
        plan = replace(
            choice.plan, audit=audit if run.proofs is None else with_certain_objective_proved(run, audit)
        )
        if status is Status.SOLVED:
            status = status_of_safe(run, plan.audit) if plan.feasible else Status.INFEASIBLE
    assert plan is not None
    result = plan.result(run.space, status, state.notes, state.rounds)
    return calibration.explained(result, last, None if choice is None else choice.trial)


CALIBRATED = Method(_step, _result, _check)

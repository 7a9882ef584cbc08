"""The paper's own outer loop (its section 2.2), for those who study it.

A round solves D_k, audits its plan, and adds the cuts of the method's rule. There is no descent, and the loop
returns the plan at which it stops, whether or not that is the best that it has seen.
"""

from __future__ import annotations

import math
from dataclasses import replace

from torchrcc.ambiguity.messages import Hope, Separation
from torchrcc.errors import InputError
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.paper.notes import claim_notes
from torchrcc.planning.descent import Optimum
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.judging import considered, with_final_plan, with_incumbent_proved
from torchrcc.planning.loop import recorded, surveyed
from torchrcc.planning.master import Candidate
from torchrcc.planning.rounds import Method
from torchrcc.planning.run import Run
from torchrcc.planning.state import State
from torchrcc.results.result import Result, Risk, Status

_CONFIRMATIONS = 3  # searches of one D_k, when its particles do not agree
_NO_PLAN = "No plan was found that meets every scenario of the loop"


def _check(run: Run) -> None:
    problem, method = run.problem, run.options.method
    if problem.at_risk and not problem.ambiguity.has_papers_methods:
        raise InputError(f"method is {method!r}, but the paper's methods need a MomentSet; use 'exact'.")
    if problem.measure != "var":
        raise InputError(
            f"method is {method!r}, which needs measure='var', but the problem's measure is "
            f"{problem.measure!r}. Use method='exact'."
        )
    if problem.x0 is not None:
        raise InputError(
            f"method is {method!r}, which returns its own plan, so it takes no x0. Use method='exact'."
        )


def _step(run: Run, state: State) -> State:
    survey, state = surveyed(run, state, (), effort=2**state.quiet)
    top = _backed_off(run, state, survey.candidates[0])
    hope = Hope(top.value, state.tolerance(top.value)) if top.feasible else None
    source = Optimum.without_descent(top, Separation(state.knowledge))
    plan, state, taught = considered(run, state, top.point, hope, source)
    run.engine.check()  # an audit that was cut short must not pass for convergence
    risks = {name: risk for name, risk in plan.audit.risks.items() if name != OBJECTIVE}
    if (of_claim := _risk_of_claim(run, state, plan)) is not None:
        risks = {OBJECTIVE: of_claim} | risks
    state = recorded(run, replace(state, quiet=0 if taught else state.quiet + 1), top.value, risks)
    if state.quiet < (1 if survey.agreed else _CONFIRMATIONS):
        return state
    return _ended(run, replace(state, incumbent=plan), top)


def _backed_off(run: Run, state: State, candidate: Candidate) -> Candidate:
    query = run.descent(state).query(candidate, state.knowledge, None)
    if not candidate.feasible or (margins := run.oracle.margins(query)) is None:
        return candidate
    tightened = run.master(state).refine(candidate.point, margins=margins)
    return tightened if tightened.feasible else candidate


def _risk_of_claim(run: Run, state: State, plan: Incumbent) -> Risk | None:
    """Returns the risk that the plan misses D_k's value for it, if its objective is uncertain."""
    if OBJECTIVE not in plan.audit.risks or not math.isfinite(plan.claim):
        return None
    return run.oracle.risk(plan.audit.plan, OBJECTIVE, plan.claim, state.knowledge)


def _ended(run: Run, state: State, top: Candidate) -> State:
    """The loop has stopped at its incumbent. A proof may still find what it missed, and then it goes on."""
    plan = state.incumbent
    assert plan is not None
    if plan.feasible and top.feasible:
        return with_incumbent_proved(run, state)
    if plan.feasible:
        return replace(
            state, status=Status.STOPPED, notes=(f"{_NO_PLAN}, but the nearest passes the audit.",)
        )
    is_unsafe = plan.is_refuted or plan.breaches or plan.audit.loss == math.inf
    status = Status.INFEASIBLE if is_unsafe else Status.STOPPED
    return replace(state, status=status, notes=() if top.feasible else (f"{_NO_PLAN}.",))


def _result(run: Run, state: State) -> Result:
    if state.incumbent is None:
        state = with_final_plan(run, state)
    plan = state.incumbent
    assert plan is not None and state.status is not None
    risk, tolerance = _risk_of_claim(run, state, plan), state.tolerance(plan.claim)
    notes = claim_notes(run.problem, run.options.method, plan.claim, risk, plan.audit, tolerance)
    result = plan.result(run.space, state.status, (*state.notes, *notes), state.rounds)
    return run.oracle.explained(result, state.knowledge)


PAPERS = Method(_step, _result, _check)

"""Audit a plan, keep it if it is the best, and prove what it guarantees."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.messages import Audited, Hope, Knowledge, Proof
from torchrcc.errors import Interrupted
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.descent import Optimum
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.run import Run
from torchrcc.planning.state import State
from torchrcc.results.result import Status

# After so many counter-examples in one run, no more proofs are tried. They might never end.
_MOST_REPAIRS = 25
_ENDLESS_NOTE = f"Not proved: the proof has found {_MOST_REPAIRS} counter-examples, and was not tried again."


class Judged(NamedTuple):
    plan: Incumbent  # whether or not it has become the incumbent
    state: State
    taught: bool  # whether the oracle has learnt something that calls for another descent


def audited(
    run: Run, plan: Tensor, knowledge: Knowledge, level: float | None = None, hope: Hope | None = None
) -> Audited:
    """Returns the oracle's audit, with the objective's value if that is certain."""
    found = run.oracle.audit(plan, knowledge, level, hope)
    return found._replace(audit=with_certain_loss(run, found.audit))


def with_certain_loss(run: Run, audit: Audit) -> Audit:
    problem = run.problem
    return audit if problem.uncertain_objective else replace(audit, loss=problem.certain_loss(audit.plan))


def considered(
    run: Run, state: State, point: np.ndarray, hope: Hope | None = None, source: Optimum | None = None
) -> Judged:
    """Audits a plan, and makes it the incumbent if it is the best.

    With no `hope` the audit is complete. With an empty one, it may end once the plan is seen to be unsafe.
    `source` is the optimum that the plan came from.
    """
    audit, knowledge, taught = audited(run, run.space.plan(point), state.knowledge, hope=hope)
    plan = Incumbent.of(audit, run.space, run.options.feasibility_tolerance)
    if source is not None:
        plan = replace(plan, claim=source.candidate.value, local_cuts=tuple(source.local_cuts))
    state = state.knowing(knowledge)
    if state.incumbent is None or plan.rank < state.incumbent.rank:
        state = replace(state, incumbent=plan, warm=np.vstack([point, state.warm]))
    return Judged(plan, run.journal.note(state), taught)


def audited_again(run: Run, plan: Incumbent, knowledge: Knowledge) -> tuple[Incumbent, Knowledge]:
    """Returns the plan with a complete audit, by all that is now known."""
    audit, knowledge, _ = audited(run, plan.audit.plan, knowledge)
    return replace(plan, audit=audit), knowledge


def with_final_plan(run: Run, state: State) -> State:
    """Returns the state with the plan that is to be returned as its incumbent, audited in full.

    That may be the presolve's, the user's x0 or, if no safe plan is known, the one that was being worked on.
    """
    state = _with_presolved_plan(run, state)
    best, fallback = state.incumbent, state.fallback
    if fallback is not None and fallback.feasible and (best is None or fallback.rank < best.rank):
        state = replace(state, incumbent=fallback, fallback=None)
    if state.status is Status.STOPPED and not state.has_safe_plan:
        state = _with_latest_audited(run, state)
    assert state.incumbent is not None
    if not state.incumbent.audit.complete:
        best, knowledge = audited_again(run, state.incumbent, state.knowledge)
        state = replace(state, incumbent=best, knowledge=knowledge)
    return run.journal.note(state)


def _with_presolved_plan(run: Run, state: State) -> State:
    """The search's own plan stands unless this one is clearly better."""
    plan = state.presolved and state.presolved.plan
    if state.presolved is None or plan is None or state.is_presolved:
        return state
    if state.incumbent is not None and not plan.rank < state.incumbent.rank:
        return state
    if not (state.presolved.is_final or plan.clearly_beats(state.incumbent, state.tolerance)):
        return state
    plan, knowledge = audited_again(run, plan, state.knowledge)
    # A bound that a safe plan beats was not one.
    return replace(state, incumbent=plan, knowledge=knowledge, bound=None)


def _with_latest_audited(run: Run, state: State) -> State:
    latest, best = state.latest, state.incumbent
    if latest is None and best is not None:
        return state
    with run.engine.finishing(), suppress(Interrupted):
        master = run.master(state).under(run.oracle.guides(state.knowledge, None, (), afresh=False))
        if latest is None:  # the run was stopped in its first search
            latest = run.space.probes[0]
            latest = master.refine(latest, thorough=False).point
        if run.oracle.safe_allocation() is not None:
            safe = run.descent(state).safe_plan_near(master.assessed(latest), state.knowledge)[0]
            latest = latest if safe is None else safe.point
    assert latest is not None
    # An audit that ended early has no upper bounds, and would pass for better than it is.
    complete = best if best is not None and best.audit.complete else None
    return considered(run, replace(state, incumbent=complete), latest).state


def proved(
    run: Run,
    audit: Audit,
    knowledge: Knowledge,
    audit_again: Callable[[Knowledge], tuple[Audit, Knowledge]],
    stands: Callable[[Audit], bool] = lambda audit: True,
    level: float | None = None,
) -> Proof:
    """Returns the audit with what can be proved of it.

    A counter-example may show only that a certificate was rough. So the plan is audited again with it, and
    the proof goes on if the plan still `stands`. If not, the new audit is returned as refuted.
    """
    if run.proofs is None:
        return Proof(audit, knowledge)
    while run.proofs.repairs < _MOST_REPAIRS:
        audit, knowledge, refuted = run.oracle.prove(audit, knowledge, run.proofs, level)
        if not refuted:
            return Proof(with_certain_objective_proved(run, audit), knowledge)
        run.proofs.repairs += 1
        audit, knowledge = audit_again(knowledge)
        if not stands(audit):
            return Proof(audit, knowledge, refuted=True)
    audit = replace(audit, notes=(*audit.notes, _ENDLESS_NOTE))
    return Proof(with_certain_objective_proved(run, audit), knowledge)


def with_certain_objective_proved(run: Run, audit: Audit) -> Audit:
    """An objective that does not depend on the scenario is simply computed."""
    is_certain = OBJECTIVE in run.problem.losses and not run.problem.uncertain_objective
    return replace(audit, objective_proved=math.isfinite(audit.loss)) if is_certain else audit


def with_incumbent_proved(run: Run, state: State) -> State:
    """Returns the state with its safe incumbent proved, and its status.

    If it is refuted, there is no status.
    """
    best = state.incumbent
    assert best is not None

    def audit_again(knowledge: Knowledge) -> tuple[Audit, Knowledge]:
        plan, knowledge = audited_again(run, best, knowledge)
        return plan.audit, knowledge

    def stands(audit: Audit) -> bool:
        # An audit that was cut short must not pass for convergence.
        return not run.engine.stopped() and not best.clearly_beats(
            replace(best, audit=audit), state.tolerance
        )

    audit, knowledge, refuted = proved(run, best.audit, state.knowledge, audit_again, stands)
    state = replace(state, incumbent=replace(best, audit=audit), knowledge=knowledge)
    if not refuted:
        return run.journal.note(replace(state, status=status_of_safe(run, audit), fallback=None))
    if state.fallback is not None:  # it competes again, and the counter-example may tell against it too
        fallback, knowledge = audited_again(run, state.fallback, knowledge)
        state = replace(state, fallback=fallback, knowledge=knowledge)
    return run.journal.note(state.afresh())


def status_of_safe(run: Run, audit: Audit) -> Status:
    """Returns the status of a plan that has passed its audit."""
    return Status.UNPROVED if run.options.proof_required and not audit.proved else Status.SOLVED

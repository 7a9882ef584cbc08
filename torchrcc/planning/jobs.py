"""Set up a run on every rank, and the two jobs that are not a solve: an audit, and an event's probability."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import torch

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.messages import Knowledge, Proof
from torchrcc.diffusion.engine import Engine
from torchrcc.errors import InputError
from torchrcc.formulation.traced import EVENT, TracedProblem
from torchrcc.graph.state import plain_state
from torchrcc.model.declarations import OBJECTIVE, to_array
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.judging import audited, proved, status_of_safe
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.run import Run
from torchrcc.planning.verifying import verify_answer
from torchrcc.results.result import Result, Risk, Round, Status
from torchrcc.solvers.watch import watching

Answer = TypeVar("Answer", Result, Risk)

# After a stop, the last audit may take this long: so many seconds, or this share of the time limit.
_GRACE_SECONDS, _GRACE_SHARE = 1.8, 0.15


def perform(
    problem: TracedProblem,
    options: Options,
    hooks: Hooks,
    work: Callable[[Run], Answer],
    solving: bool = False,
) -> Answer:
    """Rank 0 does the `work`. The others move their share of its swarms, and are told the answer."""
    limit, team = math.inf if options.time_limit is None else options.time_limit, hooks.team
    deadline = hooks.started + limit
    with plain_state(), torch.no_grad():
        engine = Engine(
            device=options.torch_device(),
            dtype=getattr(torch, options.precision),
            seed=options.seed,
            particles=options.particles,
            schedule=options.schedule,
            temperature=options.temperature,
            trace=options.trace,
            compile=options.compile,
            solving=solving,
            team=team,
            listen=hooks.listen,
            should_stop=lambda: hooks.interrupted() or time.monotonic() >= deadline,
            deadline=deadline,
            grace=max(_GRACE_SECONDS, _GRACE_SHARE * (options.time_limit or 0)),
        )
        if team.rank:
            Run.of(problem, options, hooks, engine)
            return _obey(engine, hooks)

        def listen(event: Any) -> None:
            if isinstance(event, Round):
                team.tell(("round", event))
            if hooks.listen:
                hooks.listen(event)

        try:
            with watching(engine.overdue):
                answer = work(Run.of(problem, options, replace(hooks, listen=listen), engine))
            answer = verify_answer(problem, answer)
        except InputError as error:
            team.tell(("refusal", error))
            raise
        return team.tell(("answer", answer))[1]


def _obey(engine: Engine, hooks: Hooks) -> Any:
    while True:
        kind, *message = engine.team.tell()
        if kind == "answer":
            return message[0]
        if kind == "refusal":
            raise message[0]
        if kind != "round":
            engine.obey(kind, *message)
        elif hooks.listen:
            hooks.listen(message[0])


def audit_plan(run: Run, x: Mapping[str, Any], objective: float | None) -> Result:
    problem = run.problem
    plan = problem.variables.pack(x)
    level = None if objective is None else problem.sign * float(to_array("objective", objective, ()))
    if level is not None and not math.isfinite(level):
        raise InputError(f"objective is {objective}; give a finite number.")

    def search(knowledge: Knowledge) -> tuple[Audit, Knowledge]:
        return audited(run, plan, knowledge, level)[:2]

    (audit, knowledge, _), stopped = _searched_and_proved(run, search, level)
    outcome = Incumbent.of(audit, run.space, run.options.feasibility_tolerance)
    if level is not None and OBJECTIVE not in audit.risks and audit.loss > level:
        outcome = replace(outcome, breaches=outcome.breaches | {OBJECTIVE: audit.loss - level})
    return run.oracle.explained(outcome.result(run.space, _status_of(run, outcome, stopped)), knowledge)


def event_probability(run: Run) -> Risk:
    """Returns the worst-case probability of the event that `trace_event_problem` has made a problem of."""
    plan = run.space.lower

    def search(knowledge: Knowledge) -> tuple[Audit, Knowledge]:
        return Audit(plan, 0.0, {EVENT: run.oracle.risk(plan, EVENT, 0.0, knowledge)}), knowledge

    risk = _searched_and_proved(run, search)[0].audit.risks[EVENT]
    return run.oracle.explained_risk(replace(risk, notes=(*run.problem.ambiguity.notes, *risk.notes)))


def _searched_and_proved(
    run: Run, search: Callable[[Knowledge], tuple[Audit, Knowledge]], level: float | None = None
) -> tuple[Proof, bool]:
    """Returns what `search` gives once a proof finds nothing that it missed, and whether it was stopped."""
    run.oracle.check()
    audit, knowledge = search(run.oracle.blank())
    stopped = run.engine.stopped()
    proof = proved(run, audit, knowledge, search, level=level)
    # A limit that ends a proof which was only tried takes nothing from the answer.
    if run.proofs is not None and (run.proofs.required or run.proofs.repairs):
        stopped = run.engine.stopped()
    return proof, stopped


def _status_of(run: Run, outcome: Incumbent, stopped: bool) -> Status:
    if outcome.breaches or outcome.is_refuted or (outcome.audit.loss == math.inf and not stopped):
        return Status.INFEASIBLE
    if not outcome.feasible or stopped:  # the bounds on some risk lie on both sides of its δ
        return Status.STOPPED
    return status_of_safe(run, outcome.audit)

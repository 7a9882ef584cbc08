"""The three jobs of the solver, on checked input."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import torch

from torchrcc.ambiguity.moments.auditor import Audit
from torchrcc.ambiguity.moments.declaration import MomentSet
from torchrcc.ambiguity.samples.declaration import SampleSet
from torchrcc.ambiguity.samples.held_out import RowsAuditor
from torchrcc.ambiguity.samples.remarks import with_remarks
from torchrcc.diffusion.engine import Engine
from torchrcc.errors import InputError
from torchrcc.formulation.traced import TracedProblem, trace_verified_event, traced_set
from torchrcc.graph.state import plain_state
from torchrcc.model.declarations import OBJECTIVE, ScenarioFunction, Variable, to_array
from torchrcc.model.layout import Layout
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.parts import Parts
from torchrcc.planning.verifying import verify_answer
from torchrcc.results.result import Result, Risk, Round, Status
from torchrcc.solvers import highs

Answer = TypeVar("Answer", Result, Risk)

EVENT = "event"
# After a stop, the last audit may take this long: so many seconds, or this share of the time limit.
_GRACE_SECONDS, _GRACE_SHARE = 2.4, 0.15


def run(
    problem: TracedProblem,
    options: Options,
    hooks: Hooks,
    work: Callable[[Parts], Answer],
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
            grace=max(_GRACE_SECONDS, _GRACE_SHARE * (options.time_limit or 0)),
        )
        if team.rank:
            Parts(problem, options, hooks, engine)
            return _obey(engine, hooks)

        def listen(event: Any) -> None:
            if isinstance(event, Round):
                team.tell(("round", event))
            if hooks.listen:
                hooks.listen(event)

        try:
            with highs.watching(engine.overdue):
                answer = work(Parts(problem, options, replace(hooks, listen=listen), engine))
            answer = with_remarks(problem, verify_answer(problem, answer))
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


def audited(parts: Parts, x: Mapping[str, Any], objective: float | None) -> Result:
    problem, options = parts.problem, parts.options
    plan = problem.variables.pack(x)
    level = None if objective is None else problem.sign * float(to_array("objective", objective, ()))
    if level is not None and not math.isfinite(level):
        raise InputError(f"objective is {objective}; give a finite number.")
    audit, stopped = _with_proofs(parts, lambda: parts.auditor.audit(plan, level), level)
    outcome = Incumbent.of(audit, parts.space, options.feasibility_tolerance)
    if level is not None and OBJECTIVE not in audit.risks and audit.loss > level:
        outcome = replace(outcome, breaches=outcome.breaches | {OBJECTIVE: audit.loss - level})
    result = outcome.result(parts.space, _status_of(outcome, options.proof_required, stopped))
    if isinstance(parts.auditor, RowsAuditor):
        return replace(result, samples=parts.auditor.use(audit.risks))
    return result


def event_problem(event: ScenarioFunction, uncertainty: MomentSet | SampleSet) -> TracedProblem:
    """No variables and no objective; only a chance constraint, whose δ plays no part."""
    system, samples = traced_set(uncertainty)
    graph, verify = trace_verified_event(event, system.layout, system.support)
    nothing = Layout("variable", {}, Variable)
    problem = TracedProblem(
        nothing, system, {EVENT: graph}, graph.select([]), (), (), {EVENT: 0.5}, False, False, "var", verify
    )
    return replace(problem, samples=samples)


def probability(parts: Parts) -> Risk:
    """Of an `event_problem`."""
    plan = parts.space.lower
    audit, _ = _with_proofs(parts, lambda: Audit(plan, 0.0, {EVENT: parts.auditor.risk(plan, EVENT, 0.0)}))
    risk = audit.risks[EVENT]
    return replace(risk, notes=(*parts.problem.moments.notes, *risk.notes))


def _with_proofs(parts: Parts, search: Callable[[], Audit], level: float | None = None) -> tuple[Audit, bool]:
    """What `search` gives once the proof finds nothing more that it missed, and whether it was stopped."""
    prover, learnt = parts.prover(), True
    while learnt:
        audit, stopped = search(), parts.engine.stopped()
        audit, learnt = prover.prove(audit, level)
    # A limit that ends a proof which was only tried takes nothing from the answer.
    return audit, parts.engine.stopped() if prover.required else stopped


def _status_of(outcome: Incumbent, proof_required: bool, stopped: bool) -> Status:
    refuted = any(risk.lower > (risk.delta or 0) for risk in outcome.audit.risks.values())
    if outcome.breaches or refuted or (outcome.audit.loss == math.inf and not stopped):
        return Status.INFEASIBLE
    if not outcome.feasible or stopped:  # the bounds on some risk lie on both sides of its δ
        return Status.STOPPED
    return Status.UNPROVED if proof_required and not outcome.audit.proved else Status.SOLVED

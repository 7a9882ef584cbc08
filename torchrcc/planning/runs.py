"""The three jobs of the solver, on checked input."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion.engine import Engine
from torchrcc.errors import InputError
from torchrcc.model.declarations import to_array
from torchrcc.model.moment_set import MomentSet
from torchrcc.model.moment_system import moment_system
from torchrcc.model.problem import OBJECTIVE
from torchrcc.model.traced import TracedProblem, trace_event
from torchrcc.planning.auditor import Auditor
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.plan_space import PlanSpace
from torchrcc.planning.planner import Planner
from torchrcc.planning.proofs import Prover, probability_of
from torchrcc.planning.risks import risk_of
from torchrcc.results.result import Result, Risk, Status
from torchrcc.worst_case.adversary import Adversary
from torchrcc.worst_case.member import MemberSearch
from torchrcc.worst_case.questions import Probability
from torchrcc.worst_case.space import ScenarioSpace


@contextmanager
def running(options: Options, hooks: Hooks, solving: bool = False) -> Iterator[Engine]:
    """An engine for one run, shielded from the caller's autograd mode and default device."""
    deadline = time.monotonic() + (math.inf if options.time_limit is None else options.time_limit)
    with torch.inference_mode(False), torch.no_grad():
        yield Engine(
            device=options.torch_device(),
            dtype=getattr(torch, options.precision),
            seed=options.seed,
            particles=options.particles,
            schedule=options.schedule,
            temperature=options.temperature,
            trace=options.trace,
            compile=options.compile,
            solving=solving,
            team=hooks.team,
            listen=hooks.listen,
            should_stop=lambda: hooks.interrupted() or time.monotonic() >= deadline,
        )


def run_solve(problem: TracedProblem, options: Options, hooks: Hooks) -> Result:
    if options.method != "exact":
        from torchrcc.planning.paper_loop import run_paper_method  # it imports this module

        return run_paper_method(problem, options, hooks)
    with running(options, hooks, solving=True) as engine:
        return Planner(problem, options, hooks, engine).solve()


def run_audit(
    problem: TracedProblem, x: Mapping[str, Any], objective: float | None, options: Options, hooks: Hooks
) -> Result:
    plan = problem.variables.pack(x)
    level = None if objective is None else problem.sign * float(to_array("objective", objective, ()))
    if level is not None and not math.isfinite(level):
        raise InputError(f"objective is {objective}; give a finite number.")
    with running(options, hooks) as engine, engine.uninterrupted():
        space, auditor = PlanSpace(problem), Auditor(problem, engine, options.prove)
        prover, learnt = Prover(auditor, options, engine), True
        while learnt:
            audit = auditor.audit(plan, level)
            audit, learnt = prover.prove(audit) if options.prove else (audit, False)
        audited = Incumbent.of(audit, space, options.feasibility_tolerance)
        if level is not None and not auditor.has_risk(OBJECTIVE) and audit.loss > level:
            audited = replace(audited, breaches=audited.breaches | {OBJECTIVE: audit.loss - level})
        return audited.result(space, _status_of(audited, options.prove, engine.should_stop()))


def _status_of(audited: Incumbent, proving: bool, stopped: bool) -> Status:
    risks = audited.audit.risks.values()
    if (
        audited.breaches
        or audited.audit.loss == math.inf
        or any(risk.lower > (risk.delta or 0) for risk in risks)
    ):
        return Status.INFEASIBLE
    if not audited.feasible or stopped:  # the bounds on some risk lie on both sides of its δ
        return Status.STOPPED
    return Status.UNPROVED if proving and not all(risk.proved for risk in risks) else Status.SOLVED


def run_probability(
    event: Callable[[Mapping[str, Tensor]], Any], uncertainty: MomentSet, options: Options, hooks: Hooks
) -> Risk:
    with running(options, hooks) as engine, engine.uninterrupted():
        system = moment_system(uncertainty)
        graph, space = trace_event(event, system.layout), ScenarioSpace(system, options.seed)
        adversary = Adversary(graph, space, MemberSearch(space, engine).find(), engine)
        adversary.set_plan(torch.zeros(0, dtype=torch.float64))
        question, random = Probability(adversary.loss, 0.0), np.random.default_rng([options.seed, 3])
        risk = probability_of(
            adversary, options, lambda: risk_of(question, adversary.answer(question, random), None)
        )
        return replace(risk, notes=(*system.notes, *risk.notes))

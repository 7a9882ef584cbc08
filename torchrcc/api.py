"""The entry points: solve a problem, audit a plan, bound a probability, and write a report."""

from __future__ import annotations

import difflib
import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import torch

from torchrcc.ambiguity.sets import Uncertainty
from torchrcc.errors import InputError
from torchrcc.formulation.problem import Problem
from torchrcc.formulation.traced import trace_problem
from torchrcc.graph.state import plain_state
from torchrcc.model.declarations import ScenarioFunction
from torchrcc.planning.options import Options
from torchrcc.report.backtest import backtest
from torchrcc.report.page import report_page
from torchrcc.report.past import read_past
from torchrcc.results.result import Result, Risk
from torchrcc.results.writing import writing
from torchrcc.running.filing import check_origin, explained, file_run, in_terms_of
from torchrcc.running.given_plan import plan_by_name
from torchrcc.running.progress import showing_progress
from torchrcc.running.session import Session
from torchrcc.running.threads import one_thread


def solve(
    problem: Problem,
    *,
    seed: int = Options.seed,
    prove: bool | str = Options.prove,
    time_limit: float | None = Options.time_limit,
    device: str | torch.device = Options.device,
    particles: int | None = Options.particles,
    schedule: str = Options.schedule,
    temperature: float = Options.temperature,
    method: str = Options.method,
    start: str = Options.start,
    trace: str = Options.trace,
    precision: str = Options.precision,
    compile: bool | str = Options.compile,
    tolerance: float = Options.tolerance,
    feasibility_tolerance: float = Options.feasibility_tolerance,
    max_rounds: int = Options.max_rounds,
    proof_time_limit: float = Options.proof_time_limit,
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = Session.checkpoint_every,
    distributed: bool = False,
    x0: Any = None,
    progress: bool | str = "auto",
    presolve: bool = Options.presolve,
    rank_timeout: float | None = None,
    **unknown: Any,
) -> Result:
    """The best plan found whose risks are at most δ under every distribution that fits.

    Ctrl-C or SIGTERM ends the search, and the best audited plan so far is returned with status "stopped".

    Args:
        problem: an instance of a subclass of `Problem`. It is left unchanged.
        seed: the same seed and settings give the same result.
        prove: whether to prove the guarantees, by interval branch and bound. "auto" tries, for about as
            much work as the solve. With True, the status is "unproved" unless every proof closes.
        time_limit: seconds after which the search stops.
        device: "auto", "cpu", "cuda" or "cuda:N".
        particles: the size of the swarm. None chooses by the cost of a step.
        schedule: the cooling, "geometric", "linear" or "logarithmic".
        temperature: multiplies the automatic starting temperature.
        method: "exact", or one of the paper's: "one_atom", "all_atoms", "indicator".
        start: the first scenarios of the paper's methods, "mean" or "sample".
        trace: the Hessian trace in the diffusion, "probe", "exact" or "off".
        precision: of the swarm, "float64" or "float32". Bounds and local refinement are always float64.
        compile: whether to compile the step. "auto" does so when the run repays it.
        tolerance: the relative gap between the model's value and the guaranteed one that ends the search.
        feasibility_tolerance: the relative violation of a constraint that still counts as met.
        max_rounds: the most rounds of the outer loop.
        proof_time_limit: seconds that a proof may take.
        log_dir: a directory for TensorBoard events.
        checkpoint: a file that the run resumes from if it exists, and saves to.
        checkpoint_every: the least number of seconds between two checkpoints.
        distributed: split the swarm across the ranks of `torch.distributed`, which must all make this call.
        x0: a plan to start from, in any form that `audit` takes. The answer is never worse than a
            feasible one.
        progress: whether to show the rounds and the best plan so far. "auto" does on a terminal or
            in a notebook.
        presolve: whether to use closed forms and exact solvers where the model allows. False sends
            everything through the diffusion.
        rank_timeout: with `distributed`, seconds to wait for a rank that does not join or answer. None
            keeps the timeout of the caller's process group, and is 600 if there is no such group.
    """
    options = _options(solve, locals())
    with plain_state(), showing_progress(progress, problem, distributed) as listen:
        session = Session(
            options, log_dir, checkpoint, checkpoint_every, distributed, rank_timeout, listen=listen
        )
        with one_thread():  # PyTorch's workers do not survive a fork, and a child would wait for them
            traced = trace_problem(problem, x0=None if x0 is None else plan_by_name(problem, x0, "x0"))
        filing = file_run(problem, options, [x0])
        return in_terms_of(session, problem, traced, filing).solve(traced)


def audit(
    problem: Problem,
    x: Any,
    objective: float | None = None,
    *,
    seed: int = Options.seed,
    prove: bool | str = Options.prove,
    time_limit: float | None = Options.time_limit,
    device: str | torch.device = Options.device,
    particles: int | None = Options.particles,
    schedule: str = Options.schedule,
    temperature: float = Options.temperature,
    trace: str = Options.trace,
    precision: str = Options.precision,
    compile: bool | str = Options.compile,
    tolerance: float = Options.tolerance,
    feasibility_tolerance: float = Options.feasibility_tolerance,
    proof_time_limit: float = Options.proof_time_limit,
    log_dir: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    progress: bool | str = "auto",
    presolve: bool = Options.presolve,
    rank_timeout: float | None = None,
    **unknown: Any,
) -> Result:
    """What the plan `x` guarantees or, given `objective`, its risk of missing that value.

    `x` is a dict, a Series or a DataFrame by name (for a network, of flows by arc), a `Result`, or the path
    of a plan's file or a result.json. A plan that breaks a bound or a constraint still gets its risks, and
    `Result.breaches` names what it breaks. The keywords are those of `solve`.
    """
    options = _options(audit, locals())
    with plain_state(), showing_progress(progress, problem, distributed) as listen:
        session = Session(options, log_dir, distributed=distributed, rank_timeout=rank_timeout, listen=listen)
        with one_thread():
            traced, plan = trace_problem(problem), plan_by_name(problem, x, "x")
        filing = file_run(problem, options, [x])
        return in_terms_of(session, problem, traced, filing).audit(traced, plan, objective)


def worst_case_probability(
    event: ScenarioFunction,
    uncertainty: Uncertainty,
    *,
    seed: int = Options.seed,
    prove: bool | str = Options.prove,
    time_limit: float | None = Options.time_limit,
    device: str | torch.device = Options.device,
    particles: int | None = Options.particles,
    schedule: str = Options.schedule,
    temperature: float = Options.temperature,
    trace: str = Options.trace,
    precision: str = Options.precision,
    compile: bool | str = Options.compile,
    tolerance: float = Options.tolerance,
    proof_time_limit: float = Options.proof_time_limit,
    log_dir: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    progress: bool | str = "auto",
    presolve: bool = Options.presolve,
    rank_timeout: float | None = None,
    **unknown: Any,
) -> Risk:
    """The greatest probability, over `uncertainty`, that some entry of `event(w)` is above 0.

    The keywords are those of `solve`.
    """
    options = _options(worst_case_probability, locals())
    with plain_state(), showing_progress(progress, None, distributed) as listen:
        session = Session(options, log_dir, distributed=distributed, rank_timeout=rank_timeout, listen=listen)
        return session.probability(event, uncertainty)


def write_report(problem: Problem, result: Result, path: str | os.PathLike[str], history: Any = None) -> None:
    """Write the report on a result of `problem`: one self-contained page, to be read in a browser.

    With `history`, which is a table's path, a dict of columns or a DataFrame, it also shows how the plan
    would have fared in each row. A network's own history is used if none is given.
    """
    if not isinstance(result, Result):
        raise InputError(
            f"result is a {type(result).__name__}; the order is write_report(problem, result, path), with a "
            "Result from solve, audit or read_result."
        )
    with plain_state(), torch.no_grad():
        traced = trace_problem(problem)
        check_origin(problem, traced, result)
        result = explained(problem, traced, result, result.filing)
        past = read_past(problem, traced, history)
        page = report_page(problem, traced, result, None if past is None else backtest(traced, result, past))
    with writing(path) as scratch:
        scratch.write_bytes(page)


def _options(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Options:
    for name in arguments["unknown"]:
        parameters = inspect.signature(function).parameters.values()
        known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
        close = difflib.get_close_matches(name, known, n=1)
        remedy = f"Did you mean {close[0]!r}?" if close else f"Its keywords are: {', '.join(known)}."
        if name in ("delta", "measure", "maximize"):
            remedy = "That is an argument of the Problem."
        raise InputError(f"{function.__name__} has no keyword {name!r}. {remedy}")
    names = [field.name for field in fields(Options)]
    return Options(**{name: arguments[name] for name in names if name in arguments})

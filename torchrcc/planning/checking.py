"""Check a stored result's certificates against the problem, with no search.

Nothing in the result is trusted: δ comes from the problem, and every claim is proved afresh.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from torchrcc.ambiguity.audit import Audit
from torchrcc.errors import InputError
from torchrcc.formulation.traced import TracedProblem
from torchrcc.graph.state import plain_state
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.options import Options
from torchrcc.planning.plan_space import PlanSpace
from torchrcc.planning.verifying import verify_answer
from torchrcc.results.result import Result, Status

_CHECKED = (
    "This is a check of stored certificates, with no search. Each upper bound is what the check proved; "
    "the lower bounds and the distributions are the stored ones."
)


@plain_state()
def check_result(problem: TracedProblem, result: Result, options: Options) -> Result:
    """`result`, with "solved" only if its plan is feasible and every one of its claims was proved again."""
    plan, loss = problem.variables.pack(result.x), problem.sign * result.objective
    _refuse_another_problem(problem, result)
    verify_answer(problem, result)
    seconds = min(options.proof_time_limit, math.inf if options.time_limit is None else options.time_limit)
    certificate = (
        result.objective_certificate
        if problem.uncertain_objective and OBJECTIVE not in result.risks
        else None
    )
    stored = Audit(plan, loss, result.risks, result.distribution, certificate=certificate)
    with torch.no_grad():
        audit = problem.ambiguity.rechecked(
            stored, problem.at_risk, problem.deltas, seconds, options.torch_device()
        )
        space, overstated = PlanSpace(problem), {}
        if not problem.uncertain_objective:
            loss = problem.certain_loss(plan)
            audit = replace(audit, loss=loss, objective_proved=math.isfinite(loss))
            if not loss - stored.loss <= options.feasibility_tolerance * abs(loss):
                overstated = {OBJECTIVE: loss - stored.loss}
        checked = Incumbent.of(audit, space, options.feasibility_tolerance)
    checked = replace(checked, breaches=checked.breaches | overstated)
    if checked.breaches or not loss < math.inf:
        status = Status.INFEASIBLE
    elif not audit.proved:
        status = Status.UNPROVED
    else:
        status = Status.SOLVED
    return checked.result(space, status, (_CHECKED,))


def _refuse_another_problem(problem: TracedProblem, result: Result) -> None:
    needed = [name for name in problem.deltas if name != OBJECTIVE or problem.measure == "var"]
    pairs: list[tuple[str, object, object]] = [
        ("maximize", result.maximize, problem.maximize),
        ("the measure", result.measure, problem.measure),
        ("the risks", sorted(result.risks), sorted(needed)),
    ]
    if problem.uncertain_objective and problem.measure != "var":
        pairs.append(("a worst distribution for the objective:", result.distribution is not None, True))
    for stored in (*result.risks.values(), *filter(None, [result.distribution])):
        shapes = {name: tuple(rows.shape[1:]) for name, rows in stored.atoms.items()}  # type: ignore[attr-defined]
        pairs.append(("the uncertain parameters", shapes, problem.support.layout.shapes))
    for what, found, expected in pairs:
        if found != expected:
            raise InputError(
                f"The result to check is of another problem: it has {what} {found!r}, and the problem has "
                f"{expected!r}. Give the problem that was solved."
            )

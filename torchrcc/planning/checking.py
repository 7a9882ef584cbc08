"""Check a stored result's certificates against the problem, with no search.

Nothing in the result is trusted: δ comes from the problem, and every claim is proved afresh.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace

import torch
from torch import Tensor

from torchrcc.ambiguity.moments.auditor import Audit, certain_loss
from torchrcc.ambiguity.moments.proof.attempts import holds_objective, unproved_objective
from torchrcc.ambiguity.moments.proof.claim import Claim, MeanClaim
from torchrcc.ambiguity.moments.proof.prover import prove
from torchrcc.errors import InputError
from torchrcc.formulation.traced import TracedProblem
from torchrcc.graph.state import plain_state
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.options import Options
from torchrcc.planning.plan_space import PlanSpace
from torchrcc.planning.verifying import verify_answer
from torchrcc.results.result import Result, Risk, Status

_CHECKED = (
    "This is a check of stored certificates, with no search. Each upper bound is what the check proved; "
    "the lower bounds and the distributions are the stored ones."
)
_UNCERTIFIED = "the result holds no certificate"


@plain_state()
def check_result(problem: TracedProblem, result: Result, options: Options) -> Result:
    """`result`, with "solved" only if its plan is feasible and every one of its claims was proved again."""
    if problem.samples is not None:
        raise InputError(
            "A plan made from samples has no certificate to check. Use audit= to judge it again."
        )
    plan, loss = problem.variables.pack(result.x), problem.sign * result.objective
    _refuse_another_problem(problem, result)
    verify_answer(problem, result)
    seconds = min(options.proof_time_limit, math.inf if options.time_limit is None else options.time_limit)
    deadline = time.monotonic() + seconds
    with torch.no_grad():
        risks = {
            name: _checked(problem, name, risk, plan, loss, deadline, options.torch_device())
            for name, risk in result.risks.items()
        }
        space, overstated = PlanSpace(problem), {}
        if not problem.uncertain_objective:
            stored, loss = loss, certain_loss(problem, plan)
            if not loss - stored <= options.feasibility_tolerance * abs(loss):
                overstated = {OBJECTIVE: loss - stored}
        audit = Audit(plan, loss, risks, result.distribution)
        if OBJECTIVE in risks:
            audit = replace(audit, objective_proved=holds_objective(risks[OBJECTIVE]))
        elif problem.uncertain_objective:
            audit = replace(audit, certificate=result.objective_certificate)
            audit = _checked_mean(problem, audit, deadline, options.torch_device())
        else:
            audit = replace(audit, objective_proved=math.isfinite(loss))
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
        pairs.append(("the uncertain parameters", shapes, problem.moments.layout.shapes))
    for what, found, expected in pairs:
        if found != expected:
            raise InputError(
                f"The result to check is of another problem: it has {what} {found!r}, and the problem has "
                f"{expected!r}. Give the problem that was solved."
            )


def _checked_mean(problem: TracedProblem, audit: Audit, deadline: float, device: torch.device) -> Audit:
    if audit.certificate is None:
        return replace(audit, notes=(unproved_objective(_UNCERTIFIED),))
    loss, share = problem.losses[OBJECTIVE], problem.deltas.get(OBJECTIVE, 1.0)
    claim = MeanClaim(loss, audit.plan, problem.moments, audit.certificate, audit.loss, share)
    verdict = prove(claim, seconds=max(deadline - time.monotonic(), 0.0), device=device)
    notes = () if verdict.closed else (unproved_objective(verdict.cause),)
    return replace(audit, objective_proved=verdict.closed, notes=notes)


def _checked(
    problem: TracedProblem,
    name: str,
    stored: Risk,
    plan: Tensor,
    loss: float,
    deadline: float,
    device: torch.device,
) -> Risk:
    delta, certificate = problem.deltas[name], stored.certificate
    level = loss if name == OBJECTIVE else 0.0
    closed, bound = False, 1.0
    # A bound that was only searched for leaves a proof no room, so its δ is all that is claimed.
    claimed = min(stored.upper, delta) if stored.proved else delta
    if certificate is None:
        cause = _UNCERTIFIED
    elif not certificate.level <= level:
        cause = f"the certificate is for a loss above {certificate.level!r}, but the claim is for {level!r}"
    else:
        claim = Claim(problem.losses[name], plan, problem.moments, certificate, claimed)
        verdict = prove(claim, seconds=max(deadline - time.monotonic(), 0.0), device=device)
        closed, bound, cause = verdict.closed, verdict.bound, verdict.cause
    upper = claimed if closed else bound
    return replace(
        stored,
        lower=min(upper, stored.lower),
        upper=upper,
        proved=closed,
        delta=delta,
        proved_upper=bound,
        notes=() if closed else (f"Not proved: {cause}.",),
    )

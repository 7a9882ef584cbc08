"""Prove a stored audit's claims afresh from its certificates, with no search. Nothing in it is trusted."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import replace

import torch

from torchrcc.ambiguity.audit import Audit, holds_objective, rounded_to_delta
from torchrcc.ambiguity.moments.proof.attempts import goal_for, unproved_objective
from torchrcc.ambiguity.moments.proof.claim import Claim, MeanClaim, Verdict
from torchrcc.ambiguity.moments.proof.prover import prove
from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.graph.graph import Graph
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Certificate, Risk

_UNCERTIFIED = "the result holds no certificate"


def rechecked(
    system: MomentSystem,
    stored: Audit,
    losses: Mapping[str, Graph],
    deltas: Mapping[str, float],
    seconds: float,
    device: torch.device,
) -> Audit:
    deadline = time.monotonic() + seconds

    def verdict_on(claim: Claim) -> Verdict:
        return prove(claim, seconds=max(deadline - time.monotonic(), 0.0), device=device)

    risks = {}
    for name, risk in stored.risks.items():

        def attempt(certificate: Certificate, bound: float, loss: Graph = losses[name]) -> Verdict:
            return verdict_on(Claim(loss, stored.plan, system, certificate, bound))

        risks[name] = _risk(risk, deltas[name], stored.loss if name == OBJECTIVE else 0.0, attempt)
    audit = replace(stored, risks=risks)
    if OBJECTIVE in risks:
        return replace(audit, objective_proved=holds_objective(risks[OBJECTIVE]))
    if OBJECTIVE not in losses:
        return audit
    if audit.certificate is None:
        return replace(audit, notes=(unproved_objective(_UNCERTIFIED),))
    share = deltas.get(OBJECTIVE, 1.0)
    verdict = verdict_on(
        MeanClaim(losses[OBJECTIVE], audit.plan, system, audit.certificate, audit.loss, share)
    )
    notes = () if verdict.closed else (unproved_objective(verdict.cause),)
    return replace(audit, objective_proved=verdict.closed, notes=notes)


def _risk(stored: Risk, delta: float, level: float, attempt: Callable[[Certificate, float], Verdict]) -> Risk:
    """Returns the risk of a loss above `level`, with only the upper bound that `attempt` proves."""
    certificate, closed, bound = stored.certificate, False, 1.0
    # A bound that was only searched for leaves a proof no room, so its δ is all that is claimed.
    claimed = min(stored.upper, delta) if stored.proved else delta
    if certificate is None:
        cause = _UNCERTIFIED
    elif not certificate.level <= level:
        cause = f"the certificate is for a loss above {certificate.level!r}, but the claim is for {level!r}"
    else:
        verdict = attempt(certificate, goal_for(claimed, delta))
        closed, bound, cause = verdict.closed, rounded_to_delta(verdict.bound, delta), verdict.cause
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

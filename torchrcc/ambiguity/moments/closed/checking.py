"""Check a stored audit's claims on linear losses, by computing their closed forms afresh."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from torchrcc.ambiguity.audit import Audit, holds_objective
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.moments.closed.forms import MomentForms
from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.graph.graph import Graph
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Risk

_ROUNDING = 1e-6  # relative: how far another processor's bound may lie above the stored one


def checked_in_closed_form(
    system: MomentSystem, stored: Audit, graphs: Mapping[str, Graph], deltas: Mapping[str, float]
) -> Audit:
    """Returns the audit with only those claims judged whose certificates are closed forms."""
    is_mean = OBJECTIVE in graphs and OBJECTIVE not in stored.risks
    losses = Losses(graphs, (stored.plan, system.centre), None, deltas, "cvar" if is_mean else "var")
    forms = MomentForms(system, losses)
    audit = replace(stored, risks={}, objective_proved=False)
    if not forms.linear.counts:
        return audit
    levels = {
        name: stored.loss if name == OBJECTIVE else 0.0
        for name, risk in stored.risks.items()
        if forms.is_certified(name, risk.certificate)
    }
    planes, failures = forms.auditor.failures(stored.plan, levels)
    risks = {}
    for name in levels:
        bound = forms.auditor.upper(name, planes, failures)
        risk = _judged(stored.risks[name], bound, deltas[name])
        if risk.proved or system.names:  # with no moments, the branch and bound's certificate is empty too
            risks[name] = risk
    if is_mean and forms.is_certified(OBJECTIVE, stored.certificate):
        every = forms.linear.at(stored.plan)
        own = every.take(every.of_entries(losses.entries[OBJECTIVE]))
        proved = forms.auditor.loss(own, checking=True)[0] <= stored.loss
    else:
        proved = OBJECTIVE in risks and holds_objective(risks[OBJECTIVE])
    return replace(audit, risks=risks, objective_proved=proved)


def _judged(stored: Risk, bound: float, delta: float) -> Risk:
    """Returns a stored risk with only the upper bound that the closed form's `bound` supports."""
    claimed = min(stored.upper, delta) if stored.proved else delta
    holds = bound <= claimed * (1 + _ROUNDING) and bound <= delta
    upper = max(bound, min(stored.upper, claimed)) if holds else bound
    notes = () if holds else (f"Not proved: the closed form gives a risk of up to {bound:.6g}.",)
    lower = min(stored.lower, upper)
    return replace(
        stored, lower=lower, upper=upper, proved=holds, delta=delta, proved_upper=bound, notes=notes
    )

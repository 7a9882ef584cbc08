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

_ROUNDING = 1e-6  # relative: how far another processor's bound may lie above the stored one


def checked_in_closed_form(
    system: MomentSystem, stored: Audit, graphs: Mapping[str, Graph], deltas: Mapping[str, float]
) -> Audit:
    """Returns the audit with only the claims that the closed forms prove, or that nothing else could."""
    is_mean = OBJECTIVE in graphs and OBJECTIVE not in stored.risks
    losses = Losses(graphs, (stored.plan, system.centre), None, deltas, "cvar" if is_mean else "var")
    forms = MomentForms(system, losses)
    audit = replace(stored, risks={}, objective_proved=False)
    if not forms.linear.counts:
        return audit
    levels = {
        name: stored.loss if name == OBJECTIVE else 0.0
        for name in stored.risks
        if name in forms.linear.counts
    }
    planes, failures = forms.auditor.failures(stored.plan, levels)
    risks = {}
    for name in levels:
        risk, delta = stored.risks[name], deltas[name]
        bound = forms.auditor.upper(failures[planes.of_entries(losses.entries[name])])
        claimed = min(risk.upper, delta) if risk.proved else delta
        holds = bound <= min(claimed * (1 + _ROUNDING), delta)
        has_dual = risk.certificate is not None and len(risk.certificate.coefficients) == len(system.names)
        if holds or not has_dual:
            upper = max(bound, min(risk.upper, claimed)) if holds else bound
            notes = () if holds else (f"Not proved: the closed form gives a risk of up to {bound:.6g}.",)
            risks[name] = replace(
                risk,
                lower=min(risk.lower, upper),
                upper=upper,
                proved=holds,
                delta=delta,
                proved_upper=bound,
                notes=notes,
            )
    if is_mean and OBJECTIVE in forms.linear.counts:
        every = forms.linear.at(stored.plan)
        proved = (
            forms.auditor.loss(every.take(every.of_entries(losses.entries[OBJECTIVE])), checking=True)[0]
            <= stored.loss
        )
    else:
        proved = OBJECTIVE in risks and holds_objective(risks[OBJECTIVE])
    return replace(audit, risks=risks, objective_proved=proved)

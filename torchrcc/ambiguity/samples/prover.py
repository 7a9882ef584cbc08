"""What is proved over a ball, and a branch and bound for what its searches have missed."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.audit import Audit, holds_objective
from torchrcc.ambiguity.samples.auditor import BallAuditor
from torchrcc.ambiguity.samples.ball import Loss
from torchrcc.ambiguity.samples.cones import ConeDual, Cones
from torchrcc.ambiguity.samples.transport import reach_of_rows
from torchrcc.enclosure.bounding import Bounder, Region, Subject
from torchrcc.enclosure.budget import LEAST_WORK, Budget, Limits
from torchrcc.enclosure.pointwise import UncoveredError
from torchrcc.enclosure.search import MOST_COUNTEREXAMPLES, Domain, minimise
from torchrcc.errors import Interrupted
from torchrcc.model.declarations import OBJECTIVE

_NO_PROOF = "Not proved: above a radius of 0, the bounds rest on searches and on rounded arithmetic."
# In standard units, or in the loss's spread. A scenario that gains less is left to the local searches.
_LEAST_GAIN = 1e-2


def marked(audit: Audit, radius: float, required: bool) -> Audit:
    """Returns the audit with what is proved.

    At radius 0 a risk is a count and a mean is a sum. Above it, only a closed form is.
    """
    if radius and required:
        risks = {name: replace(risk, notes=_with_note(risk.notes)) for name, risk in audit.risks.items()}
        return replace(
            audit, risks=risks, notes=audit.notes if audit.objective_proved else _with_note(audit.notes)
        )
    if radius:
        return audit
    risks = {name: replace(risk, proved=True, proved_upper=risk.upper) for name, risk in audit.risks.items()}
    proved = math.isfinite(audit.loss) and (OBJECTIVE not in risks or holds_objective(risks[OBJECTIVE]))
    return replace(audit, risks=risks, objective_proved=proved)


def _with_note(notes: tuple[str, ...]) -> tuple[str, ...]:
    return notes if _NO_PROOF in notes else (*notes, _NO_PROOF)


def missed_scenarios(auditor: BallAuditor, audit: Audit, seconds: float) -> np.ndarray:
    """Returns scenarios, one a row, that enclosures of the model lead to and that the audit missed."""
    table = auditor.table
    names = [name for name, linear in table.is_linear.items() if not linear]
    for name in names:
        level = audit.loss if name == OBJECTIVE else 0.0
        limits = Limits(seconds, table.engine.stopped, Budget(LEAST_WORK / len(names)))
        with suppress(Interrupted, UncoveredError), torch.no_grad():
            if math.isfinite(level) and len(
                found := _missed(auditor, Loss(table, name, audit.plan), level, limits)
            ):
                return found.cpu().numpy()
    return table.rows[:0]


def _missed(auditor: BallAuditor, loss: Loss, level: float, limits: Limits) -> Tensor:
    table, device, cones = loss.table, loss.table.engine.device, None
    if table.losses.is_mean(loss.name):
        cones, region, level = auditor.tail(loss).cones, Region.OVER_LOSS, 0.0
        unit = loss.spread or 1.0
    else:
        search = auditor.search(loss.balanced())
        cones = Cones(-reach_of_rows(search, level, auditor.budget, table.losses.share(loss.name)), 1.0)
        region, unit = Region.FAILING, 1.0
    if cones is None:
        return torch.zeros(0)
    dual, target = ConeDual(cones, table), -_LEAST_GAIN * unit

    def counterexamples(scenarios: Tensor) -> Tensor:
        values = dual.at(scenarios.to(device)).cpu()
        losses = torch.from_numpy(loss.in_scenarios(scenarios.numpy()).max(1))
        values = values - losses if region is Region.OVER_LOSS else values.where(losses > level, math.inf)
        order = values.argsort()[:MOST_COUNTEREXAMPLES]
        return scenarios[order[values[order] < target]]

    layout = table.layout
    subject = Subject(
        layout.names, table.support.constraints, table.losses.graphs[loss.name], loss.plan, level
    )
    bounder = Bounder(subject, dual, region, device, limits.budget, unit)
    domain = Domain.box(layout.lower, layout.upper, layout.integer)
    return minimise(
        bounder, domain, target, counterexamples, lambda: limits.reached(1.0), device
    ).counterexamples

"""What is proved over a ball, and a branch and bound for what its searches have missed."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.auditor import Audit
from torchrcc.ambiguity.moments.proof.attempts import LEAST_WORK, MOST_REPAIRS, Prover, holds_objective
from torchrcc.ambiguity.moments.proof.exact import ExactMoments
from torchrcc.ambiguity.samples.auditor import HIGHEST, BallAuditor
from torchrcc.ambiguity.samples.ball import Loss
from torchrcc.ambiguity.samples.cones import ConeDual, Cones
from torchrcc.ambiguity.samples.transport import reach_of_rows
from torchrcc.diffusion.engine import Interrupted
from torchrcc.enclosure.bounding import Bounder, Region, Subject
from torchrcc.enclosure.budget import Budget, Limits
from torchrcc.enclosure.pointwise import UncoveredError
from torchrcc.enclosure.search import MOST_COUNTEREXAMPLES, minimise
from torchrcc.model.declarations import OBJECTIVE

_NO_PROOF = "Not proved: above a radius of 0, the bounds rest on searches and on rounded arithmetic."
# In standard units, or in the loss's spread. A scenario that gains less is left to the local searches.
_LEAST_GAIN = 1e-2


class BallProver(Prover):
    """At radius 0 a risk is a count, and a mean is a sum. Nothing else is proved."""

    auditor: BallAuditor

    def prove(self, audit: Audit, level: float | None = None) -> tuple[Audit, bool]:
        learnt = self.refute(audit)
        return self.marked(audit), learnt

    def marked(self, audit: Audit) -> Audit:
        if not self.wanted:
            return audit
        counted, risks = not self.auditor.radius, audit.risks
        if counted:
            risks = {
                name: replace(risk, proved=True, proved_upper=risk.upper) for name, risk in risks.items()
            }
        elif self.required:
            risks = {name: replace(risk, notes=(*risk.notes, _NO_PROOF)) for name, risk in risks.items()}
            audit = replace(audit, notes=(*audit.notes, _NO_PROOF))
        proved = math.isfinite(audit.loss) and (counted or not self.auditor.problem.uncertain_objective)
        proved = proved and (OBJECTIVE not in risks or holds_objective(risks[OBJECTIVE]))
        return replace(audit, risks=risks, objective_proved=proved)

    def refute(self, audit: Audit) -> bool:
        """Whether enclosures of the model lead to a scenario that the audit missed. The auditor keeps it."""
        auditor = self.auditor
        names = [name for name, linear in auditor.table.is_linear.items() if not linear]
        if not self.wanted or not auditor.radius or self.repairs >= MOST_REPAIRS:
            return False
        for name in names:
            level = audit.loss if name == OBJECTIVE else 0.0
            with suppress(Interrupted, UncoveredError), torch.no_grad():
                found = self._missed(Loss(auditor.table, name, audit.plan), level, LEAST_WORK / len(names))
                if len(found):
                    auditor.counterexamples = np.vstack([auditor.counterexamples, found.cpu().numpy()])
                    self.repairs += 1
                    return True
        return False

    def _missed(self, loss: Loss, level: float, work: float) -> Tensor:
        auditor, engine, moments = self.auditor, loss.table.engine, self.auditor.problem.moments
        cones: Cones | None = None
        if level >= HIGHEST:  # it guarantees nothing
            return torch.zeros(0)
        if auditor.is_mean(loss.name):
            cones, region, level = auditor.tail(loss).cones, Region.OVER_LOSS, 0.0
            unit = loss.spread or 1.0
        else:
            search = auditor.search(loss.balanced())
            cones = Cones(-reach_of_rows(search, level, auditor.budget, auditor.delta(loss.name)), 1.0)
            region, unit = Region.FAILING, 1.0
        if cones is None:
            return torch.zeros(0)
        dual, target, budget = ConeDual(cones, loss.table), -_LEAST_GAIN * unit, Budget(work)

        def counterexamples(scenarios: Tensor) -> Tensor:
            values = dual.at(scenarios.to(engine.device)).cpu()
            losses = torch.from_numpy(loss.in_scenarios(scenarios.numpy()).max(1))
            values = values - losses if region is Region.OVER_LOSS else values.where(losses > level, math.inf)
            order = values.argsort()[:MOST_COUNTEREXAMPLES]
            return scenarios[order[values[order] < target]]

        subject = Subject(
            moments.layout.names, moments.support, auditor.problem.losses[loss.name], loss.plan, level
        )
        bounder = Bounder(subject, dual, region, engine.device, budget, unit)
        limits, domain = (
            Limits(self.seconds_left, engine.stopped, budget),
            ExactMoments(moments).domain(Fraction(0)),
        )
        finding = minimise(
            bounder, domain, target, counterexamples, lambda: limits.reached(1.0), engine.device
        )
        return finding.counterexamples

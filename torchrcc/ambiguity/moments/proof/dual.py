"""A certificate's dual function, on enclosures."""

from __future__ import annotations

import torch

from torchrcc.ambiguity.moments.proof.claim import Claim
from torchrcc.enclosure.bounding import Bounder, Region, Subject
from torchrcc.enclosure.budget import Budget
from torchrcc.enclosure.cases import Cases
from torchrcc.enclosure.enclosure import Enclosure
from torchrcc.enclosure.program import Program


class DualFunction:
    """q(w) = constant + coefficients · features(w)."""

    def __init__(self, claim: Claim, device: torch.device) -> None:
        system, size = claim.moments, claim.moments.layout.size
        coefficients = torch.tensor(claim.certificate.coefficients, dtype=torch.float64)
        counts = [len(system.means), system.pairs.shape[1]]
        linear, quadratic, custom = coefficients.split([*counts, len(coefficients) - sum(counts)])
        self.constant = claim.certificate.constant
        self.centre = Enclosure.constant(system.centre.to(device))
        self.linear = Enclosure.constant(linear.new_zeros(size).index_put((system.means,), linear).to(device))
        self.quadratic = linear.new_zeros(size, size).index_put(tuple(system.pairs), quadratic).to(device)
        self.used = custom.nonzero()[:, 0].to(device)
        self.weights = Enclosure.constant(custom.to(device)[self.used])
        self.custom = Program(system.custom, (), device) if len(self.used) else None

    def __call__(self, scenario: Enclosure, cases: Cases) -> Enclosure:
        offset = scenario - self.centre
        value = (offset * (offset.transformed(self.quadratic) + self.linear)).total() + self.constant
        if self.custom is None:
            return value
        return value + (self.custom(scenario, cases).take(self.used) * self.weights).total()


def bounder_for(
    claim: Claim, region: Region, device: torch.device, budget: Budget | None = None, unit: float = 1.0
) -> Bounder:
    system = claim.moments
    subject = Subject(system.layout.names, system.support, claim.loss, claim.plan, claim.certificate.level)
    return Bounder(subject, DualFunction(claim, device), region, device, budget, unit)

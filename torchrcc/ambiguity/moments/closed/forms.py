"""A moment set's closed forms, as the planner sees them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.linear.closed_forms import ClosedForms, Derivatives, PricedPlane
from torchrcc.ambiguity.linear.planes import Count, LinearLosses, Planes
from torchrcc.ambiguity.linear.regions import Region, Signs
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.messages import SIDES
from torchrcc.ambiguity.moments.closed.auditor import ClosedAuditor, mass_for_each
from torchrcc.ambiguity.moments.closed.worst_cases import WorstCases
from torchrcc.ambiguity.moments.derivatives import of_stated_moments
from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.results.result import Certificate

# The search takes minutes for a covariance of 50 parameters, which has this many moments, and its memory is
# cubic in the parameters.
_MOST_SEARCHED_MOMENTS, _MOST_SEARCHED_PARAMETERS = 1400, 150
_MOST_LISTED = (
    300_000  # numbers in all of a result's atoms, which take 6 MB in a file. Beyond, rules are kept.
)


class MomentForms(ClosedForms):
    def __init__(self, system: MomentSystem, losses: Losses) -> None:
        self.system, self.losses, size = system, losses, system.layout.size
        self.reach = np.maximum(-system.layout.lower.numpy(), system.layout.upper.numpy())
        self.is_last_resort = len(system.names) > _MOST_SEARCHED_MOMENTS or size > _MOST_SEARCHED_PARAMETERS
        self.linear = LinearLosses(losses, self.reach)
        is_large = len(losses.entries) * size**2 > _MOST_LISTED
        self.cases = WorstCases(system, keeps_rules=is_large)
        self.auditor = ClosedAuditor(self.linear, self.cases, insists=not is_large)

    def mass(self, name: str, count: Count | None = None) -> float:
        """Returns the probability for which `region` is made."""
        share = self.losses.share(name)
        return share if count is None else mass_for_each(share, count, self.losses.is_mean(name))

    def region(self, name: str, count: Count | None = None) -> Region | None:
        return self.cases.region(self.mass(name, count)) if name in self.linear.counts else None

    def is_certified(self, name: str, certificate: Certificate | None) -> bool:
        """Returns whether a claim on a loss is a closed form's. Its certificate then has no coefficients."""
        return name in self.linear.counts and certificate is not None and not certificate.coefficients

    def is_necessary(self, name: str, count: Count, signs: Signs) -> bool:
        return self.cases.is_necessary(self.mass(name), signs)

    def necessary_scenario(self, name: str, slope: np.ndarray, insist: bool) -> np.ndarray | None:
        return self.cases.necessary_scenario(slope, self.mass(name), insist)

    def audit(self, plan: Tensor) -> Audit:
        return self.auditor.audit(plan).audit

    def excess(self, plan: Tensor, divided: bool) -> np.ndarray:
        planes = self.linear.at(plan)
        masses = {
            name: self.mass(name, count if divided else None) for name, count in self.linear.counts.items()
        }
        of_planes = np.array([masses[self.losses.owners[entry]] for entry in planes.entries])
        excess = np.full(self.losses.count, -np.inf)
        for mass in set(masses.values()):
            own = planes.take(of_planes == mass)
            np.maximum.at(excess, own.entries, self._peaks(own, mass))
        return excess

    def _peaks(self, planes: Planes, mass: float) -> np.ndarray:
        raised = planes.offsets + planes.errors
        return raised + self.cases.region(mass).peaks(planes.slopes, -raised)

    def derivatives(self, planes: Sequence[PricedPlane]) -> Derivatives:
        in_deltas = {name: np.zeros(SIDES) for name in self.losses.deltas}
        in_means, in_variances, direct = np.zeros((3, SIDES, self.system.layout.size))
        for name, slope, multipliers in planes:
            mass = self.mass(name, self.linear.counts[name])
            in_mass, in_mean, in_variance = self.cases.shifts(slope, mass)
            if mass and name in in_deltas:
                in_deltas[name] += multipliers * in_mass * mass / self.losses.share(name)
            in_means += np.outer(multipliers, in_mean)
            in_variances += np.outer(multipliers, in_variance)
            direct += np.outer(multipliers, slope)
        return of_stated_moments(self.system, in_means, in_variances, direct) | {"delta": in_deltas}

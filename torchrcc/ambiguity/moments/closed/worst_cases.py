"""A moment set's regions, how likely a plane is to fail, and the members of the set that show it.

If a plane fails with a probability above p, it fails at the mean of the failing part, which lies in the
region for p. So a region is always safe, even where it leaves out some of what is known. It is exact only
where a member of the set puts that probability on its worst scenario, and that member is built and checked.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchrcc.ambiguity.linear.planes import Planes
from torchrcc.ambiguity.linear.regions import Box, Region, Signs
from torchrcc.ambiguity.linear.supports import margins_of, region_of_support
from torchrcc.ambiguity.moments.closed.covariance import Covariance, Ellipsoid
from torchrcc.ambiguity.moments.closed.marginals import Marginals, mass_for, multiple_for
from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.results.reflected import Reflected

# A scenario binds every safe plan only if it can have more than δ. So it is made for this much more,
# relatively or, at δ = 0, for a mass that any point of a range can have.
_JUST_ABOVE, _LEAST_MASS = 1e-7, 1e-24
_MET = 1e-9  # relative: a moment that is missed by less is met
# If a normal distribution has less than this much mass outside a box, some distribution inside it has the
# same mean and covariance. For otherwise some quadratic q would be at least 0 in the box, with E q < 0. Then
# ‖q‖₁ / 2 < E max(−q, 0) ≤ ‖q‖₂ √mass, and under a normal distribution ‖q‖₂ ≤ 9 ‖q‖₁. So mass > 1 / 18².
_NORMAL_MASS_OUTSIDE = 1 / 324


class Member(NamedTuple):
    """A distribution of the set."""

    atoms: Mapping[str, Tensor]
    weights: np.ndarray
    table: np.ndarray  # the atoms as flat rows


class PlaneRisk(NamedTuple):
    """How likely one plane is to fail."""

    upper: float
    scenario: np.ndarray | None = None  # in which it does, clearly
    mass: float = 0.0  # that the closed form allows there


class WorstCases:
    def __init__(self, system: MomentSystem, keeps_rules: bool) -> None:
        """If it `keeps_rules`, a member under a covariance holds only the rule for its atoms."""
        self.system, self._keeps_rules, stated = system, keeps_rules, system.moments
        self.marginals = Marginals(stated)
        self.covariance = (
            None if stated.covariances is None else Covariance(self.marginals, stated.covariances)
        )
        self.has_moments = bool(len(system.names))
        self._is_constrained = system.support.outputs[0].shape != (0,)
        self._has_custom = system.custom.outputs[0].shape != (0,)
        self._regions: dict[float, Region] = {}
        # Hundreds of losses may ask these of one mass.
        self._carried, self._has_room = cache(self._carried_ends), cache(self._leaves_room)

    # Regions.

    @cached_property
    def ranges(self) -> Box:
        """The ranges, less what the moments rule out for certain."""
        return self._box(0.0)

    @cached_property
    def _support(self) -> tuple[Region, bool]:
        """A region that holds every scenario, and whether the support has each of its corners."""
        if not self._is_constrained or self.system.tails:
            return self.ranges, not self._is_constrained
        return region_of_support(self.system.layout, self.system.support) or (self.ranges, False)

    @property
    def support(self) -> Region:
        return self._support[0]

    def region(self, mass: float) -> Region:
        if not mass or not self.has_moments:
            return self.support
        if mass not in self._regions:
            curved = self.covariance is not None and mass < 1
            self._regions[mass] = (
                Ellipsoid(self.covariance, mass) if curved and self.covariance else self._box(mass)
            )
        return self._regions[mass]

    def _box(self, mass: float) -> Box:
        """A parameter with no slope stays at its mean or, if it cannot be there so often, goes to an end."""
        marginals, often = self.marginals, mass if mass < 1 else 0.0
        bottom, top = marginals.ends(multiple_for(mass))
        centre = marginals.centre
        for end in (top, bottom):
            if (stays := marginals.carries(centre, often)).all():
                break
            centre = np.where(stays | np.isinf(end), centre, end)
        return Box(bottom, top, centre)

    def shifts(self, slope: np.ndarray, mass: float) -> tuple[float, np.ndarray, np.ndarray]:
        """Returns the derivatives of a slope's peak: in the mass, each mean and each variance."""
        region = self.region(mass)
        if isinstance(region, Ellipsoid):
            return region.shifts(slope)
        return self.marginals.shifts(slope, mass * self.has_moments)

    # Which scenarios bind every safe plan.

    def is_necessary(self, mass: float, signs: Signs) -> bool:
        """Returns whether every safe plan holds in all of a region, for slopes with these signs."""
        if not self.has_moments:
            return self._support[1]
        if self._is_constrained or self._has_custom:
            return False
        if self.covariance is not None:
            return self._has_room(self.covariance, mass)
        bottom, top, centre = self._carried(mass)
        return bool(((bottom | ~signs.falling) & (top | ~signs.rising) & centre).all())

    def _carried_ends(self, mass: float) -> list[np.ndarray]:
        """Returns whether each parameter can have more than `mass` at the box's bottom, top and centre."""
        above = _just_above(mass)
        box = self._box(above)
        return [
            self.marginals.carries(end, above if above < 1 else 0.0)
            for end in (box.bottom, box.top, box.centre)
        ]

    def _leaves_room(self, covariance: Covariance, mass: float) -> bool:
        """Returns whether the ranges have room for the rest of the mass, wherever this much of it lies."""
        marginals, region = self.marginals, self.region(mass)
        shape, varies = covariance.shape(0 * marginals.centre), marginals.deviations > 0
        if shape is None or marginals.integer.any() or not covariance.is_tight:
            return False
        rank = shape.root.shape[1]
        if not mass and rank < varies.sum():
            return False  # the scenarios lie in a subspace of the box
        if isinstance(region, Ellipsoid) and region.is_cut and not covariance.is_exact:
            return False  # a cut may leave points between the members' ellipsoids that none of them has
        # Atoms with the covariance fit within so many deviations: a simplex's corners lie √rank out.
        normal = -scipy.special.ndtri(_NORMAL_MASS_OUTSIDE / (2 * len(varies)))
        depth = min((rank if covariance.is_known else len(varies)) ** 0.5, normal)
        if mass < 1:  # the rest of the mass is wider than the whole, and its mean lies the other way
            depth = depth / (1 - mass) ** 0.5 + (mass / (1 - mass)) ** 0.5
        room = np.minimum(marginals.means[0] - marginals.lower, marginals.upper - marginals.means[1])
        return bool((room > depth * (1 + _JUST_ABOVE) * marginals.deviations)[varies].all())

    def necessary_scenario(self, slope: np.ndarray, mass: float, insist: bool) -> np.ndarray | None:
        """Returns the scenario at a slope's peak, or None unless a member gives it more than `mass`."""
        above = _just_above(mass)
        scenario = self.region(above if mass else 0.0).worst(slope)
        return scenario if self.reaching(scenario, above, slope, insist) else None

    # Risks.

    def failures(self, planes: Planes, hairs: np.ndarray) -> list[PlaneRisk]:
        """Returns how likely each plane is to be above 0. Its scenario has it above its hair."""
        if not self.has_moments:
            return [PlaneRisk(1.0, scenario, 1.0) for scenario in self.support.worst(planes.slopes.toarray())]
        raised = planes._replace(offsets=planes.offsets + planes.errors)
        uppers = mass_for(self.marginals.crossings(raised)[0]).tolist()
        if self.covariance is not None:
            rooms, heights = -raised.offsets, hairs - planes.offsets
            return [
                _under_covariance(self.covariance, planes.slope(index), rooms[index], heights[index], upper)
                for index, upper in enumerate(uppers)
            ]
        masses = mass_for(
            self.marginals.crossings(planes._replace(offsets=planes.offsets - hairs))[1]
        ).tolist()
        return [
            PlaneRisk(upper, self._box(mass).worst(planes.slope(index)), mass)
            for index, (upper, mass) in enumerate(zip(uppers, masses, strict=True))
        ]

    # Members.

    @cached_property
    def member(self) -> Member | None:
        """Some member of the set, if the closed forms find one."""
        flat = 0 * self.marginals.centre
        if not self.has_moments:
            return self.carrying(self.support.worst(flat), 1.0, flat, True)
        return self.carrying(self.marginals.centre, 0.0, flat, True)

    def reaching(self, scenario: np.ndarray, share: float, slope: np.ndarray, insist: bool) -> Member | None:
        """Returns a member whose worst `share` has the scenario as its mean, or None.

        At a share of 1 that is the member's own mean, and no atom need lie there.
        """
        if not self.has_moments:
            return self.carrying(scenario, 1.0, slope, insist)
        return self.carrying(scenario, (share or _LEAST_MASS) if share < 1 else 0.0, slope, insist)

    def carrying(self, scenario: np.ndarray, mass: float, slope: np.ndarray, insist: bool) -> Member | None:
        """Returns a member whose first atom is the scenario, with this mass; or with no mass, of that mean.

        Where a moment has a range, it takes the end that is worst for the `slope`.
        """
        built: tuple[np.ndarray | Reflected, np.ndarray] | None
        if self.covariance is None:
            built = self.marginals.member(scenario, mass)
        else:
            shape, mean = self.covariance.shape(slope), self.covariance.means.worst(slope)
            built = None if shape is None else shape.member(mean, scenario, mass, insist)
        if built is None:
            return None
        (atoms, weights), layout = built, self.system.layout
        table = atoms.table().numpy() if isinstance(atoms, Reflected) else atoms
        if not self._meets_the_rest(table, weights):
            return None
        if isinstance(atoms, Reflected) and self._keeps_rules:
            return Member(replace(atoms, shapes=layout.shapes), weights, table)
        return Member(dict(layout.unpack(torch.tensor(table))), weights, table)

    def _meets_the_rest(self, table: np.ndarray, weights: np.ndarray) -> bool:
        """Returns whether a distribution meets what the closed forms leave out of the set."""
        system, whole = self.system, table[:, self.marginals.integer]
        if not np.isfinite(table).all() or (whole != whole.round()).any():
            return False
        if self._is_constrained and not (margins_of(system.support, table) <= 0).all():
            return False
        if not self._has_custom:
            return True
        values = margins_of(system.custom, table)
        reached, slack = weights @ values, _MET * (weights @ np.abs(values))
        lower, upper = (end[-values.shape[1] :].numpy() for end in (system.lower, system.upper))
        return bool(((lower - slack <= reached) & (reached <= upper + slack)).all())


def _under_covariance(
    covariance: Covariance, slope: np.ndarray, room: float, height: float, upper: float
) -> PlaneRisk:
    """Returns the failure of a slope beyond its `room`, with a scenario at `height`.

    `upper` is a known bound.
    """
    split = covariance.split(slope, height=height)
    start, spread = covariance.parts(slope, 0 * slope)
    ranged = (
        covariance.ranged(slope, split, (room - start) / spread, room)
        if room > start and spread
        else 0 * slope
    )
    upper = min(upper, covariance.risk(slope, room, ranged))
    return PlaneRisk(upper) if split is None else PlaneRisk(upper, split.scenario, mass_for(split.multiple))


def _just_above(mass: float) -> float:
    return math.fsum([mass, _JUST_ABOVE * mass * (1 - mass)]) or _LEAST_MASS

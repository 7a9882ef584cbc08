"""The robust counterpart: the cone programme in which each plane is at most 0 on all of its loss's region.

Few planes bind, and each may cost a dense cone. So a plane begins as one row, for its region's centre, and is
written whole only once a solution breaks it.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchrcc.algebra.convexity import Epigraphs
from torchrcc.ambiguity.linear.regions import Region, at_scenarios
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.convex.model import Model
from torchrcc.solvers import mixed_integer
from torchrcc.solvers.affine import Affine
from torchrcc.solvers.conic import Answer, ConeProgramme, Draft
from torchrcc.solvers.programmes import Failure
from torchrcc.solvers.watch import is_overdue

_FEW_NUMBERS = 30_000  # in the slopes of a region's planes: so few are written at once, to spare solves
_BROKEN = 1e-12  # of its terms: a plane that is over by less holds, but for rounding
_AHEAD = 0.25  # of its rise to its peak: a plane that is this near to breaking is written with those that do
_CERTAIN_FIRST = 1e3  # the cost of breaking a certain constraint, where breaking a plane costs 1


class Limits(NamedTuple):
    """Changes to the counterpart for one solve."""

    margins: np.ndarray  # that each plane must keep
    held: np.ndarray  # the value of each variable that is held, and NaN for the others


class Counterpart:
    """Its first unknowns are the variables.

    Making one raises `NotConvex` if the model is not seen to be so.
    """

    def __init__(self, model: Model, regions: Mapping[str, Region], elastic: bool = False) -> None:
        """A loss with no region has no rows until it is given `cuts`.

        If it is `elastic`, its objective is how far the constraints are broken, each relative to its size.
        """
        self.model, self.draft, variables = model, Draft(), model.problem.variables
        lower, upper = variables.lower.numpy(), variables.upper.numpy()
        self.draft.unknowns(np.maximum(-lower, upper), lower, upper, variables.integer.numpy())
        self._epigraphs = Epigraphs(self.draft, model.terms)
        equalities, inequalities = (
            self._epigraphs.linear(model.equalities),
            self._epigraphs.above(model.inequalities),
        )
        if elastic:
            regions = {name: region for name, region in regions.items() if name != OBJECTIVE}
            equalities = (
                equalities
                - self._slacks(equalities, _CERTAIN_FIRST)
                + self._slacks(equalities, _CERTAIN_FIRST)
            )
            inequalities = inequalities - self._slacks(inequalities, _CERTAIN_FIRST)
            offsets = self._epigraphs.above(model.offsets)
            self.offsets = offsets - self._slacks(offsets, 1.0)
        else:
            self.offsets = self._with_objective(regions.get(OBJECTIVE))
        # Where the certain rows stand among the programme's, and then where each plane's do.
        self.equalities, self.inequalities = self.draft.equate(equalities), self.draft.require(inequalities)
        self.rows, self.planes = np.zeros((2, 0), dtype=int)

        self._regions: dict[Region, np.ndarray] = defaultdict(lambda: np.zeros(0, dtype=int))
        for name, region in regions.items():
            self._regions[region] = np.r_[self._regions[region], model.planes[name]]
        self._is_whole = np.zeros(len(model.entries), dtype=bool)
        self._known_cuts: set[tuple[int, bytes]] = set()
        numbers = model.variables_read().count_nonzero(1)
        for region, planes in self._regions.items():
            self._begin(region, planes, is_constant=numbers[planes] == 0)

    def copy(self) -> Counterpart:
        """Returns a counterpart that can be solved again, without adding rows to this one."""
        other = copy.copy(self)
        other.draft, other._is_whole, other._known_cuts = (
            self.draft.copy(),
            self._is_whole.copy(),
            set(self._known_cuts),
        )
        return other

    def _slacks(self, rows: Affine, cost: float) -> Affine:
        sizes = self.draft.extent(rows)
        sizes = np.where(sizes > 0, sizes, 1.0)
        slacks = self.draft.unknowns(sizes, lower=0.0)
        self.draft.cost = self.draft.cost + slacks.mapped(cost / sizes[None])
        return slacks

    def _with_objective(self, region: Region | None) -> Affine:
        """Sets the cost. Returns the planes' offsets, those of an uncertain objective less its level."""
        model, draft, epigraphs = self.model, self.draft, self._epigraphs
        if len(model.objective):
            rest = epigraphs.above(epigraphs.minimise_squares(model.objective))
            draft.cost = draft.cost + rest
            return epigraphs.above(model.offsets)
        own, offsets = model.planes[OBJECTIVE], model.offsets
        if len(own) == 1:  # the objective's planes come first
            offsets = Affine.stacked([epigraphs.minimise_squares(offsets[:1]), offsets[1:]])
        offsets = epigraphs.above(offsets)
        slopes = draft.extent(model.slopes_of(own)).reshape(len(own), -1).max(0)
        scenario = (
            np.ones(len(slopes)) if region is None else np.abs(region.centre) + np.abs(region.worst(slopes))
        )
        level = draft.unknowns(np.array([draft.extent(offsets[own]).max() + slopes @ scenario]))
        draft.cost = draft.cost + level
        return offsets - level[np.zeros(len(own), dtype=int)].summed(own, len(offsets))

    def _begin(self, region: Region, planes: np.ndarray, is_constant: np.ndarray) -> None:
        if region.joins_planes:
            self._write(region, planes)
            return
        # A slope that does not depend on the plan has its peak in one scenario.
        fixed, varying = planes[is_constant], planes[~is_constant]
        slopes = self.model.slopes_of(fixed).constant.reshape(len(fixed), len(region.centre))
        self._require(fixed, self.offsets[fixed] + region.peaks(csr_array(slopes)))
        self._is_whole[fixed] = True
        is_cheap = region.are_cheap(self.model.signs.take(varying))
        self._write(region, varying[is_cheap])
        varying = varying[~is_cheap]
        numbers = self.model.slopes_of(varying).matrix.nnz + len(varying) * len(region.centre)
        if region.is_written and numbers <= _FEW_NUMBERS:
            self._write(region, varying)
        else:
            self.cuts(varying, np.tile(region.centre, (len(varying), 1)))

    def _require(self, planes: np.ndarray, rows: Affine) -> None:
        self.rows, self.planes = np.r_[self.rows, self.draft.require(rows)], np.r_[self.planes, planes]

    def _write(self, region: Region, planes: np.ndarray) -> None:
        if len(planes):
            slopes, signs = self.model.slopes_of(planes), self.model.signs.take(planes)
            self._require(planes, region.written(self.draft, self.offsets[planes], slopes, signs))
            self._is_whole[planes] = True

    def cuts(self, planes: np.ndarray, scenarios: np.ndarray) -> bool:
        """Requires each plane to hold in its own row of `scenarios`. Returns whether any of that is new."""
        keys = [
            (plane, scenario.tobytes()) for plane, scenario in zip(planes.tolist(), scenarios, strict=True)
        ]
        new = np.array([key not in self._known_cuts for key in keys], dtype=bool)
        self._known_cuts.update(keys)
        if new.any():
            slopes = self.model.slopes_of(planes[new])
            self._require(planes[new], self.offsets[planes[new]] + at_scenarios(slopes, scenarios[new]))
        return bool(new.any())

    def programme(self, limits: Limits | None = None) -> ConeProgramme:
        """Returns the programme as far as it is written."""
        programme = self.draft.programme()
        if limits is None:
            return programme
        raised = np.bincount(self.rows, limits.margins[self.planes], len(programme.inequalities))
        values = np.r_[limits.held, np.full(len(programme.lower) - len(limits.held), np.nan)]
        return programme._replace(inequalities=programme.inequalities + raised).holding(
            ~np.isnan(values), values
        )

    def solve(self, gap: float, limits: Limits | None = None) -> Answer | Failure:
        """Returns the optimum. The rows that a relaxation breaks are added before any integers are sought."""
        margins = np.zeros(len(self._is_whole)) if limits is None else limits.margins
        waiting = any(not self._is_whole[planes].all() for planes in self._regions.values())
        relaxing = waiting and bool(self.programme(limits).integer.any())
        while True:
            programme = self.programme(limits)
            found = mixed_integer.minimise(programme.relaxed() if relaxing else programme, gap)
            if isinstance(found, Failure):
                return found
            if not self._extended(found.values, margins):
                if not relaxing:
                    return found
                relaxing = False
            elif is_overdue():
                return Failure.LIMIT

    def _extended(self, values: np.ndarray, margins: np.ndarray) -> bool:
        """Adds rows for the planes that a solution breaks, and returns whether there were any."""
        slopes, extended = self.model.slopes_at(values), False
        rooms = _BROKEN * self.offsets.terms_at(values) - self.offsets.at(values) - margins
        for region, planes in self._regions.items():
            planes = planes[~self._is_whole[planes]]
            peaks = region.peaks(csr_array(slopes[planes]), rooms[planes])
            if not (is_broken := peaks > rooms[planes]).any():
                continue
            if region.is_written:
                rises = peaks - slopes[planes] @ region.centre
                self._write(region, planes[is_broken | (peaks + _AHEAD * rises > rooms[planes])])
                extended = True
            else:
                extended |= self.cuts(planes[is_broken], region.worst(slopes[planes[is_broken]]))
        return extended

    def heights(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each plane's value at a solution: at its region's centre, and a bound on its peak."""
        slopes, offsets = self.model.slopes_at(values), self.offsets.at(values)
        central, highest = offsets.copy(), offsets.copy()
        for region, planes in self._regions.items():
            central[planes] += slopes[planes] @ region.centre
            highest[planes] += region.peaks(csr_array(slopes[planes]), -offsets[planes])
        return central, highest

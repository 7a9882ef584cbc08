"""Solve a cone programme with integers, by outer approximation.

HiGHS chooses the integers under tangent planes of the cones and the squares, which gives a bound. With those
integers held, the programme itself gives a feasible point. Both points give new planes, until the two meet.
A linear programme needs no planes, and so ends after one turn.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torchrcc.solvers import continuous, highs
from torchrcc.solvers.affine import Affine
from torchrcc.solvers.conic import Answer, ConeProgramme, Draft
from torchrcc.solvers.programmes import Failure, Settings
from torchrcc.solvers.watch import is_overdue, watching

# The work is counted, so that a run repeats. Past either limit the best point stands, with an open gap.
_MOST_NODES = 100_000  # of one turn: about a minute, for a few hundred unknowns
_MOST_TURNS = 100  # 40 binaries in one cone take about 20
_SETTINGS = Settings(smallest_entry=1e-12, integer_tolerance=1e-8, gap=1e-9, most_nodes=_MOST_NODES)
_GAIN = 2.0**14  # the largest cost that HiGHS sees. Its tolerances are absolute, and it copes with up to 1e6.
_CUTTING = 1e-7  # of its terms: a plane that a point breaks by less teaches HiGHS nothing


def minimise(programme: ConeProgramme, gap: float) -> Answer | Failure:
    """Returns a point within the relative `gap` of the optimum or, if a limit came first, the best so far."""
    if not (programme.integer & (programme.lower < programme.upper)).any():
        return continuous.minimise(programme)
    outer, count = _Outer(programme), len(programme.lower)
    if not programme.is_linear:
        relaxed = continuous.minimise(programme)
        if isinstance(relaxed, Failure):
            return relaxed
        outer.touch(relaxed.values)
    best: Answer | None = None
    bound = -math.inf
    for _ in range(_MOST_TURNS):
        found = _branched(outer.draft.programme(), gap / 2)
        if isinstance(found, Failure):
            return found if best is None else best._replace(bound=min(bound, best.value))
        point, bound = found[0], max(bound, found[1])
        with watching(lambda: False):  # without this solve, the search would have been in vain
            held = continuous.minimise(programme.holding(programme.integer, point[:count].round()))
        if isinstance(held, Answer):
            outer.touch(held.values)
            best = held if best is None or held.value < best.value else best
        is_closed = best is not None and best.value - bound <= gap * abs(best.value)
        if is_closed or is_overdue() or not outer.cut_off(point):
            break
    return Failure.LIMIT if best is None else best._replace(bound=min(bound, best.value))


def _branched(programme: ConeProgramme, gap: float) -> tuple[np.ndarray, float] | Failure:
    """Returns the best point of a linear programme with integers, and a bound on its optimum.

    As with no integers, it is solved again in other units if the objective turns out to be far below its own.
    """
    settings, best, unit = replace(_SETTINGS, relative_gap=gap), None, math.inf
    for _ in range(continuous.MOST_SCALINGS):
        scaled = continuous.Scaled.of(programme)
        if isinstance(scaled, Failure):
            return scaled
        if scaled.unit >= unit:  # the costs of the integers set it, and those keep their units
            break
        own, unit = scaled.programme._replace(cost=scaled.programme.cost * _GAIN), scaled.unit
        found = highs.branch_and_bound(
            *continuous.for_highs(own), settings, own.integer, own.cost.constant[0]
        )
        if isinstance(found, Failure):
            return best or found
        # HiGHS takes a reduced cost within its tolerance for 0, in each column.
        bound = found[1] - settings.dual_tolerance * len(own.lower)
        best = scaled.values(found[0]), unit / _GAIN * bound
        if scaled.suits(programme, best[0]) or is_overdue():
            break
        programme = programme._replace(sizes=continuous.fitted_sizes(programme, best[0]))
    assert best is not None
    return best


class _Outer:
    """A linear relaxation, whose first unknowns are the programme's own.

    Every curved term is a square over a divisor, x² / t ≤ z, whose tangent at x = r t is 2 r x − r² t ≤ z.
    A square of the objective has t = 1. A cone ‖x‖ ≤ t has a term for each entry, and Σ z ≤ t. Planes for
    each entry apart need far fewer turns than planes for the whole cone.
    """

    def __init__(self, programme: ConeProgramme) -> None:
        self.programme, self.draft = programme, Draft()
        draft = self.draft
        unknowns = draft.unknowns(programme.sizes, programme.lower, programme.upper, programme.integer)
        draft.cost = programme.cost
        draft.equate(programme.equalities)
        draft.require(programme.inequalities)
        self._is_entry = np.ones(len(programme.cones), dtype=bool)
        self._is_entry[programme.heads] = False
        self._cone = programme.cone_of_row[self._is_entry]
        self._squared = np.flatnonzero(programme.curvature)
        # The cones' rows may be dense. As unknowns of their own, they leave each plane with three numbers.
        rows = draft.unknowns(draft.extent(programme.cones))
        draft.equate(rows - programme.cones)
        heads, ones = rows[programme.heads], Affine.constants(np.ones(len(self._squared)))
        self._bases = Affine.stacked([rows[self._is_entry], unknowns[self._squared]])
        self._divisors = Affine.stacked([heads[self._cone], ones])
        in_cones = draft.unknowns(draft.extent(heads)[self._cone], lower=0.0)
        in_cost = draft.unknowns(programme.sizes[self._squared] ** 2, lower=0.0)
        self._terms = Affine.stacked([in_cones, in_cost])
        draft.require(in_cones.summed(self._cone, len(heads)) - heads)
        draft.cost = draft.cost + in_cost.mapped(programme.curvature[self._squared][None])

    def _planes_at(self, values: np.ndarray) -> Affine:
        entries = self.programme.cones.at(values)[self._is_entry]
        lengths = np.bincount(self._cone, entries**2)[self._cone] ** 0.5
        ratios = np.r_[entries / np.where(lengths > 0, lengths, 1.0), values[self._squared]]
        return self._bases * (2 * ratios) - self._divisors * ratios**2 - self._terms

    def touch(self, values: np.ndarray) -> None:
        """Adds the tangent planes at a point of the programme."""
        self.draft.require(self._planes_at(values))

    def cut_off(self, point: np.ndarray) -> bool:
        """Adds the planes that a point of the relaxation breaks. Returns whether there were any."""
        planes = self._planes_at(point)
        broken = planes.at(point) > _CUTTING * planes.terms_at(point)
        self.draft.require(planes[broken])
        return bool(broken.any())

"""Better integers near a plan, by outer approximation.

HiGHS chooses the integers on tangent planes of the model, and the refinement then holds them fixed. A linear
model needs one such step, and a convex one ends at its optimum. Elsewhere a plane is lowered until it passes
under every point seen, and the search is local.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from torchrcc.planning.master import Candidate, Master
from torchrcc.solvers import highs
from torchrcc.solvers.programmes import Failure, Settings

Assignment = tuple[int, ...]

_PATIENCE, _CONVEX_PATIENCE = 3, 15  # trials in a row with no gain, if planes had to be lowered and if not
_PENALTY = 1e3  # on breaking the plane of a nonlinear row, with all slopes scaled to 1
_NEAR = 0.05  # in the unit box: a row farther from binding gives a plane only at the centre
_GAIN = 1e-7  # in the same units, the least that is worth a trial
# Beyond the limit on nodes, the best assignment so far is proposed.
_SETTINGS = Settings(smallest_entry=1e-12, integer_tolerance=1e-8, gap=1e-8, most_nodes=20_000)


class _Sample(NamedTuple):
    point: np.ndarray
    values: np.ndarray
    slopes: scipy.sparse.csr_array


class Assignments:
    """One search of a master problem."""

    def __init__(self, master: Master) -> None:
        self.master, self.space, self.linear = master, master.space, master.is_linear
        self._rows, self.pieces = master.linearised()
        self.samples: list[_Sample] = []
        self.convex = True  # as far as the samples show
        self._excluded: list[Assignment] = []

    def best(
        self,
        start: Candidate,
        thorough: bool = True,
        cutoff: float = math.inf,
        tried: Collection[Assignment] = (),
    ) -> Candidate | None:
        """The best plan found whose integers were not `tried`. Only gains on `cutoff` are sought."""
        master, space = self.master, self.space
        best = None if space.assignment(start.point) in tried else start
        seen, centre = {space.assignment(start.point), *tried}, self._sampled(start.point)
        probe = self._sampled(space.neighbour(start.point, 0.3))
        if centre is None:
            return best
        self._measure(centre, probe)
        # The first trial rounds the optimum over fractions, which is often close in a wide range.
        around = None if self.linear else self._sampled(master.fractional(start.point).point)
        radius, stalls = math.inf if self.linear else 1.0, 0
        while stalls < (_CONVEX_PATIENCE if self.convex and thorough else _PATIENCE):
            level = min(cutoff, best.value if best and best.feasible else math.inf)
            point, rounding, around = self._proposal(around or centre, radius, level), around, None
            if point is None and not rounding:
                break
            if point is None or (assignment := space.assignment(point)) in seen:
                self._excluded += [] if point is None else [assignment]
                stalls += point is not None and assignment not in tried
                continue
            seen.add(assignment)
            trial = master.refine(point, thorough=False)
            sample, stalls = self._sampled(trial.point), stalls + 1
            if best is None or trial.rank < best.rank:
                best, centre, stalls, radius = trial, sample or centre, 0, radius * (1 if rounding else 2)
            elif not self.linear:
                radius = max(radius // 2, 1.0)
            if self.linear and trial.feasible:
                break
        return best

    def _sampled(self, point: np.ndarray) -> _Sample | None:
        values, slopes = self._rows(point)
        sample = _Sample(point, values, scipy.sparse.csr_array(slopes))
        if not (np.isfinite(values).all() and np.isfinite(sample.slopes.data).all()):
            return None
        self.samples.append(sample)
        return sample

    def _measure(self, centre: _Sample, probe: _Sample | None) -> None:
        """Each row's kind and scale."""
        probe, index = probe or centre, np.arange(len(centre.values))
        lengths = np.maximum(*(np.sqrt(each.slopes.power(2).sum(1)) for each in (centre, probe)))
        self.is_piece = index < self.pieces
        self.is_equality = ~self.is_piece & (index < self.pieces + self.space.equalities)
        self.scales = np.where(self.is_piece, lengths[: self.pieces].max(), lengths)
        self.scales[self.scales == 0] = 1.0
        self.shift = centre.values[: self.pieces].max()

    def _planes(self, centre: _Sample) -> tuple[np.ndarray, scipy.sparse.csr_array, np.ndarray, np.ndarray]:
        """Each plane's row, scaled slopes and offset, and which rows are nonlinear."""
        points = np.array([each.point for each in self.samples]).T
        values = np.array([each.values for each in self.samples]).T - self.shift * self.is_piece[:, None]
        values, shrink = values / self.scales[:, None], scipy.sparse.diags_array(1 / self.scales)
        found, nonlinear = [], np.zeros(len(values), dtype=bool)
        for column, sample in sorted(enumerate(self.samples), key=lambda each: each[1] is not centre):
            slopes, own = (shrink @ sample.slopes).tocsr(), values[:, column]
            offsets = own - slopes @ sample.point
            excess = slopes @ points + offsets[:, None] - values
            drops = np.where(self.is_equality | (excess.max(1) < _GAIN), 0.0, excess.max(1))
            self.convex &= not drops.any()
            if sample is centre:
                nonlinear = np.abs(excess).max(1) > _GAIN
                self.convex &= not (nonlinear & self.is_equality).any()
                rows, drops = np.arange(len(own)), 0 * drops  # near the centre, its own planes are right
            else:
                heights = own - self.is_piece * own[: self.pieces].max()
                rows = np.flatnonzero(nonlinear & ~self.is_equality & (heights > -_NEAR))
            found.append((rows, slopes[rows], (offsets - drops)[rows]))
        owners, matrices, constants = zip(*found, strict=True)
        return (
            np.concatenate(owners),
            scipy.sparse.vstack(matrices, "csr"),
            np.concatenate(constants),
            nonlinear,
        )

    def _proposal(self, centre: _Sample, radius: float, level: float) -> np.ndarray | None:
        """The planes' best plan within `radius` whole steps of the centre, if it is below `level`.

        The columns are the plan, with integers counted from their lower bounds; the objective's level;
        the slacks of the nonlinear rows; and the binaries that exclude assignments.
        """
        self.master.engine.check()
        space, (owners, slopes, offsets, nonlinear) = self.space, self._planes(centre)
        units, integer = np.where(space.integer, space.width, 1.0), space.integer
        low = np.where(integer, np.ceil(centre.point * units - radius - 1e-6).clip(0), 0.0)
        high = np.where(integer, np.floor(centre.point * units + radius + 1e-6).clip(max=units), 1.0)
        elastic = np.flatnonzero(nonlinear & ~self.is_piece)
        slack = scipy.sparse.eye_array(len(nonlinear), format="csr")[owners][:, elastic]
        slacks = scipy.sparse.hstack([-slack, slack[:, np.flatnonzero(self.is_equality[elastic])]])
        cost = np.r_[np.zeros(space.size), 1.0, np.full(slacks.shape[1], _PENALTY)]
        lifted = scipy.sparse.csr_array(-1.0 * self.is_piece[owners, None])
        planes = scipy.sparse.hstack([slopes @ scipy.sparse.diags_array(1 / units), lifted, slacks])
        others, least = _exclusions(self._excluded, integer, low, high, len(cost))
        added = others.shape[1] - len(cost)
        upper = scipy.sparse.vstack([planes, scipy.sparse.csr_array(cost[None])], "csr")
        upper.resize(upper.shape[0], others.shape[1])
        ceiling = (level - self.shift) / self.scales[0] - _GAIN
        rows = (
            np.r_[np.where(self.is_equality[owners], -offsets, -np.inf), -np.inf, least],
            np.r_[-offsets, ceiling, least + np.inf],
        )
        columns = (
            np.r_[low, -np.inf, np.zeros(slacks.shape[1] + added)],
            np.r_[high, np.full(1 + slacks.shape[1], np.inf), np.ones(added)],
        )
        is_integer = np.r_[integer, np.zeros(1 + slacks.shape[1], dtype=bool), np.ones(added, dtype=bool)]
        matrix = scipy.sparse.vstack([upper, others], "csr")
        solution = highs.minimise(np.r_[cost, np.zeros(added)], matrix, rows, columns, _SETTINGS, is_integer)
        if isinstance(solution, Failure):  # as a rule it is infeasible: the planes allow no better plan
            return None
        return space.rounded((solution.columns[: space.size] / units).clip(0, 1))


def _exclusions(
    excluded: Sequence[Assignment], integer: np.ndarray, low: np.ndarray, high: np.ndarray, columns: int
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Rows ≥ their limits, by which the plan differs from each assignment. New binaries follow `columns`."""
    rows: list[dict[int, float]] = []
    limits: list[float] = []
    places = np.flatnonzero(integer)
    for assignment in excluded:
        if ((assignment < low[places]) | (assignment > high[places])).any():
            continue
        distance, limit = {}, 1.0
        for place, value in zip(places.tolist(), assignment, strict=True):
            if value in (low[place], high[place]):
                distance[place] = 1.0 if value == low[place] else -1.0
                limit += distance[place] * value
                continue
            # Within its range a number leaves upwards or downwards, and a binary stands for each.
            rows += [
                {place: 1.0, columns: low[place] - value - 1},
                {place: -1.0, columns + 1: value - 1 - high[place]},
            ]
            limits += [low[place], -high[place]]
            distance |= {columns: 1.0, columns + 1: 1.0}
            columns += 2
        rows.append(distance)
        limits.append(limit)
    matrix = scipy.sparse.lil_array((len(rows), columns))
    for index, row in enumerate(rows):
        matrix[index, list(row)] = list(row.values())
    return matrix.tocsr(), np.array(limits)

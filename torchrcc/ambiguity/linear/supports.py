"""A support with constraints, as a region: its points if it has few, a budget, a ball, or its cones."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csr_array

from torchrcc.algebra.convexity import Epigraphs, NotConvex
from torchrcc.algebra.expansion import expanded, inputs_of
from torchrcc.algebra.terms import Terms
from torchrcc.ambiguity.linear.budget import Budget
from torchrcc.ambiguity.linear.regions import Ball, Box, Points, Region, Signs
from torchrcc.graph.graph import Graph
from torchrcc.model.layout import Layout
from torchrcc.solvers import continuous
from torchrcc.solvers.affine import Affine
from torchrcc.solvers.conic import Answer, ConeProgramme, Draft

_MOST_COORDINATES = 4_000_000  # of all the points that are listed: 32 MB, or any two outages among 200
_INSET = 1e-8  # of the way to an inner point: a hundred times a solver's error, which may lie outside
_MOST_ROUNDINGS = 1e6  # in a ball's radius, which is what `Ball` allows for
_THIN = 1e-6  # of a constraint's room at an inner point: an allowance for rounding that changes no answer
_ROUNDING = np.finfo(float).eps


def margins_of(constraints: Graph, scenarios: np.ndarray) -> np.ndarray:
    """Returns the support's constraints in each scenario, as [scenarios, constraints]."""
    return torch.vmap(constraints)(torch.from_numpy(np.ascontiguousarray(scenarios)))[0].numpy()


def region_of_support(layout: Layout, constraints: Graph) -> tuple[Region, bool] | None:
    """Returns a region that holds the support, and whether it has no corner that the support lacks.

    Returns None if the support has too many points, and is not seen to be convex. Its box must be finite.
    """
    lower, upper, integer = layout.lower.numpy(), layout.upper.numpy(), layout.integer.numpy()
    terms, reach = Terms(layout.size, 0), np.maximum(-lower, upper)
    (vector,) = expanded(constraints, [inputs_of(terms, reach, uncertain=False)], terms)
    rows, bulk = vector.flat()
    # Each region must contain the support, whatever the rounding.
    widened = rows - np.nan_to_num(vector.errors)
    is_linear = np.isfinite(bulk) & ~rows.reads(terms.is_atom)
    is_finite = (integer | (lower == upper)).all()
    if is_finite and (points := _whole_points(lower, upper, widened[is_linear])) is not None:
        points = points[(margins_of(constraints, points) <= 0).all(1)] if len(points) else points
        return (Points(points), True) if len(points) else None
    if not np.isfinite(bulk).all():
        return None
    if len(rows) == 1 and (budget := Budget.of(widened, terms, np.stack([lower, upper]), integer)):
        return budget, budget.has_whole_corners and vector.errors[0] <= _THIN * budget.total

    draft = Draft()
    draft.unknowns(reach, lower, upper)
    epigraphs = Epigraphs(draft, terms)
    try:
        written = epigraphs.above(rows)
    except NotConvex:
        return None
    slack = vector.errors + epigraphs.doubt * bulk
    if not integer.any() and (ball := _as_ball(rows - slack, terms, lower, upper)):
        return ball, bool(slack[0] <= -_THIN * rows.constant[0])
    centre = _inner_point(draft, draft.require(written - slack), bulk)
    if centre is None:
        return None
    has_whole_corners = not integer.any() or (bool(is_linear.all()) and _are_disjoint_counts(rows, integer))
    is_thin = bool((slack <= -_THIN * written.at(centre)).all())
    return ConvexSupport(draft, centre[: layout.size], integer), has_whole_corners and is_thin


def _as_ball(rows: Affine, terms: Terms, lower: np.ndarray, upper: np.ndarray) -> Ball | None:
    """Returns the support as a ball, if it is one limit on a length that keeps within the box."""
    draft = Draft()
    draft.unknowns(np.maximum(-lower, upper), lower, upper)
    vector = Epigraphs(draft, terms).within_unit_length(rows) if len(rows) == 1 else None
    if vector is None or vector.width > 1 + len(lower):
        return None
    table = vector.padded(1 + len(lower)).toarray()
    table = table[table.any(1)]
    if len(table) != len(lower):
        return None
    # The error of the axes, and of the centre in radii, is about this many roundings for each parameter.
    if (
        not np.linalg.cond(table[:, 1:] * (upper - lower)) * (1 + np.linalg.norm(table[:, 0])) * len(lower)
        < _MOST_ROUNDINGS
    ):
        return None
    axes = np.linalg.inv(table[:, 1:])
    centre, reach = -axes @ table[:, 0], np.linalg.norm(axes, axis=1) * (1 - _INSET)
    return Ball(centre, axes) if ((lower <= centre - reach) & (centre + reach <= upper)).all() else None


def _whole_points(lower: np.ndarray, upper: np.ndarray, rows: Affine) -> np.ndarray | None:
    """Returns the box's whole points at which linear rows are at most 0, or None if they are many."""
    size, slopes = len(lower), rows.padded(1 + len(lower)).toarray()[:, 1:]
    least = np.minimum(slopes * lower, slopes * upper)
    # For each choice of the first coordinates, the least that the rows can still be.
    best_cases = (rows.constant + least.sum(1))[None]
    steps = []
    for index in range(size):
        if len(best_cases) * (upper[index] - lower[index] + 1) * size > 2 * _MOST_COORDINATES:
            return None
        values = np.arange(lower[index], upper[index] + 0.5)
        extended = best_cases[:, None] + (values[:, None] * slopes[:, index] - least[:, index])
        parents, chosen = np.nonzero((extended <= 0).all(2))
        best_cases = extended[parents, chosen]
        steps.append((parents, values[chosen]))
    points, at = np.empty((len(best_cases), size)), np.arange(len(best_cases))
    for index, (parents, values) in reversed(list(enumerate(steps))):
        points[:, index], at = values[at], parents[at]
    return points


def _are_disjoint_counts(rows: Affine, integer: np.ndarray) -> bool:
    """Returns whether each row limits a plain sum of whole parameters of its own.

    Every corner is then whole.
    """
    slopes = rows.within(np.arange(rows.width) > 0).matrix
    is_whole = (rows.constant == rows.constant.round()).all() and integer[slopes.indices - 1].all()
    return bool(is_whole and (abs(slopes.data) == 1).all() and len(set(slopes.indices)) == slopes.nnz)


def _inner_point(draft: Draft, own: np.ndarray, bulk: np.ndarray) -> np.ndarray | None:
    """Returns the point with the most room in the support's `own` rows, or None if it has no point."""
    programme, weights = draft.programme(), np.zeros(own.max() + 1)
    weights[own] = bulk
    room = Affine.of_columns(np.array([1 + len(draft.sizes)]))
    roomy = programme._replace(
        cost=-room,
        inequalities=programme.inequalities + room.mapped(weights[:, None]),
        **{
            field: np.r_[getattr(programme, field), value]
            for field, value in {"curvature": 0, "lower": 0, "upper": 1, "integer": False, "sizes": 1}.items()
        },
    )
    found = continuous.minimise(roomy)
    return found.values if isinstance(found, Answer) else None


class ConvexSupport(Region):
    """The first coordinates of the points v of a box, at which rows G v + g lie in cones.

    For any y in those cones, a · v ≤ y · g + (a + Gᵀy) · v, and the box bounds the last term. That is the
    proof of a peak and, with y as unknowns, the rows of a programme.
    """

    def __init__(self, draft: Draft, centre: np.ndarray, integer: np.ndarray) -> None:
        self.centre, self._integer = centre, integer
        reach = draft.reach
        self._programme: ConeProgramme = draft.programme()
        self._box = Box(np.maximum(draft.lower, -reach), np.minimum(draft.upper, reach), 0 * reach)
        self._rows = Affine.stacked([-self._programme.inequalities, self._programme.cones])
        self._extents = draft.extent(self._rows)
        self._slopes = self._rows.padded(1 + len(reach))[:, 1:]
        self.is_curved = not self._programme.is_linear

    def _solved(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Returns each slope's peak v, and its y.

        All are found in one programme, which spares the set-ups.
        """
        count, width = len(slopes), len(self._box.top)
        sizes = np.abs(slopes) @ self._programme.sizes[: slopes.shape[1]]
        sizes = np.where(sizes > 0, sizes, 1.0)[:, None]
        cost = np.pad(-slopes / sizes, ((0, 0), (0, width - slopes.shape[1]))).ravel()
        programme = self._programme.repeated(count)._replace(cost=Affine(csr_array(np.r_[0.0, cost][None])))
        found = continuous.minimise(programme)
        if not isinstance(found, Answer):
            return None
        # Any y in the cones gives a bound, so each is moved into them.
        in_cones = -found.prices.cones
        heads, in_cones[programme.heads] = in_cones[programme.heads], 0
        lengths = np.bincount(programme.cone_of_row, in_cones**2, len(heads)) ** 0.5
        in_cones[programme.heads] = np.maximum(heads, lengths * (1 + (programme.cone_sizes + 4) * _ROUNDING))
        weights = [
            part.reshape(count, len(part) // count) for part in (found.prices.inequalities.clip(0), in_cones)
        ]
        return found.values.reshape(count, width)[:, : slopes.shape[1]], sizes * np.hstack(weights)

    def peaks(self, slopes: csr_array, enough: np.ndarray | None = None) -> np.ndarray:
        peaks = self._box.peaks(slopes)
        wanted = np.flatnonzero((np.diff(slopes.indptr) > 0) & (enough is None or peaks > enough))
        dense = slopes[wanted].toarray()
        if len(wanted) and (found := self._solved(dense)) is not None:
            weights = found[1]
            rest = weights @ self._slopes
            rest[:, : dense.shape[1]] += dense
            rounding = 2 * (sum(self._slopes.shape) + 8) * _ROUNDING * (np.abs(weights) @ self._extents)
            bounds = weights @ self._rows.constant + self._box.peaks(csr_array(rest)) + rounding
            peaks[wanted] = np.minimum(peaks[wanted], bounds)
        return peaks

    def worst(self, slopes: np.ndarray) -> np.ndarray:
        found = self._solved(np.atleast_2d(slopes)) if slopes.size else None
        peaks = self.centre + 0 * slopes if found is None else found[0].reshape(slopes.shape)
        return np.where(self._integer, peaks.round(), peaks + _INSET * (self.centre - peaks))

    def written(self, draft: Draft, offsets: Affine, slopes: Affine, signs: Signs) -> Affine:
        programme, (count, size) = self._programme, signs.rising.shape
        rows, width = self._slopes.shape
        ranges = np.tile(np.maximum(-self._box.bottom, self._box.top)[:size], count)
        swings = (draft.extent(slopes) * ranges).reshape(count, size).sum(1)
        in_cone = np.arange(rows) >= len(programme.inequalities)
        weights = draft.unknowns(
            np.outer(swings, 1 / np.where(self._extents > 0, self._extents, 1.0)).ravel(),
            np.tile(np.where(in_cone, -np.inf, 0), count),
        )
        if in_cone.any():
            is_head = np.isin(np.arange(rows), len(programme.inequalities) + programme.heads)
            heads, entries = np.tile(is_head, count), np.tile(in_cone & ~is_head, count)
            draft.limit_lengths(weights[entries], heads.cumsum()[entries] - 1, weights[heads])
        each = scipy.sparse.eye_array(count)
        rest = weights.mapped(scipy.sparse.kron(each, self._slopes.T))
        rest = rest + slopes.mapped(scipy.sparse.kron(each, scipy.sparse.eye_array(width, size)))
        offsets = offsets + weights.mapped(scipy.sparse.kron(each, self._rows.constant[None]))
        either = np.ones((count, width), dtype=bool)
        return self._box.written(draft, offsets, rest, Signs(either, either))

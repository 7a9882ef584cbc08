"""The master problem D_k: the best plan under the certain constraints and some cuts.

A `Master` is a value, which holds its cuts and never changes. This file solves it locally, and
`global_search.py` globally. It knows nothing of where the cuts came from.

Plans are points of the unit box. The local solvers see a list of *rows*: first the pieces of the objective,
whose highest is minimised, then the equalities, and then the rows that must be at most 0. A certain objective
is one piece, and an uncertain one has a piece for each of its cuts.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from torchrcc.ambiguity.cuts import Cut, Linearised, evaluator, owner
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.messages import Proposal
from torchrcc.ambiguity.undefined import as_worst
from torchrcc.diffusion.engine import Engine
from torchrcc.graph.tape import Linearisation
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.plan_space import PlanSpace
from torchrcc.planning.scaling import Proximal, Scaled, Unscaled, nearest_defined
from torchrcc.planning.sparse_search import SparseSearch
from torchrcc.solvers.local_problem import Refined
from torchrcc.solvers.refinement import LARGEST_FOR_SLSQP, refine_holding

# A refinement starts with only the cuts that are nearest to binding: so many, and so many for each variable.
# A vertex needs one for each variable, and the rest cover the way there. Any other that is violated is added.
_WORKING_CUTS, _WORKING_CUTS_A_VARIABLE = 48, 4
_SAME_CUT = 1e-4  # in the unit box: far less than a swarm resolves


@dataclass(frozen=True)
class Candidate(Proposal):
    """A local optimum of the master problem."""

    point: np.ndarray  # the plan, in the unit box


@dataclass(frozen=True)
class Master:
    space: PlanSpace
    losses: Losses | None  # None if nothing is at risk
    engine: Engine
    cuts: Sequence[Cut]
    warm: np.ndarray  # good points of earlier searches, the best first

    def given(self, cuts: Sequence[Cut]) -> Master:
        """Returns the master problem with these cuts in place of its own."""
        return replace(self, cuts=cuts)

    def under(self, more: Sequence[Cut]) -> Master:
        """Returns the master problem with these cuts as well."""
        return replace(self, cuts=(*more, *self.cuts))

    @property
    def is_linear(self) -> bool:
        return self.space.all_linear and self._cuts_are_linear

    @property
    def _cuts_are_linear(self) -> bool:
        """An indicator cut is the least of several losses, and so is never linear."""
        linear = self.losses is not None and self.losses.linear_in_plan
        return linear and all(cut.weights is not None for cut in self.cuts)

    def is_objective(self, cut: Cut) -> bool:
        return self.losses is not None and owner(cut, self.losses) == OBJECTIVE

    # Local refinement.

    def refine(
        self,
        start: np.ndarray,
        thorough: bool = True,
        margins: np.ndarray | None = None,
        proximal: Proximal | None = None,
    ) -> Candidate:
        """Returns a local optimum near `start`, whose integers are rounded and held.

        Each entry of the losses is raised by its margin. A `thorough` refinement also works along kinks.
        """
        start = self.space.rounded(start)
        working = self.nearest(start[None], self._working_size)
        while True:
            candidate = self.given(working)._refined(start, thorough, margins, proximal, self.space.integer)
            violated = self._violated(candidate, working, margins)
            if not violated or not candidate.feasible:
                return candidate
            start = candidate.point
            working = [*working, *self.given(violated).nearest(start[None], self._working_size)]

    def fractional(self, start: np.ndarray) -> Candidate:
        """Returns a rough local optimum, with the integers free to take fractions."""
        working = self.given(self.nearest(start[None], self._working_size))
        return working._refined(start, False, None, None, held=np.zeros(self.space.size, dtype=bool))

    def assessed(self, point: np.ndarray) -> Candidate:
        """Returns a point as a candidate, without moving it."""
        return self._refined(point, False, None, None, held=np.ones(self.space.size, dtype=bool))

    @property
    def _working_size(self) -> int:
        return _WORKING_CUTS + _WORKING_CUTS_A_VARIABLE * self.space.size

    def _violated(
        self, candidate: Candidate, working: Sequence[Cut], margins: np.ndarray | None
    ) -> list[Cut]:
        """Returns the cuts that were left out of a refinement, and that its result does not meet."""
        used = set(map(id, working))
        others = [cut for cut in self.cuts if id(cut) not in used]
        values = as_worst(self.cut_rows(others, candidate.point, margins)[0])
        levels = [candidate.value if self.is_objective(cut) else 0.0 for cut in others]
        return [cut for cut, value, level in zip(others, values, levels, strict=True) if value > level]

    def _refined(
        self,
        start: np.ndarray,
        thorough: bool,
        margins: np.ndarray | None,
        proximal: Proximal | None,
        held: np.ndarray,
    ) -> Candidate:
        # A proximal term is dense and nonlinear, which suits SLSQP as far as that can go.
        sparse = self.space.sparse is not None and (proximal is None or len(start) > LARGEST_FOR_SLSQP)
        problem, start = self.scaled(start, margins, proximal, held, sparse)
        with np.errstate(all="ignore"):
            if sparse:
                search = self.sparse_search(problem, start)
                refined = search.refine(search.start, held, thorough)
            else:
                refined = refine_holding(held, problem, start, thorough, proximal is None and self.is_linear)
        return self.candidate(problem, refined)

    # Choosing among the cuts.

    def nearest(self, points: np.ndarray, most: int) -> list[Cut]:
        """Returns at `most` so many cuts: those nearest to binding at one of `points`, the objective's first.

        Each point counts for less than the one before it. The objective always keeps a cut.
        """
        is_piece = np.array([self.is_objective(cut) for cut in self.cuts], dtype=bool)
        ranks = np.zeros(len(self.cuts))
        if len(self.cuts) > most:
            heights = np.array([self._heights(is_piece, point) for point in points])
            # Near copies of one cut would take the places of all the others, so they come last.
            # The points may all be one vertex, so a probe tells its cuts apart.
            apart = np.vstack([heights, self._heights(is_piece, self.space.probes[-1])])
            heights[:, _near_copies(apart, is_piece)] = -np.inf
            places = (-heights).argsort(1, kind="stable").argsort(1)
            ranks = np.min([place * turn for turn, place in enumerate(places, 1)], 0).astype(float)
            highest_piece = np.flatnonzero(is_piece)[ranks[is_piece].argsort()[:1]]
            ranks[highest_piece] = -1
        chosen = np.sort(ranks.argsort(kind="stable")[:most])
        return [self.cuts[index] for index in chosen[np.argsort(~is_piece[chosen], kind="stable")]]

    def _heights(self, is_piece: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Returns how far a point is beyond each cut, to first order, in the unit box's lengths."""
        values, gradients = self.cut_rows(self.cuts, point)
        values = as_worst(values)
        level = max(values[is_piece & np.isfinite(values)], default=0.0)
        with np.errstate(all="ignore"):
            return (values - is_piece * level) / (np.linalg.norm(gradients, axis=1) + np.finfo(float).tiny)

    # The rows, as the local solvers see them.

    def cut_rows(
        self, cuts: Sequence[Cut], point: np.ndarray, margins: np.ndarray | None = None
    ) -> Linearised:
        """Returns the values of any cuts at a point, and their gradients in the unit box."""
        return self._cut_function(cuts, margins)(point)

    def _cut_function(
        self, cuts: Sequence[Cut], margins: np.ndarray | None
    ) -> Callable[[np.ndarray], Linearised]:
        space = self.space
        if not cuts or self.losses is None:
            return lambda point: (np.zeros(0), np.zeros((0, space.size)))
        at_plan = evaluator(cuts, self.losses, margins)

        def rows(point: np.ndarray) -> Linearised:
            values, gradients = at_plan(space.plan(point))
            return values, gradients * space.width

        return rows

    def _order(self) -> tuple[np.ndarray, int]:
        """Returns the order that puts the pieces first among the certain rows and cuts, and their number."""
        certain = np.arange(self.space.certain_count) < self.space.objective_rows
        is_piece = np.r_[certain, [*map(self.is_objective, self.cuts)]].astype(bool)
        return np.argsort(~is_piece, kind="stable"), int(is_piece.sum())

    def linearised(self) -> tuple[Callable[[np.ndarray], Linearised], int]:
        """Returns all the rows as a function of a point, with a dense Jacobian, and the number of pieces."""
        sparse = self.space.sparse is not None
        unscaled = self._unscaled(None, None, sparse)

        def rows(point: np.ndarray) -> Linearised:
            values, jacobian, _ = unscaled(point)
            return values, jacobian.toarray() if sparse else jacobian

        return rows, self._order()[1]

    def _unscaled(self, margins: np.ndarray | None, near: np.ndarray | None, sparse: bool) -> Unscaled:
        """Returns all the rows as a function, in the user's units.

        Linear cuts are evaluated once, at `near`.
        """
        space, order = self.space, self._order()[0]
        if space.sparse and sparse:
            at_plan = space.sparse.rows(self.cuts, margins, order)
            return lambda point: at_plan(space.plan(point).numpy())
        cut_rows = self._cut_function(self.cuts, margins)
        if near is not None and self._cuts_are_linear:
            cut_rows = partial(_on_planes, near, *cut_rows(near))

        def rows(point: np.ndarray) -> Linearisation:
            self.engine.check()
            parts = space.certain_rows(point), cut_rows(point)
            values, jacobian = (np.concatenate(column)[order] for column in zip(*parts, strict=True))
            return Linearisation(values, jacobian)

        return rows

    def scaled(
        self,
        start: np.ndarray,
        margins: np.ndarray | None,
        proximal: Proximal | None,
        held: np.ndarray,
        sparse: bool,
    ) -> tuple[Scaled, np.ndarray]:
        """Returns the problem for a local solver, and a start near the given one at which it is not NaN."""
        unscaled = self._unscaled(margins, start, sparse)
        defined = nearest_defined(
            unscaled, start, lambda: np.where(held, start, np.vstack([self.warm, self.space.probes]))
        )
        return Scaled(unscaled, self._order()[1], self.space, defined, proximal), defined

    def sparse_search(self, problem: Scaled, start: np.ndarray) -> SparseSearch:
        model = self.space.sparse
        assert model is not None
        structure = model.structure(self.cuts, self._order()[0][problem.pieces :])
        return SparseSearch(model, problem, structure, start, self.engine)

    def candidate(self, problem: Scaled, refined: Refined) -> Candidate:
        """Returns a local solver's answer in the user's units."""
        space, point = self.space, self.space.snapped(refined.point)
        plan = space.plan(point)
        value = as_worst(problem.unscaled(point)[0][: problem.pieces]).max()
        of_rows = np.abs(refined.multipliers) * problem.scales[0] / problem.scales
        of_cuts = of_rows[self._order()[0].argsort()][space.certain_count :]
        violation = max(
            space.breaches(plan)[1].max(initial=0.0),
            refined.rows.breaches[len(space.names) :].max(initial=0.0),
            0.0 if value < np.inf else np.inf,
        )
        binding = [(cut, float(each)) for cut, each in zip(self.cuts, of_cuts, strict=True) if each > 0]
        return Candidate(plan, float(value), float(violation), binding, point)


def _on_planes(
    origin: np.ndarray, values: np.ndarray, gradients: np.ndarray, point: np.ndarray
) -> Linearised:
    return values + gradients @ (point - origin), gradients


def by_rank(candidate: Candidate) -> tuple[float, float]:
    return candidate.rank


def _near_copies(heights: np.ndarray, is_piece: np.ndarray) -> np.ndarray:
    """Returns which cuts are, at every point, as high as an earlier one of their kind."""
    with np.errstate(over="ignore"):
        cells = np.vstack([np.round(heights / _SAME_CUT), is_piece])
    firsts = np.unique(cells, axis=1, return_index=True)[1]
    return np.isfinite(cells).all(0) & ~np.isin(np.arange(len(is_piece)), firsts)

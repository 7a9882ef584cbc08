"""The global search of large sparse problems: basin hopping, with successive linear programmes.

A swarm would need a dense Jacobian for each particle. Here one point is kept. Each hop draws some related
variables afresh, and descends from penalties so low that it may pass through points that break the rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from torchrcc.solvers.local_problem import Refined, Rows
from torchrcc.solvers.successive import Effort, SuccessiveProgrammes

MOST_FREE = 1200  # variables of nonlinear terms in one hop. A programme's cost grows as about their cube.

_STEPS = 40  # of a hop. Later ones only creep.
_PRECISION, _GAIN = 3e-4, 1e-5  # of the objective's size: to which a hop descends, and what counts as better
_APART = 3e-3  # of the objective's size: between two optima, and not two rough ends at one
_STRAGGLERS = 0.15  # the share of hops that may end worse merely for want of steps
_LARGEST_GROUP = 0.125  # of the variables of nonlinear terms
# No one setting suits every problem, so each hop draws its own from these ranges.
_PENALTIES = 0.2, 10.0  # in the objective's typical slope in one variable, which is about a multiplier's size
_GROUPS = 1.5, 8.0  # that are drawn afresh
_SKEWS = 1.0, 8.0  # the power of a uniform draw, since most optima have many variables at their least
_LIMITS = 0.02, 1.0  # on the first move of the variables that are not drawn afresh


class Hopping:
    def __init__(
        self,
        solver: SuccessiveProgrammes,
        products: csr_array,
        pattern: csr_array,
        free: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        """`products` says which variables share a nonlinear term, and `pattern` which each constraint reads."""
        self.solver, self.free, self.random = solver, free, random
        self._products, self._pattern, self._readers = products, pattern, pattern.T.tocsr()
        self._bending = free & (np.diff(products.indptr) > 0)
        self.count = int(self._bending.sum())
        # A product of variables with no square beside it is never convex.
        self._saddle = bool((self._bending & ~solver.structure.nonlinear).any())
        self.stalls = 0  # hops since the last gain
        self._worse: list[bool] = []  # for each hop, whether it has ended clearly worse than the best

    @property
    def rugged(self) -> bool:
        """Whether other optima are to be expected, from the model's terms or from the hops."""
        return self._saddle or sum(self._worse) > 1 + _STRAGGLERS * len(self._worse)

    def search(self, starts: Sequence[Refined], magnitude: Callable[[Rows], float]) -> Iterator[Refined]:
        """The best point so far: at once, and then after each hop. The first hops are from `starts`."""
        solver, best = self.solver, min(starts, key=lambda each: each.rank)
        if best.rank[0]:
            best = solver.mended(best, self.free)
        waiting = [each.point for each in starts] if self.count <= MOST_FREE else []
        while True:
            yield best
            if waiting:
                point, limits = waiting.pop(), 1.0 * self.free
                penalties = np.full(self._pattern.shape[0], _PENALTIES[0])
            else:
                point, limits, penalties = self._redrawn(best.point)
            level, size = math.inf if best.rank[0] else best.rows.objective, magnitude(best.rows)
            # Where no other optimum is expected, every hop goes to its end, to show whether there is one.
            cutoff = level - _GAIN * size if self.rugged else math.inf
            effort = Effort(_STEPS, _PRECISION * size)
            found = solver.descend(solver.at(point), limits, penalties / len(point) ** 0.5, effort, cutoff)
            self.stalls = 0 if found.rank < (0.99 * best.rank[0], level - _GAIN * size) else self.stalls + 1
            self._worse.append(found.rank > (0.0, level + _APART * size))
            best = min(best, found, key=lambda each: each.rank)

    def _between(self, least: float, most: float) -> float:
        """Uniform in its logarithm."""
        return least * (most / least) ** self.random.random()

    def _redrawn(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A new start, its move limits and its penalties. Each group shares a row with an earlier one."""
        drawn, related = np.zeros_like(self.free), self._bending
        for _ in range(int(self._between(*_GROUPS))):
            drawn |= self._group(
                self.random.choice(np.flatnonzero(related if related.any() else self._bending))
            )
            related = self._readers @ (self._pattern @ drawn) & self._bending & ~drawn
        return (
            np.where(drawn, self.random.random(len(point)) ** self._between(*_SKEWS), point),
            np.where(drawn | ~self._bending, 1.0, self._between(*_LIMITS)) * self._around(drawn),
            np.where(self._pattern @ drawn, self._between(*_PENALTIES), _PENALTIES[1]),
        )

    def _group(self, centre: int) -> np.ndarray:
        """The variables within two products of `centre`, the nearer first."""
        own = np.arange(len(self.free)) == centre
        near = self._products @ own
        closeness = (4.0 * own + 2.0 * near + self._products @ near) * self._bending
        order = np.argsort(-closeness - self.random.random(len(own)), kind="stable")
        return (closeness > 0) & (order.argsort() <= _LARGEST_GROUP * min(self.count, MOST_FREE))

    def _around(self, drawn: np.ndarray) -> np.ndarray:
        """The variables that may move: as many as a hop affords, of those that share a row with `drawn`."""
        if self.count <= MOST_FREE:
            return self.free
        pattern, moving = self._pattern, drawn
        for row in self.random.permutation(np.flatnonzero(pattern @ drawn)):
            read = np.zeros_like(drawn)
            read[pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]] = True
            wider = (moving | read | self._products @ read) & self._bending
            if wider.sum() > MOST_FREE:
                break
            moving = wider
        return moving | (self.free & ~self._bending)

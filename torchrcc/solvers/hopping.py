"""The global search of large sparse problems: basin hopping, with successive linear programmes.

A swarm would need a dense Jacobian for each particle. Here one point is kept. Each hop draws some related
variables afresh, and descends from penalties so low that it may pass through points that break the rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from torchrcc.solvers.local_problem import Refined, Rows
from torchrcc.solvers.successive import Effort, SuccessiveProgrammes

MOST_FREE = 1200  # variables of nonlinear terms in one hop. A programme's cost grows as about their cube.


@dataclass(frozen=True)
class _Settings:
    steps: int = 40  # of a hop. Later ones only creep.
    # These three are shares of the objective's size.
    precision: float = 3e-4  # to which a hop descends. Only the best point is refined further.
    gain: float = 1e-5  # what counts as better
    apart: float = 3e-3  # between two optima, and not two rough ends at one
    nearer: float = 0.99  # of the violation: what counts as better while no point is feasible
    stragglers: float = 0.15  # the share of hops that may end worse merely for want of steps
    largest_group: float = 0.125  # of the variables of nonlinear terms, so that a hop keeps most of the plan
    # No one value of the rest suits every problem, so each hop draws its own from a range.
    # Penalties are in the objective's typical slope in one variable, which is about a multiplier's size.
    penalties: tuple[float, float] = 0.2, 10.0
    groups: tuple[float, float] = 1.5, 8.0  # that are drawn afresh
    skews: tuple[float, float] = 1.0, 8.0  # powers of a uniform draw: at an optimum many variables are least
    limits: tuple[float, float] = 0.02, 1.0  # on the first move of the variables that are not drawn afresh


_SETTINGS = _Settings()


class Hopping:
    def __init__(
        self,
        solver: SuccessiveProgrammes,
        products: csr_array,
        pattern: csr_array,
        free: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        """`products` marks the variables that share a nonlinear term, and `pattern` those of each row."""
        self.solver, self.free, self.random = solver, free, random
        self._products, self._pattern, self._readers = products, pattern, pattern.T.tocsr()
        self._nonlinear = free & (np.diff(products.indptr) > 0)
        self.count = int(self._nonlinear.sum())
        # A product of variables with no square beside it is never convex.
        self._saddle = bool((self._nonlinear & ~solver.structure.nonlinear).any())
        self.stalls = 0  # hops since the last gain
        self._worse: list[bool] = []  # for each hop, whether it has ended clearly worse than the best

    @property
    def rugged(self) -> bool:
        """Whether other optima are to be expected, from the model's terms or from the hops."""
        return self._saddle or sum(self._worse) > 1 + _SETTINGS.stragglers * len(self._worse)

    def search(self, starts: Sequence[Refined], magnitude: Callable[[Rows], float]) -> Iterator[Refined]:
        """Yield the best point so far: at once, and then after each hop. The first hops are from `starts`."""
        solver, best = self.solver, min(starts, key=lambda each: each.rank)
        if not best.feasible:
            best = solver.mended(best, self.free)
        waiting = [each.point for each in starts] if self.count <= MOST_FREE else []
        while True:
            yield best
            if waiting:
                point, limits = waiting.pop(), 1.0 * self.free
                penalties = np.full(self._pattern.shape[0], _SETTINGS.penalties[0])
            else:
                point, limits, penalties = self._redrawn(best.point)
            level = best.rows.objective if best.feasible else math.inf
            size = magnitude(best.rows)
            target = level - _SETTINGS.gain * size
            # Where no other optimum is expected, every hop goes to its end, to show whether there is one.
            cutoff = target if self.rugged else math.inf
            effort = Effort(_SETTINGS.steps, _SETTINGS.precision * size)
            found = solver.descend(solver.at(point), limits, penalties / len(point) ** 0.5, effort, cutoff)
            gained = found.rank < (_SETTINGS.nearer * best.rank[0], target)
            self.stalls = 0 if gained else self.stalls + 1
            self._worse.append(found.rank > (0.0, level + _SETTINGS.apart * size))
            best = min(best, found, key=lambda each: each.rank)

    def _between(self, least: float, most: float) -> float:
        """Return a random number in the range, uniform in its logarithm."""
        return least * (most / least) ** self.random.random()

    def _redrawn(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a start, its move limits and its penalties. Each group shares a row with an earlier one."""
        drawn, related = np.zeros_like(self.free), self._nonlinear
        for _ in range(int(self._between(*_SETTINGS.groups))):
            centres = np.flatnonzero(related if related.any() else self._nonlinear)
            drawn |= self._group(self.random.choice(centres))
            related = self._readers @ (self._pattern @ drawn) & self._nonlinear & ~drawn
        fresh = self.random.random(len(point)) ** self._between(*_SETTINGS.skews)
        limits = np.where(drawn | ~self._nonlinear, 1.0, self._between(*_SETTINGS.limits))
        limits *= self._around(drawn)
        low, high = _SETTINGS.penalties
        penalties = np.where(self._pattern @ drawn, self._between(low, high), high)
        return np.where(drawn, fresh, point), limits, penalties

    def _group(self, centre: int) -> np.ndarray:
        """Return a mask of the variables within two products of `centre`, or of the nearest of them."""
        own = np.arange(len(self.free)) == centre
        near = self._products @ own
        # Closeness is an integer, so the random part below only breaks ties.
        closeness = (4.0 * own + 2.0 * near + self._products @ near) * self._nonlinear
        order = np.argsort(-closeness - self.random.random(len(own)), kind="stable")
        return (closeness > 0) & (order.argsort() <= _SETTINGS.largest_group * min(self.count, MOST_FREE))

    def _around(self, drawn: np.ndarray) -> np.ndarray:
        """Return which variables may move: all that a hop affords, of those sharing a row with `drawn`."""
        if self.count <= MOST_FREE:
            return self.free
        pattern, moving = self._pattern, drawn
        for row in self.random.permutation(np.flatnonzero(pattern @ drawn)):
            read = np.zeros_like(drawn)
            read[pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]] = True
            wider = (moving | read | self._products @ read) & self._nonlinear
            if wider.sum() > MOST_FREE:
                break
            moving = wider
        return moving | (self.free & ~self._nonlinear)

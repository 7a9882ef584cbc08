"""The first phase: find one distribution of the moment set, or show that there is none."""

from __future__ import annotations

import numpy as np
import torch

from torchrcc.diffusion.engine import Engine
from torchrcc.diffusion.linear_programme import LinearProgramme
from torchrcc.errors import EmptyMomentSetError
from torchrcc.graph.tracing import trace
from torchrcc.worst_case.goal import Goal, Role
from torchrcc.worst_case.loss import Loss
from torchrcc.worst_case.programme import WeightProgramme
from torchrcc.worst_case.search import ScenarioSearch
from torchrcc.worst_case.space import Points, ScenarioSpace, conflict

_INSIDE = 1e-7  # a set this deep needs no special care
_EDGE_WIDTH = 2e-9


class MemberSearch:
    """Maximises the share t of a fixed, widely spread distribution in a member of the set.

    t > 0 is the usual case. At t = 0 the set is at the edge of what is possible, and t < 0 shows it empty.
    """

    def __init__(self, space: ScenarioSpace, engine: Engine) -> None:
        self.space, self.engine = space, engine
        self.random = np.random.default_rng([engine.seed, 2])
        self._search: ScenarioSearch | None = None

    def find(self) -> tuple[Points, np.ndarray]:
        """A pool of atoms, and weights on it that fit the moments."""
        space = self.space
        if len(space.cloud.z) < 64 + 4 * len(space.system.names):
            self._cover_thin_support()
        features = space.cloud.features
        extremes = (
            np.r_[features.argmin(0), features.argmax(0)] if space.custom_count else np.zeros(0, dtype=int)
        )
        pool = space.cloud.take(
            np.union1d(np.arange(min(len(features), 64 + 5 * features.shape[1])), extremes)
        )
        solution = WeightProgramme(pool.features, space.lower, space.upper).maximise(np.zeros(len(pool.z)))
        if solution is None:
            pool, depth, dual = self._deepest(pool, np.arange(features.shape[1]))
            if depth < -_EDGE_WIDTH:
                raise conflict(self._fewest_in_conflict(pool, dual))
            if depth < _INSIDE:
                # A slightly larger set has a dual, and what is guaranteed for it holds for the stated one.
                space.lower[1:] -= _EDGE_WIDTH
                space.upper[1:] += _EDGE_WIDTH
                space.on_edge = True
            solution = WeightProgramme(pool.features, space.lower, space.upper).maximise(
                np.zeros(len(pool.z))
            )
        if solution is None:
            raise conflict(space.names)
        return pool, solution[0]

    def _run(self, dual: np.ndarray, known: Points) -> Points:
        if self._search is None:
            nothing = torch.zeros(0, dtype=torch.float64)
            loss = Loss(
                trace(lambda plan, w: [w.new_zeros(1)], nothing, self.space.system.centre), self.space
            )
            loss.plan = nothing
            self._search = ScenarioSearch(loss, self.engine)
        found = self._search.run(
            Goal(dual, 0.0, 0.0, (Role.LOWEST,)), known, known.take(slice(0)), self.random
        )
        return Points.joined(found.optima, found.everything)

    def _cover_thin_support(self) -> None:
        """Random points seldom fall in a small support; let the swarm find it."""
        space = self.space
        found = [space.cloud.z]
        for _ in range(4):
            found.append(self._run(np.zeros(len(space.lower)), space.cloud).z)
        z = np.concatenate(found)
        if not len(z):
            raise EmptyMomentSetError(
                "No scenario was found in the support: nowhere in the parameters' ranges is support(w) ≤ 0 "
                "with every moment function finite. Check the sign of support(w)."
            )
        blends = z[self.random.integers(len(z), size=(2, 8192))]
        between = blends[0] + self.random.random((8192, 1)) * (blends[1] - blends[0])
        space.cover(self.random.permutation(np.concatenate([z, between])))
        self._search = None

    def _deepest(self, pool: Points, rows: np.ndarray) -> tuple[Points, float, np.ndarray]:
        """Column generation on t, under the conditions in `rows`. A negative t is an upper bound."""
        space = self.space
        closeness = 1 / np.abs(pool.features).max(1) ** 2
        spread = closeness @ pool.features / closeness.sum()
        depth, dual = -np.inf, np.ones(len(spread))
        for _ in range(80):
            count = len(pool.z)
            solution = LinearProgramme(
                np.vstack([pool.features, spread])[:, rows].T,
                (space.lower[rows], space.upper[rows]),
                (np.r_[np.zeros(count), -np.inf], np.full(count + 1, np.inf)),
            ).minimise(np.r_[np.zeros(count), -1e3])
            if solution is None:
                break
            depth, dual = solution.columns[-1], np.zeros(len(spread))
            dual[rows] = -solution.row_duals / 1e3
            if depth > _INSIDE:
                break
            found = self._run(dual, space.cloud)
            q = found.features @ dual
            least = min(q.min(initial=0.0), 0.0)
            if depth - least < -_EDGE_WIDTH:
                return pool, (depth - least) / (1 - least), dual
            if least > -1e-11:
                break
            pool = Points.joined(pool, found.take(np.flatnonzero(q < 0)[: 32 + 2 * len(rows)]))
        return pool, float(depth), dual

    def _fewest_in_conflict(self, pool: Points, dual: np.ndarray) -> list[str]:
        weighed = np.flatnonzero(np.abs(dual[1:]) > 1e-9 * np.abs(dual[1:]).max(initial=0)) + 1
        rows = list(weighed[np.abs(dual[weighed]).argsort()])
        for row in rows[:] if len(rows) <= 12 else ():
            others = [other for other in rows if other != row]
            if others and self._deepest(pool, np.array([0, *others]))[1] < -_EDGE_WIDTH:
                rows = others
        return [self.space.names[row - 1] for row in sorted(rows)]

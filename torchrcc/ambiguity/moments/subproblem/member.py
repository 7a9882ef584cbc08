"""The first phase: find one distribution of the moment set, or name the moments that seem to conflict."""

from __future__ import annotations

import numpy as np
import torch

from torchrcc.ambiguity.moments.subproblem.designs import designs
from torchrcc.ambiguity.moments.subproblem.goal import Goal, Role
from torchrcc.ambiguity.moments.subproblem.programme import likeliest
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Points, WorstCase
from torchrcc.ambiguity.moments.subproblem.search import USUAL, Search
from torchrcc.ambiguity.moments.subproblem.space import conflict
from torchrcc.errors import InputError
from torchrcc.solvers.highs import LinearProgramme
from torchrcc.solvers.programmes import Failure

_DESIGN_MISFIT = 1e-11  # the rounding in a sum over thousands of atoms
_INSIDE = 1e-7  # a set this deep needs no special care
_EDGE_WIDTH = 2e-9
_MOST_ROUNDS = 80
_MOST_BLAMED = 12  # conditions, of which each is tried without, to name only those in conflict
_THIN_SUPPORT_SAMPLE = 8192


class MemberSearch:
    """Maximises the share t of a fixed, widely spread distribution in a member of the set.

    t > 0 is the usual case. At t = 0 the set is at the edge of what is possible, and t < 0 says that it is
    empty, as far as the search was global.
    """

    def __init__(self, at: AtPlan, search: Search) -> None:
        """The plan plays no part."""
        self.at, self.space, self.search = at, at.space, search
        self._question = at.question([0], 0.0, 1.0)

    def find(self) -> WorstCase:
        space, engine = self.space, self.search.engine
        if space.functions.side_count and len(space.cloud) < space.fewest_points:
            self._cover_thin_support()
        for z, weights in designs(space, engine.check):
            pool = self._points(z)
            if len(pool.z) == len(z) and space.misfit(pool.features, weights) < _DESIGN_MISFIT:
                return WorstCase(pool, weights, weights < 0, 0.0, 0 * space.lower)
        space.fill_cloud()
        features = space.cloud_features
        first = torch.arange(min(len(features), 64 + 5 * features.shape[1]), device=features.device)
        pool = self._points(
            space.cloud[torch.cat([first, features.argmin(0), features.argmax(0)])].cpu().numpy()
        )
        if (member := likeliest(space, pool, pool.places < 0)) is not None:
            return member
        pool, depth, dual = self._deepest(pool, np.arange(features.shape[1]))
        if depth == -np.inf:  # HiGHS found no optimum, which shows nothing
            raise conflict(space.names, shown=False)
        if depth < -_EDGE_WIDTH:
            q = space.cloud_features @ space.tensor(dual)
            shown = space.exhaustive and float(q.min()) > space.expectation(dual) + _EDGE_WIDTH / 2
            raise conflict(self._fewest_in_conflict(pool, dual), shown)
        if depth < _INSIDE:
            # A slightly larger set has a dual, and what is guaranteed for it holds for the stated one.
            space.lower[1:] -= _EDGE_WIDTH
            space.upper[1:] += _EDGE_WIDTH
            space.on_edge = True
        if (member := likeliest(space, pool, pool.places < 0)) is None:
            engine.check()  # a programme that was cut short says nothing of the set
            raise conflict(space.names, shown=False)
        return member

    def _points(self, z: np.ndarray) -> Points:
        return self.at.points([self._question], [z])[0]

    def _lowest(self, dual: np.ndarray) -> Points:
        space, batch = self.space, self.at.batch([self._question])
        goal = Goal.on_support(space, batch, dual[None], (Role.LEAST_Q,))
        z = space.cloud if len(space.cloud) else space.tensor(space.draw(64, self.search.engine.random))
        return self.search.run(self.at, goal, [self.at.sample(batch, z[None])], USUAL).on_host()[0]

    def _cover_thin_support(self) -> None:
        """Random points seldom fall in a small support; let the swarm find it."""
        space, random = self.space, self.search.engine.random
        z = np.concatenate([space.cloud.cpu().numpy(), *(self._lowest(0 * space.lower).z for _ in range(4))])
        if not len(z):
            raise InputError(
                "The search found no scenario in the support: none with support(w) ≤ 0 and every moment "
                "function finite. Check the sign of support(w). If the support is a set of separate points, "
                "use Uncertain(integer=True)."
            )
        ends = z[random.integers(len(z), size=(2, _THIN_SUPPORT_SAMPLE))]
        between = ends[0] + random.random((_THIN_SUPPORT_SAMPLE, 1)) * (ends[1] - ends[0])
        space.cover(space.tensor(random.permutation(np.concatenate([z, between]))))

    def _deepest(self, pool: Points, rows: np.ndarray) -> tuple[Points, float, np.ndarray]:
        """Column generation on t, under the conditions in `rows`. A negative t is an upper bound."""
        space = self.space
        closeness = 1 / np.abs(pool.features).max(1) ** 2
        spread = closeness @ pool.features / closeness.sum()
        depth, dual = -np.inf, np.ones(len(spread))
        for _ in range(_MOST_ROUNDS):
            count = len(pool.z)
            solution = LinearProgramme(
                np.vstack([pool.features, spread])[:, rows].T,
                (space.lower[rows], space.upper[rows]),
                (np.r_[np.zeros(count), -np.inf], np.full(count + 1, np.inf)),
            ).minimise(np.r_[np.zeros(count), -1e3])
            if isinstance(solution, Failure):
                break
            depth, dual = solution.columns[-1], np.zeros(len(spread))
            dual[rows] = -solution.row_duals / 1e3
            if depth > _INSIDE:
                break
            found = self._lowest(dual)
            q = found.features @ dual
            least = min(q.min(initial=0.0), 0.0)
            if depth - least < -_EDGE_WIDTH:
                return pool, (depth - least) / (1 - least), dual
            if least > -1e-11:
                break
            pool = Points.joined(pool, found.take(q < 0))
        return pool, float(depth), dual

    def _fewest_in_conflict(self, pool: Points, dual: np.ndarray) -> list[str]:
        weighed = np.flatnonzero(np.abs(dual[1:]) > 1e-9 * np.abs(dual[1:]).max(initial=0)) + 1
        rows = list(weighed[np.abs(dual[weighed]).argsort()])
        for row in rows[:] if len(rows) <= _MOST_BLAMED else ():
            others = [other for other in rows if other != row]
            if others and -np.inf < self._deepest(pool, np.array([0, *others]))[1] < -_EDGE_WIDTH:
                rows = others
        return [self.space.names[row - 1] for row in sorted(rows)]

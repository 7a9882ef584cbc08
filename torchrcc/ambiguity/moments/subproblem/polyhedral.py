"""Linear losses on a convex support with kinks, such as Σ|z| ≤ Γ, by linear programmes.

Where q is linear too, every atom lies in a corner, at which Newton's method cannot rest. The support's
tangent planes stand in for it, and more are added until every atom is inside. One atom then serves for each
entry, and one for the body. With its mass p and y = p z as the unknowns, all of (2.3) is linear.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch

from torchrcc.ambiguity.moments.subproblem.failure import Failure
from torchrcc.ambiguity.moments.subproblem.moving_atoms import Kind
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Question, WorstCase
from torchrcc.ambiguity.moments.subproblem.space import ScenarioSpace
from torchrcc.graph.structure import name_of
from torchrcc.solvers.highs import LinearProgramme
from torchrcc.solvers.programmes import Solution

_KINKS = {
    "abs",
    "relu",
    "maximum",
    "minimum",
    "max",
    "min",
    "amax",
    "amin",
    "clamp",
    "clamp_min",
    "clamp_max",
}
_PROBES = 256  # points at which the support's convexity is tested
_NEIGHBOURS = 48  # of an atom that is outside, at which planes are taken
_MOST_PASSES = 60  # a corner in 24 dimensions takes about 25
_INSET = 1e-9  # in z: ten times the tolerance of the linear programmes
_WEIGHTLESS = 1e-9
_GAIN = 1e3  # multiplies the objective, so that a small probability is not lost in HiGHS's tolerance
_BRACKET = 1e-8  # of a level, in the loss's scale
_DISCONTINUITY = 1e-3  # a risk is smooth if, at the highest level with its mass, it is within this share


def is_polyhedral(space: ScenarioSpace) -> bool:
    """Whether the support has kinks, and no tangent plane of it passes above it at any point tried."""
    functions = space.functions
    if not functions.host.plain or functions.custom_count:
        return False
    nodes = functions.system.support.nodes
    norms = [node.args[1:2] for node in nodes if name_of(node) == "linalg_vector_norm"]
    if _KINKS.isdisjoint(map(name_of, nodes)) and (1,) not in norms and (np.inf,) not in norms:
        return False
    z = space.tensor(space.draw(_PROBES, np.random.default_rng(0)))
    values, slopes = functions.sides(z), functions.side_jacobian(z)
    heights = values[:, None] + torch.einsum("irk,ijk->ijr", slopes, z - z[:, None])
    return bool((heights <= values + _INSET * values.abs().amax(0)).all())


class Polyhedron:
    """The planes found so far, as rows h with h · (1, z) ≤ 0. The first are the box's."""

    def __init__(self, space: ScenarioSpace, check: Callable[[], None]) -> None:
        self.space, self._check, identity = space, check, np.eye(space.size)
        self.planes = np.r_[np.c_[space.low, -identity], np.c_[-space.high, identity]]
        random = np.random.default_rng(0)
        self._noise = (
            random.standard_normal((_NEIGHBOURS, space.size)) * np.geomspace(1e-3, 1, _NEIGHBOURS)[:, None]
        )

    def minimise(
        self, cost: np.ndarray, matrix: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> Solution | None:
        """The columns are (p, y) for each atom in turn. None unless all the atoms end inside the support."""
        width = 1 + self.space.size
        atoms, floor = np.eye(len(cost) // width), np.resize(np.r_[0, np.full(width - 1, -np.inf)], len(cost))
        programme = LinearProgramme(matrix, (lower, upper), (floor, np.full(len(cost), np.inf)))
        new = self.planes
        for _ in range(_MOST_PASSES):
            self._check()
            programme.add_rows(np.kron(atoms, new), np.zeros(len(atoms) * len(new)))
            solution = programme.minimise(cost)
            if not isinstance(solution, Solution):
                return None
            columns = solution.columns.reshape(-1, width)
            columns = columns[columns[:, 0] > _WEIGHTLESS]
            if not len(new := self._cutting(columns[:, 1:] / columns[:, :1])):
                return solution
            self.planes = np.r_[self.planes, new]
        return None

    def _cutting(self, z: np.ndarray) -> np.ndarray:
        """Planes that cut off each z that is outside. Its neighbours give the other faces of its corner."""
        space, functions = self.space, self.space.functions
        depths = space.outside(functions.sides(space.tensor(z))).amax(1).cpu().numpy()
        z, depths = z[depths > 0], depths[depths > 0]
        if not len(z):
            return self.planes[:0]
        near = space.tensor((z[:, None] + depths[:, None, None] * self._noise).clip(space.low, space.high))
        near[:, 0] = space.tensor(z)
        slopes = functions.side_jacobian(near)
        constants = functions.sides(near) - (slopes * near[:, :, None]).sum(3)
        rows = torch.cat([constants[..., None], slopes], 3) / space.support_scale[:, None]
        planes = rows.flatten(1, 2).cpu().numpy()
        planes[..., 0] += _INSET
        planes = planes[(planes * np.c_[np.ones(len(z)), z][:, None]).sum(2) > depths[:, None] / 2]
        return planes[np.unique(planes.round(9), axis=0, return_index=True)[1]]

    def corner(self, z: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray | None:
        """The least of one linear function where another is ≤ 0, given their values and slopes at `z`."""
        objective, constraint = np.c_[values - slopes @ z, slopes]
        matrix = np.stack([np.eye(len(objective))[0], constraint])
        solution = self.minimise(objective, matrix, np.array([1, -np.inf]), np.array([1, -_INSET]))
        return solution and solution.columns[1:].clip(self.space.low, self.space.high)


class LinearAtoms:
    """(2.3) for one question, under means alone."""

    def __init__(self, at: AtPlan, question: Question, polyhedron: Polyhedron) -> None:
        self.at, self.question, self.polyhedron, self.space = at, question, polyhedron, at.space
        # The features and the excesses as rows on (1, z), from the mean and a step along each axis.
        steps = np.where(self.space.high > -self.space.low, self.space.high, self.space.low).clip(-1, 1)
        z = self.space.tensor(np.r_[0 * steps[None], np.diag(steps)])
        excess = (at.values(z).cpu().numpy()[:, question.entries] - question.levels) / question.scales
        self.features, self.excess = (
            np.c_[table[0], (table[1:] - table[0]).T / steps]
            for table in (self.space.features(z)[0].cpu().numpy(), excess)
        )

    def best(self, kind: Kind, start: WorstCase) -> WorstCase | Failure:
        """As from `MovingAtoms`. A probability is that of the entries which fail in the `start`."""
        if not np.isfinite(self.excess).all():
            return Failure.NOT_FINITE
        if kind is Kind.LEVEL:
            return self._highest_level()
        places, firsts = np.unique(start.atoms.places[start.tail], return_index=True)
        found = self._solved(places, None if kind is Kind.MEAN else 3 * self.question.margin)
        if found is None:
            return Failure.NO_LINEAR_OPTIMUM
        return self._checked(places, *found, start.atoms.z[start.tail][firsts])

    def _highest_level(self) -> WorstCase | Failure:
        """One entry alone reaches the level of its mean over the mass. Several may reach a higher one."""
        mass, space, places = self.question.mass, self.space, np.arange(len(self.excess))
        alone = [(place, found) for place in places if (found := self._solved(np.r_[place], None))]
        if not alone:
            return Failure.NO_LINEAR_OPTIMUM
        levels = [self.excess[place] @ found[0][1] / mass for place, found in alone]
        place, best = alone[int(np.argmax(levels))]
        chosen, smooth, low = np.r_[place], False, max(levels)
        peaks = self.excess[:, 0] + (self.excess[:, 1:] * [[space.low], [space.high]]).max(0).sum(1)
        high, level = peaks.max() if len(places) > 1 else low, low + 2 * _BRACKET * (1 + abs(low))
        while high - low > 4 * _BRACKET * (1 + abs(low)):
            # Just at a peak HiGHS may find no optimum. A level that is reached is still a lower bound.
            found = self._solved(places, level)
            if found is not None and (risk := found[0][1:, 0].sum()) >= mass:
                low, best, chosen, smooth = level, found, places, risk <= mass * (1 + _DISCONTINUITY)
            else:
                high = level
            level = (low + high) / 2
        used = np.r_[True, best[0][1:, 0] > _WEIGHTLESS]
        columns, multipliers = best[0][used], best[2][used]
        worst_case = self._checked(chosen[used[1:]], columns, best[1], multipliers, 0 * columns[1:, 1:])
        if smooth or isinstance(worst_case, Failure):
            return worst_case
        return worst_case._replace(dual=0 * worst_case.dual, slopes=None)

    def _solved(
        self, places: np.ndarray, rise: float | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The most mass at an excess of `rise` or, with none, the highest mean over the question's mass.

        Gives (p, y) for the body and each place, the dual, and the multiplier of each atom's failing.
        """
        space, tails, one = self.space, np.eye(1 + len(places))[1:], np.eye(1 + self.space.size)[0]
        excess = np.array([*map(np.kron, tails, self.excess[places])])
        masses = np.kron(tails, one)
        if rise is None:
            gains, rows, lower = excess.sum(0), masses, np.full(1, self.question.mass)
        else:
            gains, rows, lower = masses.sum(0), excess - rise * masses, np.zeros(len(places))
        matrix = np.r_[np.tile(self.features, 1 + len(places)), rows]
        upper = lower if rise is None else lower + np.inf
        solution = self.polyhedron.minimise(
            -_GAIN * gains, matrix, np.r_[space.lower, lower], np.r_[space.upper, upper]
        )
        if solution is None:
            return None
        dual, multipliers = np.split(solution.row_duals[: len(matrix)] / _GAIN, [len(space.lower)])
        return solution.columns.reshape(1 + len(places), -1), -dual, np.r_[0, multipliers]

    def _checked(
        self,
        places: np.ndarray,
        columns: np.ndarray,
        dual: np.ndarray,
        multipliers: np.ndarray,
        idle: np.ndarray,
    ) -> WorstCase | Failure:
        """The solution as a worst case, if it is in the set. A tail atom with no weight stays at `idle`."""
        space, weights = self.space, np.where(columns[:, 0] > _WEIGHTLESS, columns[:, 0], 0.0)
        z = columns[:, 1:] / np.maximum(columns[:, :1], _WEIGHTLESS)
        z = np.where(weights[:, None] > 0, z, np.r_[0 * idle[:1], idle]).clip(space.low, space.high)
        tail = np.arange(len(z)) > 0
        kept = tail | (weights > 0)
        (atoms,) = self.at.points([self.question], [z[kept]])
        if len(atoms.z) < kept.sum():
            return Failure.LEAVES_SUPPORT
        if space.misfit(atoms.features, weights[kept]) > 10 * _WEIGHTLESS:
            return Failure.MISSES_MOMENTS
        atoms = atoms._replace(places=np.r_[0, places][kept])
        return WorstCase(
            atoms, weights[kept], tail[kept], 0.0, space.admissible(dual), (weights * multipliers)[kept]
        )

"""The paper's M_k: the worst scenario to which some member of the set gives a probability of δ, alone.

For any dual function q ≥ 0 on the support, such a scenario u has δ q(u) ≤ E[q]. The search maximises the loss
under the limits of this kind found so far, and weighs the scenario that it finds. If that is too light, the
dual of the weighing is a new limit which excludes it. The limits hold for every plan.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from torch import Tensor

from torchrcc.diffusion.annealing import anneal
from torchrcc.diffusion.engine import Diffuser, Engine
from torchrcc.diffusion.local_problem import Rows
from torchrcc.diffusion.polish import polish
from torchrcc.diffusion.selection import distinct_best
from torchrcc.graph.kernel import padded_count
from torchrcc.worst_case.goal import Goal, Role
from torchrcc.worst_case.loss import UNDEFINED
from torchrcc.worst_case.objectives import FAR_ABOVE
from torchrcc.worst_case.programme import WeightProgramme
from torchrcc.worst_case.questions import Quantile, Witness
from torchrcc.worst_case.search import OnSupport, ScenarioSearch
from torchrcc.worst_case.space import Points, over_columns

_MOST_WEIGHINGS = 60
_MOST_LIMITS = 64
_STAGES = 4
_SLACK = 1e-7  # on a limit; ten times as much on a weight, so that a scenario on a limit counts as carried


class _LimitedLoss(OnSupport):
    """The loss to maximise, the tightest limit, and the support."""

    def outputs(self, points: Tensor, *data: Tensor) -> Sequence[Tensor]:
        plan, centre, scale, constants, linear, squares, custom = data
        coordinates = self.functions.coordinates
        offsets = coordinates.offsets(points)
        products = (offsets[:, None] * offsets).flatten(0, 1)
        limits = constants[:, None] + linear @ offsets + squares.flatten(1) @ products
        if custom.shape[1]:
            limits = limits + custom @ self.functions.custom(points)
        loss = over_columns(self.graph, coordinates.scenarios(points), plan).amax(0, keepdim=True)
        below = ((centre - loss) / scale).nan_to_num(-FAR_ABOVE, FAR_ABOVE, -FAR_ABOVE)
        rows = [below, limits.amax(0, keepdim=True) - 1]
        return [*rows, self.functions.support(points)] if self.has_support else rows


class SingleAtomSearch:
    """Works at the plan that was last set on the question's loss."""

    def __init__(self, question: Quantile, member: tuple[Points, np.ndarray], engine: Engine) -> None:
        self.question, self.engine = question, engine
        self.loss, self.space, self.mass = question.loss, question.space, question.planned
        self._member = member[0].take(member[1] > 0)
        self._pool = member[0]
        self._carried = member[0].take(member[1] >= self.mass)
        self._limits = np.zeros((1, len(self.space.lower)))  # rows q, with q(u) ≤ 1 wherever u can carry δ

    @cached_property
    def _diffuser(self) -> Diffuser:
        return Diffuser(self.engine, _LimitedLoss(self.loss, self.engine), "scenario")

    @cached_property
    def _dual_search(self) -> ScenarioSearch:
        return ScenarioSearch(self.loss, self.engine)

    def worst(self, level: float, tolerance: float, random: np.random.Generator) -> tuple[Points, float]:
        """The worst scenario found that can carry δ (one row, or none), and a bound on any such one's loss.

        The two are brought within `tolerance` of each other, unless the bound falls to `level` first.
        """
        self._carried = self.loss.scored(self._carried)
        known = self.loss.scored(Points.joined(self._carried, self.space.cloud))
        rivals, searched = known.take(slice(0)), False
        for _ in range(_MOST_WEIGHINGS):
            self.engine.check()
            starts = self._admitted(known)
            starts = Points.joined(rivals, starts.take(distinct_best(starts.z, -starts.losses, 2, 0.5)))
            rivals = self._admitted(Points.joined(starts, self._climbed(starts)))
            rivals = rivals.take(distinct_best(rivals.z, -rivals.losses, 3, 0.1))
            if rivals.losses.max(initial=-np.inf) > max(self._reached() + tolerance, level):
                searched = False
                self._weigh(self._centred(rivals.take(slice(1))), random)
            elif searched:
                break
            else:
                found, searched = self._diffused(rivals), True
                known = Points.joined(known, found)
                rivals = Points.joined(rivals, found.take(distinct_best(found.z, -found.losses, 4, 0.5)))
        else:
            self._retreat(rivals.take(slice(1)))
        worst = self._carried.take(np.argsort(-self._carried.losses)[:1])
        return worst, float(rivals.losses.max(initial=self._reached()))

    def _reached(self) -> float:
        return float(self._carried.losses.max(initial=-np.inf))

    def _admitted(self, points: Points) -> Points:
        return points.take((points.features @ self._limits.T <= 1 + _SLACK).all(1))

    def _centred(self, atom: Points) -> Points:
        """`atom` with the mean in each coordinate where that keeps its loss, so that it can carry more."""
        least = atom.losses[0] - 1e-12 * self.loss.scale
        for coordinate in np.argsort(-np.abs(atom.z[0])):
            z = np.where(np.arange(self.space.size) == coordinate, 0.0, atom.z)
            trial = self._admitted(self.loss.points(z))
            atom = trial if (trial.losses >= least).any() else atom
        return atom

    def _heaviest(self, atom: Points) -> Witness | None:
        """The member on the pool that gives `atom` the most weight."""
        pool = self.loss.scored(Points.joined(atom, self._member, self._pool))
        tail = np.arange(len(pool.z)) == 0
        solution = WeightProgramme(pool.features, self.space.lower, self.space.upper).maximise(1e3 * tail)
        if solution is None:
            return None
        weights, dual = solution[0], self.space.admissible(solution[1] / 1e3)
        used = tail | (weights > 0)
        return Witness(pool.take(used), weights[used], tail[used], float(atom.losses[0]), dual)

    def _keep_if_carried(self, witness: Witness | None) -> bool:
        if witness is None or witness.weights @ witness.tail < self.mass * (1 - 10 * _SLACK):
            return False
        self._carried = Points.joined(self._carried, witness.atoms.take(witness.tail))
        return True

    def _weigh(self, atom: Points, random: np.random.Generator) -> None:
        """Keep `atom` if it can carry δ. Otherwise learn limits and atoms from the attempt."""
        witness = self._heaviest(atom)
        if witness is None:
            self._pool = self._pool.take(slice(len(self._pool.z) // 2, None))
            return
        if self._keep_if_carried(witness):
            return
        self._learn(witness, random)
        # Newton's method on (2.3) with one failing atom: a scenario that does carry δ, and a tight limit.
        moved = self.question.move(witness) if witness.weights[0] > 0 else None
        if moved is not None and self._keep_if_carried(moved) and moved.dual.any():
            self._learn(moved, random)

    def _learn(self, witness: Witness, random: np.random.Generator) -> None:
        """Make a limit of the witness's dual, and give its lowest points to the next weighing."""
        space, dual = self.space, witness.dual
        known = Points.joined(space.cloud, self._pool, witness.atoms)
        found = self._dual_search.run(Goal(dual, 0.0, 0.0, (Role.LOWEST,)), known, witness.atoms, random)
        floor = (Points.joined(known, found.everything).features @ dual).min()
        mean = space.expectation(dual) - floor
        if mean > 1e-12 * np.abs(dual).max():
            limit = np.r_[dual[0] - floor, dual[1:]] * self.mass / mean
            self._limits = np.vstack([self._limits, limit])[-_MOST_LIMITS:]
        pool = Points.joined(self._pool, found.optima, witness.atoms)
        self._pool = pool.take(slice(-300 - 4 * len(dual), None))

    def _retreat(self, rival: Points) -> None:
        """The limits have not closed in: bisect from the worst carried scenario towards the rival."""
        if not len(rival.z) or not len(self._carried.z):
            return
        near, far = self._carried.z[self._carried.losses.argmax()], rival.z[0]
        for _ in range(20):
            middle = (near + far) / 2
            atom = self.loss.points(middle[None])
            carried = len(atom.z) > 0 and self._keep_if_carried(self._heaviest(atom))
            near, far = (middle, far) if carried else (near, middle)

    def _diffused(self, warm: Points) -> Points:
        """The best particles of a global search under the limits, which they may still break a little."""
        space, loss = self.space, self.loss
        limits = np.resize(self._limits, (padded_count(len(self._limits), 16), len(space.lower)))
        polynomials = zip(*map(space.polynomial, limits), strict=True)
        centre = float(np.median(self._carried.losses)) if len(self._carried.z) else 0.0
        data = [self.engine.tensor(part) for part in (loss.plan, centre, loss.scale)]
        data += [self.engine.tensor(np.array(part)) for part in polynomials]
        cost = (3 + space.support_count + space.size) * space.size + loss.graph.largest_tensor + len(limits)
        findings = anneal(self._diffuser, data, cost, _STAGES, warm.z)
        best = distinct_best(findings.points, findings.merits, 8, 0.5)
        return loss.points(findings.points[best].clip(space.low, space.high))

    def _climbed(self, starts: Points) -> Points:
        """A local maximum of the loss under the limits, from each start."""
        defined = starts.take(starts.losses < UNDEFINED)
        with np.errstate(all="ignore"):
            ends = [self._climb(z, entry) for z, entry in zip(defined.z, defined.entries, strict=True)]
        return self.loss.points(np.array(ends)) if ends else defined

    def _climb(self, start: np.ndarray, entry: int) -> np.ndarray:
        space, width = self.space, self.space.high - self.space.low
        no_hessians = np.zeros((1, space.custom_count)), np.zeros((1, space.support_count))

        def unscaled(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            local = self.loss.local((space.low + width * point)[None], np.array([entry]), *no_hessians)
            features = space.standard_features(space.raw_features(local.offsets, local.custom))[0]
            slopes = space.feature_slopes(local.offsets, local.custom_slope)[0]
            # Just inside the support, since a point that rounding leaves outside it is lost.
            values = np.r_[
                -local.loss / self.loss.scale, self._limits @ features - 1, local.support[0] + 1e-12
            ]
            jacobian = np.vstack(
                [-local.loss_slope / self.loss.scale, self._limits @ slopes, local.support_slope[0]]
            )
            return values, np.nan_to_num(jacobian * width)

        point = (start - space.low) / width
        shift = np.zeros(1 + len(self._limits) + space.support_count)
        shift[0] = unscaled(point)[0][0]

        def problem(point: np.ndarray) -> Rows:
            values, jacobian = unscaled(point)
            return Rows((values - shift) / width.max(), jacobian / width.max(), 1, 0)

        return (space.low + width * polish(problem, point, thorough=False).point).clip(space.low, space.high)

"""D_k: the best plan against the cuts found so far."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torchrcc.ambiguity.cuts import Cut, CutTable
from torchrcc.diffusion.annealing import Findings
from torchrcc.diffusion.engine import usual_swarm
from torchrcc.diffusion.selection import distinct_best
from torchrcc.graph.tape import Linearisation
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.assignments import Assignment, Assignments
from torchrcc.planning.landscape import PlanSwarm
from torchrcc.planning.scaling import Proximal, Scaled, Unscaled, nearest_defined
from torchrcc.planning.sparse_search import SparseSearch
from torchrcc.solvers.local_problem import Refined
from torchrcc.solvers.refinement import LARGEST_FOR_SLSQP, refine_holding

Linearised = tuple[np.ndarray, np.ndarray]

_FEASIBLE = 1e-7
_MOST_WORK = 200_000_000  # to which a search may be lengthened: numbers in a step, times stages
_SWARM_CUTS, _MOST_SWARM_CUTS = 4, 24  # beside one for each variable: the nearest to binding
_REFINEMENT_CUTS = 48  # beside four for each variable. Any other that the result breaks is then added.
_LINEAR_EFFORT = 0.3  # a linear model has no other optimum to find
_AGREEING_SHARE = 0.03  # of the independent particles
_MOST_STARTS = 6  # of basin hopping, each of which costs a descent
_JURY = 3  # independent particles that are refined, if too few got to the optimum by themselves


@dataclass(frozen=True)
class Candidate:
    """A local optimum of the model. `value` is a loss, in the user's units."""

    point: np.ndarray
    value: float
    violation: float
    binding: Sequence[tuple[Cut, float]] = ()  # each with the objective's slope in it

    @property
    def feasible(self) -> bool:
        return self.violation <= _FEASIBLE

    @property
    def rank(self) -> tuple[float, float]:
        return (0.0 if self.feasible else self.violation), self.value


class Survey(NamedTuple):
    candidates: list[Candidate]  # the best first
    agreed: bool  # whether many independent particles ended at the best value
    spread: float


class Master:
    def __init__(self, swarm: PlanSwarm) -> None:
        self.swarm, self.space, self.engine, self.losses = swarm, swarm.space, swarm.engine, swarm.losses
        self.cuts: list[Cut] = []
        self.warm = np.zeros((0, self.space.size))
        self.hops = self.space.sparse is not None and self.space.sparse.hops  # in place of a swarm
        self.bound = -np.inf  # on the loss: a search that reaches it can stop
        # Is told of each better feasible point, in the middle of a search that may take minutes.
        self.offer: Callable[[np.ndarray], object] = lambda point: None

    def is_objective(self, cut: Cut) -> bool:
        return self.losses is not None and cut.entries[0] in self.losses.entries.get(OBJECTIVE, ())

    def rows(self, cuts: Sequence[Cut], point: np.ndarray, margins: np.ndarray | None = None) -> Linearised:
        """The cuts' values, and their slopes in the unit box."""
        return self._function(cuts, margins)(point)

    def _function(
        self, cuts: Sequence[Cut], margins: np.ndarray | None
    ) -> Callable[[np.ndarray], Linearised]:
        losses, space = self.losses, self.space
        if not cuts or losses is None:
            return lambda point: (np.zeros(0), np.zeros((0, space.size)))
        table, raised = CutTable.of(cuts), None if margins is None else torch.tensor(margins)
        tilts = np.array([np.zeros(space.size) if cut.tilt is None else cut.tilt for cut in cuts])

        def rows(point: np.ndarray) -> Linearised:
            plan = space.plan(point)
            values, slopes = (
                part[..., 0].numpy() for part in table.linearised(losses, plan[:, None], raised)
            )
            return values + tilts @ plan.numpy(), (slopes + tilts) * space.width

        return rows

    def _nearest(self, cuts: Sequence[Cut], points: np.ndarray, most: int) -> list[Cut]:
        """Those that are the nearest to binding at one of `points`; the objective's first."""
        objective = np.array([self.is_objective(cut) for cut in cuts], dtype=bool)
        ranks = np.zeros(len(cuts))
        if len(cuts) > most:
            orders = [
                (-self._heights(cuts, objective, point)).argsort(kind="stable").argsort() for point in points
            ]
            ranks = np.min([order * (1 + turn) for turn, order in enumerate(orders)], 0).astype(float)
            ranks[np.flatnonzero(objective)[ranks[objective].argsort()[:1]]] = -1
        chosen = np.sort(ranks.argsort(kind="stable")[:most])
        return [cuts[index] for index in chosen[np.argsort(~objective[chosen], kind="stable")]]

    def _heights(self, cuts: Sequence[Cut], objective: np.ndarray, point: np.ndarray) -> np.ndarray:
        values, slopes = self.rows(cuts, point)
        values = np.nan_to_num(values, nan=1e300)
        with np.errstate(all="ignore"):
            return (values - objective * values[objective].max(initial=-1e300)) / (
                np.linalg.norm(slopes, axis=1) + 1e-300
            )

    def survey(self, effort: float = 1) -> Survey:
        """Search globally, and refine the best distinct particles."""
        if self.hops:
            return self._hopped(effort)
        size, radius = self.space.size, 0.03 * self.space.size**0.5
        # A linear programme has no other optimum for the swarm to find, so there a few cuts serve as a start.
        most = min(_SWARM_CUTS + size * (not self.is_linear(self.cuts)), _MOST_SWARM_CUTS)
        cuts = self._nearest(self.cuts, np.vstack([self.warm, self.space.probes])[:4], most)
        table = CutTable.of(cuts) if cuts else None
        stages, cost = int(6 + 1.5 * size**0.5), self.swarm.cost(table)
        work = stages * usual_swarm(cost) * (cost + self.space.matrix.size // 4)
        effort = min(effort, _LINEAR_EFFORT if self.is_linear(self.cuts) else max(_MOST_WORK // work, 1))
        findings = self.swarm.run(
            table, sum(not self.is_objective(cut) for cut in cuts), int(effort * stages), self.warm
        )
        linear = self.is_linear(self.cuts)
        count = 1 if linear else max(int((4 if size <= 64 else 2) * min(effort, 3)), 1)
        chosen = distinct_best(findings.points, findings.merits, count, radius)
        starts = findings.points[chosen] if len(chosen) else findings.points[:1]
        if count > 1 and np.linalg.norm(starts - findings.safest[0], axis=1).min() > radius:
            starts = np.vstack([starts, findings.safest[0]])
        candidates = sorted((self.refine(start.clip(0, 1), thorough=False) for start in starts), key=_rank)
        if self.space.integer.any():
            candidates = sorted(self._reassigned(candidates), key=_rank)
        candidates[0] = min(self.refine(candidates[0].point), candidates[0], key=_rank)
        kept = distinct_best(findings.points, findings.merits, 16, radius / 3)
        self.warm = np.vstack([*(candidate.point for candidate in candidates), findings.points[kept]])
        return Survey(
            candidates, linear or effort < 1 or self._agreed(findings, candidates[0]), findings.spread
        )

    def _hopped(self, effort: float) -> Survey:
        """The same by basin hopping, under every cut. The best warm point goes on from the last search."""
        space, cuts = self.space, list(self.cuts)
        known = self.warm[:_MOST_STARTS] if len(self.warm) else self.engine.random.random((1, space.size))
        first, *others = {point.tobytes(): space.rounded(point) for point in known}.values()
        problem, start = self._scaled(first, cuts, None, None, space.integer, sparse=True)
        search = self._sparse_search(problem, cuts, start)
        for best in search.hops(others, space.integer, effort, self.bound):
            if not best.rank[0]:
                self.offer(space.snapped(best.point))
        candidate = self._candidate(problem, cuts, best)
        if space.integer.any():
            candidate = next(self._reassigned([candidate]))
        self.warm = candidate.point[None]
        return Survey([candidate], search.settled and candidate.feasible, float(problem.scales[0]))

    def _reassigned(self, candidates: list[Candidate]) -> Iterator[Candidate]:
        """Each distinct assignment of the integers, after a local search of them."""
        seen: set[Assignment] = set()
        for candidate in candidates:
            if (assignment := self.space.assignment(candidate.point)) not in seen:
                candidate = Assignments(self).best(candidate, thorough=not seen) or candidate
                seen |= {assignment, self.space.assignment(candidate.point)}
            yield candidate

    def _agreed(self, findings: Findings, best: Candidate) -> bool:
        # An objective with steep walls has a vast spread, beside which all its minima look alike.
        near = 3e-3 * np.clip(abs(best.value), 1e-3 * findings.spread, findings.spread)
        if (
            not best.feasible
            or (np.abs(findings.independent[:, -1] - best.value) < near).mean() > _AGREEING_SHARE
        ):
            return best.feasible
        integer = self.space.integer.any()
        if not self.cuts and not integer:
            return False
        # The swarm sees only some of the cuts, and many rows slow its last steps.
        jury = (self.refine(point.clip(0, 1), thorough=False) for point in findings.independent[:_JURY, :-1])
        if integer:
            jury = (Assignments(self).best(each, thorough=False) or each for each in jury)
        return any(each.feasible and abs(each.value - best.value) < near for each in jury)

    def _are_linear(self, cuts: Sequence[Cut]) -> bool:
        losses = self.losses
        return losses is not None and losses.linear_in_plan and all(cut.weights is not None for cut in cuts)

    def is_linear(self, cuts: Sequence[Cut]) -> bool:
        return self.space.all_linear and self._are_linear(cuts)

    def refine(
        self,
        start: np.ndarray,
        thorough: bool = True,
        margins: np.ndarray | None = None,
        more: Sequence[Cut] = (),
        proximal: Proximal | None = None,
    ) -> Candidate:
        """A local optimum under the cuts and `more`, with each entry raised by its margin.

        Integers are rounded, and held.
        """
        cuts, most = [*more, *self.cuts], _REFINEMENT_CUTS + 4 * self.space.size
        start = self.space.rounded(start)
        chosen = self._nearest(cuts, start[None], most)
        while True:
            candidate = self._refined(start, thorough, chosen, margins, proximal, self.space.integer)
            known = set(map(id, chosen))
            others = [cut for cut in cuts if id(cut) not in known]
            levels = np.array([candidate.value if self.is_objective(cut) else 0.0 for cut in others])
            broken = np.flatnonzero(~(self.rows(others, candidate.point, margins)[0] <= levels))
            if not len(broken) or not candidate.feasible:
                return candidate
            start = candidate.point
            chosen += self._nearest([others[index] for index in broken], start[None], most)

    def fractional(self, start: np.ndarray, more: Sequence[Cut] = ()) -> Candidate:
        """A rough local optimum with the integers free to take fractions."""
        cuts = self._nearest([*more, *self.cuts], start[None], _REFINEMENT_CUTS + 4 * self.space.size)
        return self._refined(start, False, cuts, None, None, np.zeros(self.space.size, dtype=bool))

    def _order(self, cuts: Sequence[Cut]) -> tuple[np.ndarray, int]:
        """Puts the objective's pieces first among the certain rows and the cuts, and counts them."""
        certain = np.arange(self.space.objective_rows + len(self.space.names)) < self.space.objective_rows
        is_piece = np.r_[certain, [*map(self.is_objective, cuts)]].astype(bool)
        return np.argsort(~is_piece, kind="stable"), int(is_piece.sum())

    def linearised(
        self, cuts: Sequence[Cut], margins: np.ndarray | None = None, near: np.ndarray | None = None
    ) -> tuple[Callable[[np.ndarray], Linearised], int]:
        """All of D_k's rows at a point, and how many are the objective's pieces. The equalities follow those.

        Linear cuts are evaluated once, at `near`.
        """
        sparse = self.space.sparse is not None
        unscaled = self._unscaled(cuts, margins, near, sparse)

        def rows(point: np.ndarray) -> Linearised:
            values, slopes, _ = unscaled(point)
            return values, slopes.toarray() if sparse else slopes

        return rows, self._order(cuts)[1]

    def _unscaled(
        self, cuts: Sequence[Cut], margins: np.ndarray | None, near: np.ndarray | None, sparse: bool
    ) -> Unscaled:
        space, order = self.space, self._order(cuts)[0]
        if space.sparse and sparse:
            at_plan = space.sparse.rows(cuts, margins, order)
            return lambda point: at_plan(space.plan(point).numpy())
        cut_rows = self._function(cuts, margins)
        if near is not None and self._are_linear(cuts):
            cut_rows = partial(_on_planes, near, *cut_rows(near))

        def rows(point: np.ndarray) -> Linearisation:
            self.engine.check()
            parts = space.certain_rows(point), cut_rows(point)
            values, slopes = (np.concatenate(column)[order] for column in zip(*parts, strict=True))
            return Linearisation(values, slopes)

        return rows

    def _scaled(
        self,
        start: np.ndarray,
        cuts: list[Cut],
        margins: np.ndarray | None,
        proximal: Proximal | None,
        held: np.ndarray,
        sparse: bool,
    ) -> tuple[Scaled, np.ndarray]:
        """The local problem, and a start at which it is defined."""
        space, unscaled = self.space, self._unscaled(cuts, margins, start, sparse)
        start = nearest_defined(
            unscaled, start, lambda: np.where(held, start, np.vstack([self.warm, space.probes]))
        )
        return Scaled(unscaled, self._order(cuts)[1], space, start, proximal), start

    def _sparse_search(self, problem: Scaled, cuts: list[Cut], start: np.ndarray) -> SparseSearch:
        model = self.space.sparse
        assert model is not None
        structure = model.structure(cuts, self._order(cuts)[0][problem.pieces :])
        return SparseSearch(model, problem, structure, start, self.engine)

    def _refined(
        self,
        start: np.ndarray,
        thorough: bool,
        cuts: list[Cut],
        margins: np.ndarray | None,
        proximal: Proximal | None,
        held: np.ndarray,
    ) -> Candidate:
        # A proximal term is dense and nonlinear, which suits SLSQP as far as that can go.
        sparse = self.space.sparse is not None and (proximal is None or len(start) > LARGEST_FOR_SLSQP)
        problem, start = self._scaled(start, cuts, margins, proximal, held, sparse)
        with np.errstate(all="ignore"):
            if sparse:
                search = self._sparse_search(problem, cuts, start)
                refined = search.refine(search.start, held, thorough)
            else:
                linear = proximal is None and self.is_linear(cuts)
                refined = refine_holding(held, problem, start, thorough, linear)
        return self._candidate(problem, cuts, refined)

    def _candidate(self, problem: Scaled, cuts: list[Cut], refined: Refined) -> Candidate:
        space, point = self.space, self.space.snapped(refined.point)
        value = np.nan_to_num(problem.unscaled(point)[0][: problem.pieces], nan=np.inf, posinf=np.inf).max()
        multipliers = np.abs(refined.multipliers) * problem.scales[0] / problem.scales
        multipliers = multipliers[self._order(cuts)[0].argsort()][space.objective_rows + len(space.names) :]
        violation = max(
            space.breaches(space.plan(point))[1].max(initial=0.0),
            refined.rows.breaches[len(space.names) :].max(initial=0.0),
            0.0 if np.isfinite(value) else np.inf,
        )
        binding = [
            (cut, float(multiplier))
            for cut, multiplier in zip(cuts, multipliers, strict=True)
            if multiplier > 0
        ]
        return Candidate(point, float(value), float(violation), binding)


def _on_planes(origin: np.ndarray, values: np.ndarray, slopes: np.ndarray, point: np.ndarray) -> Linearised:
    return values + slopes @ (point - origin), slopes


def _rank(candidate: Candidate) -> tuple[float, float]:
    return candidate.rank

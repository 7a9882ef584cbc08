"""Newton's method on (2.3), in which the atoms move as well as their weights, for many questions at once.

Each atom is a small problem of its own, tied to the others of its question through the dual. The atoms of the
body carry what the moments leave over. Those of the tail have one of three aims, given a mass m:

    PROBABILITY   the most mass that fails (m is a guess of it)
    LEVEL         the highest level at which a mass m fails: the value at risk
    MEAN          the highest mean loss over a mass m: CVaR, or for m = 1 the expectation

Each aim is scaled so that q has a curvature of about 1. The method is local and may not converge; a
distribution that it returns is checked, and its dual is priced like any other.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrcc.ambiguity.moments.subproblem.arrangement import TWINS, arranged, boxes
from torchrcc.ambiguity.moments.subproblem.body import ConicBody, Matrices
from torchrcc.ambiguity.moments.subproblem.failure import Failure
from torchrcc.ambiguity.moments.subproblem.newton import KEPT, Aim, Atoms, Newton, Prices, dot, snapped, times
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Points, Question, WorstCase
from torchrcc.graph.capture import Captured

_PATIENCE = 20  # steps in which the error must halve
_MOST_STEPS = 80
_INSET = 1e-3
_FINAL_GAP = 1e-8  # below this, rounding spoils the steps
_RESTING_GAP = 30 * _FINAL_GAP
_STUCK = 0.02  # a step this short
_GAP_FALL = 0.05  # after a full step
_TO_BOUNDARY = 0.98
_GIVE = 0.01  # of a complementary product
_ATOM_SHARE = 0.3  # of the gap, in the barrier of the atoms' own constraints
_LEAST_SHARE = 0.1  # of the tail's mass, and of the body's, in a start
_LEAST_DAMPING = 1e-4
_DAMPING = 0.1  # as a share of the gap
_STIFF = 30.0  # in its place, for atoms that are nearly right
_MISFIT = 2e-8  # of the moments of a distribution that is returned
_NEGLIGIBLE = 1e-10  # an atom's effect on any moment


class Kind(Enum):
    PROBABILITY, LEVEL, MEAN = range(3)


class Task(NamedTuple):
    kind: Kind
    aim: Aim
    mass: Tensor  # [questions, 1]
    rise: Tensor  # the excess at which the level starts
    stiffness: float  # the damping of the atoms' moves, as a share of the gap
    extra: int  # how many prices there are beside the rows': of the tail's mass, and the level


class State(NamedTuple):
    atoms: Atoms
    weights: Tensor  # of the atoms, and then the slacks of the rows that are inequalities
    reduced_costs: Tensor
    body: Matrices | tuple[()]
    prices: Tensor
    gap: Tensor  # between the primal and the dual, at which the next step aims
    error: Tensor  # as a share of that allowed


class _Draft(NamedTuple):
    """A distribution at which the steps have converged, before it is checked against the set."""

    z: np.ndarray
    weights: np.ndarray
    tail: np.ndarray
    places: np.ndarray
    slopes: np.ndarray
    dual: np.ndarray


class MovingAtoms:
    """The body is a moment matrix if `conic`, and otherwise atoms that move like those of the tail."""

    def __init__(self, newton: Newton, check: Callable[[], None], conic: bool) -> None:
        self.newton, self.space, self._check = newton, newton.space, check
        lower, upper, ranges = self.space.lower, self.space.upper, conic * self.space.size
        # The conditions become equalities: a row for each finite end of a range, with a slack.
        equal = upper - lower < 1e-9
        below, above = (np.flatnonzero(~equal & np.isfinite(end)) for end in (lower, upper))
        sides = np.r_[np.zeros(equal.sum()), -np.ones(len(below)), np.ones(len(above)), -np.ones(ranges)]
        self._features = self.space.tensor(np.r_[np.flatnonzero(equal), below, above])
        self._targets = self.space.tensor(np.r_[lower[equal], lower[below], upper[above], np.zeros(ranges)])
        self._slack_columns = self.space.tensor(np.diag(sides)[:, sides != 0])
        self._rows, self._ranges = len(sides), ranges
        self._body = ConicBody(self.space, self._features) if conic else None
        self._step = Captured(self._stepped)

    def solve(
        self, at: AtPlan, kind: Kind, questions: Sequence[Question], starts: Sequence[WorstCase], near: bool
    ) -> list[WorstCase | Failure]:
        """For each start, the local optimum that it leads to, or the reason why it leads to none."""
        if not starts:
            return []
        task, state = self._begin(at, kind, questions, starts, near)
        return self._ends(at, questions, task, self._run(task, state))

    def _begin(
        self, at: AtPlan, kind: Kind, questions: Sequence[Question], starts: Sequence[WorstCase], near: bool
    ) -> tuple[Task, State]:
        """A start need not fit the moments. Its value is the mass, or the level, that it hopes for.

        Atoms that are `near` their optima are held while the prices form, lest they slip off their slivers.
        """
        tensor, newton = self.space.tensor, self.newton
        # Under a conic body, the atoms of one linear entry can all be replaced by their mean.
        as_one = (
            self._body
            and newton.losses.linear_in_scenario
            and max(each.value for each in starts) * (kind is Kind.PROBABILITY) < 0.5
        )
        reach = np.inf if as_one else TWINS
        bodies, *tables = arranged(starts, self._body is None, reach)
        batch, (z, places, weights) = at.batch(questions), map(tensor, tables)
        values = tensor(np.array([[start.value] for start in starts]))
        mass = values if kind is Kind.PROBABILITY else tensor(np.array([[each.mass] for each in questions]))
        tail = torch.arange(z.shape[1], device=z.device) >= bodies
        mixes = z.new_zeros(*weights.shape, 2, 2)
        mixes[..., 0, 0] = 1
        mixes[..., int(kind is not Kind.MEAN), 1] = tail * (2 / mass.sqrt() if kind is Kind.MEAN else 1)
        entries, levels, scales = (table.gather(1, places) for table in batch[1:4])
        low, high = boxes(at, z, entries)
        aim = Aim(batch.plan, entries, levels, scales, mixes, low, high, bodies)
        rise = {Kind.PROBABILITY: 3 * batch.margins, Kind.LEVEL: values, Kind.MEAN: 0 * values}[kind]
        extra = {Kind.PROBABILITY: 0, Kind.LEVEL: 2, Kind.MEAN: int(questions[0].mass < 1)}[kind]
        task = Task(kind, aim, mass, rise[:, 0], _STIFF if near else _DAMPING, extra)

        return task, self._centred(task, z, weights)

    def _centred(self, task: Task, z: Tensor, weights: Tensor) -> State:
        """A start near the central path, with the q of Chebyshev's inequality: about 1 / mass on the tail."""
        newton, aim, mass, product = self.newton, task.aim, task.mass, torch.ones_like(task.mass)
        weights = weights.maximum(_LEAST_SHARE * mass / z.shape[1])
        weights = pad(weights, (0, self._slack_columns.shape[1]), value=1.0)
        gap, prices = product[:, 0] * self._pairs(weights), z.new_zeros(len(z), self._rows + 2)
        body: Matrices | tuple[()] = ()
        if self._body:
            body = self._body.begin((1 - mass).clamp_min(_LEAST_SHARE), product)
            prices = pad(self._body.prices(body.form), (0, 2))
        local, at = newton.begin(aim, self._prices(task, prices), z, _INSET)
        if task.extra:
            prices[:, self._rows] = 1 - (at.value * mass)[:, aim.bodies :].amin(1)
        barrier, steepness = self._barrier(task, gap), at.normals[:, :, 0].norm(dim=2)
        multipliers = 2 / mass.sqrt() * (steepness > 0)
        if task.kind is Kind.PROBABILITY:
            multipliers = (at.slope.norm(dim=2) / (steepness + 1e-12)).clamp(
                multipliers / 10, 100 * multipliers
            )
        slacks = (-at.constraints).maximum((barrier / multipliers.clamp_min(1))[..., None])
        multipliers = pad(multipliers[..., None], (0, newton.rows - 1))
        atoms = newton.atoms(
            aim, local, slacks, multipliers, barrier, torch.full_like(barrier, max(task.stiffness, 1))
        )
        return State(atoms, weights, product / weights, body, prices, gap, gap + torch.inf)

    def _run(self, task: Task, state: State) -> State:
        errors = []
        for _ in range(_MOST_STEPS):
            self._check()
            state = self._step(task, state)
            errors.append(state.error.cpu().numpy())
            going = (errors[-1] >= 1) & np.isfinite(errors[-1])
            if len(errors) > 2 * _PATIENCE:
                going &= np.min(errors[-_PATIENCE:], 0) < 0.5 * np.min(errors[:-_PATIENCE], 0)
            if not going.any():
                break
        return state

    def _ends(
        self, at: AtPlan, questions: Sequence[Question], task: Task, state: State
    ) -> list[WorstCase | Failure]:
        """The distribution of each question that has converged, once it is seen to be in the set."""
        drafts = self._drafts(questions, task, state)
        converged = {row: draft for row, draft in enumerate(drafts) if isinstance(draft, _Draft)}
        atoms: dict[int, Points] = {}
        if converged:
            points = at.points([questions[row] for row in converged], [each.z for each in converged.values()])
            atoms = dict(zip(converged, points, strict=True))
        return [
            draft if isinstance(draft, Failure) else self._checked(draft, atoms[row])
            for row, draft in enumerate(drafts)
        ]

    def _drafts(self, questions: Sequence[Question], task: Task, state: State) -> list[_Draft | Failure]:
        """What the last step holds for each question, on the host, with a conic body turned into atoms."""
        aim, count = task.aim, task.aim.entries.shape[1]
        z = snapped(aim, state.atoms.local.z).cpu().numpy()
        weights = state.weights[:, :count].cpu().numpy()
        multipliers = state.atoms.multipliers[..., 0].cpu().numpy()
        duals = (self._duals(state.prices) * _dual_unit(task)).cpu().numpy()
        entries, masses, errors = (part.cpu().numpy() for part in (aim.entries, task.mass, state.error))
        moments = state.body.moments.cpu().numpy() if state.body else np.zeros(0)

        def draft(row: int) -> _Draft | Failure:
            if not np.isfinite(errors[row]):
                return Failure.NOT_FINITE
            if errors[row] >= 1:
                return Failure.STALLED
            body = self._body.atoms(moments[row]) if self._body else (z[row, :0], weights[row, :0])
            if body is None:
                return Failure.NO_BODY_ATOMS
            body_z, body_weights = body
            every_z, every_weight = np.vstack([body_z, z[row]]), np.r_[body_weights, weights[row]]
            blanks = np.zeros(len(body_z), dtype=int)
            places = np.r_[blanks, (entries[row, :, None] == questions[row].entries).argmax(1)]
            tail = np.arange(len(every_z)) >= len(body_z) + aim.bodies
            slopes = every_weight * tail * np.r_[blanks, multipliers[row]] * masses[row]
            # Atoms of the tail are kept with no weight too, for they may have some at another plan.
            kept = tail | (every_weight * (1 + (every_z**2).sum(1)) > _NEGLIGIBLE)
            return _Draft(
                every_z[kept], every_weight[kept], tail[kept], places[kept], slopes[kept], duals[row]
            )

        return [draft(row) for row in range(len(questions))]

    def _checked(self, draft: _Draft, atoms: Points) -> WorstCase | Failure:
        """The draft as a worst case, if it is a member of the set. `atoms` are its points in the support."""
        if len(atoms.z) < len(draft.z):
            return Failure.LEAVES_SUPPORT
        if not self.space.misfit(atoms.features, draft.weights) <= _MISFIT:
            return Failure.MISSES_MOMENTS
        atoms = atoms._replace(places=np.where(draft.tail, draft.places, atoms.places))
        return WorstCase(
            atoms, draft.weights, draft.tail, 0.0, self.space.admissible(draft.dual), draft.slopes
        )

    def _duals(self, prices: Tensor) -> Tensor:
        duals = prices.new_zeros(len(prices), len(self.space.lower))
        return duals.index_add(1, self._features, prices[:, : len(self._features)])

    def _prices(self, task: Task, prices: Tensor) -> Prices:
        return self.newton.prices(self._duals(prices), task.rise + prices[:, -1])

    def _pairs(self, weights: Tensor) -> int:
        """How many complementary products make up the gap."""
        return weights.shape[1] + (self._body.size if self._body else 0)

    def _barrier(self, task: Task, gap: Tensor) -> Tensor:
        """Of each atom's own constraints, for each unit of its mass."""
        tail = torch.arange(task.aim.entries.shape[1], device=gap.device) >= task.aim.bodies
        return (
            torch.where(tail, 1 / task.mass, 1.0)
            * gap[:, None].clamp_max(1)
            * (_ATOM_SHARE / (1 + self.space.size) / max(task.stiffness, 1))
        )

    def _stepped(self, task: Task, state: State) -> State:
        """The atoms' moves are eliminated, which leaves one small system in the prices and the weights."""
        newton, aim, rows, size, extra = self.newton, task.aim, self._rows, self.space.size, task.extra
        atoms, count, unknowns = state.atoms, aim.entries.shape[1], self._rows + task.extra
        barrier, weights = self._barrier(task, state.gap), state.weights[:, :count]
        product = state.gap[:, None] / self._pairs(state.weights)
        # An atom that cannot follow the level must let go of it. It can once it has no weight.
        give = product.expand_as(weights) * (task.kind is Kind.LEVEL) * _GIVE
        system = newton.system(aim, self._prices(task, state.prices), atoms, barrier, give)
        at, customs = system.at, slice(1, 1 + newton.customs)
        features, slopes = self.space.linearised(
            at.lifted, atoms.local.values[..., customs], atoms.local.slopes[:, :, customs]
        )
        tail = (torch.arange(count, device=weights.device) >= aim.bodies) / task.mass
        pull = tail * task.mass.sqrt() / 2  # what a unit of multiplier and of weight adds to a sum of 1
        own = torch.stack([tail, pull * atoms.multipliers[..., 0]], 1)[:, :extra]
        columns = torch.cat([pad(features[..., self._features], (0, self._ranges)).mT, own], 1)
        columns = torch.cat(
            [columns, pad(self._slack_columns, (0, 0, 0, extra)).expand(len(weights), -1, -1)], 2
        )
        residual = times(columns, state.weights) - pad(self._targets, (0, extra), value=1.0)

        constraints = at.constraints - pad(
            (give * atoms.multipliers[..., 0])[..., None], (0, newton.rows - 1)
        )
        tail_cost = -1.0 if task.kind is Kind.PROBABILITY else state.prices[:, rows, None]
        costs = at.value + tail * tail_cost + give * atoms.multipliers[..., 0].square() / 2
        costs = costs + dot(atoms.multipliers[..., : newton.rows], constraints + atoms.slacks)
        costs = torch.cat([costs, state.prices[:, :rows] @ self._slack_columns], 1)

        coupling = pad(slopes[:, :, self._features], (0, newton.rows, 0, self._ranges + extra))
        if task.kind is Kind.LEVEL:
            coupling[:, :, -1, size] = pull
        response = coupling @ system.inverse
        weighted = (coupling * weights[..., None, None]).transpose(1, 2).flatten(2)
        schur = weighted @ response.transpose(1, 2).flatten(2).mT
        drift = times(
            weighted, (system.step - pad(atoms.multipliers[..., :1], (size, newton.rows - 1))).flatten(1)
        )
        unpriced = (state.weights * (costs - state.reduced_costs)).abs().sum(1)
        if self._body and state.body:
            body = self._body.linearised(state.body, state.prices[:, :rows], product)
            residual, drift = residual + pad(body.rows, (0, extra)), drift + pad(body.drift, (0, extra))
            schur, unpriced = (
                schur + pad(body.schur, (0, extra, 0, extra)),
                unpriced + body.misfit.abs().amax((1, 2)),
            )
        diagonal = pad(state.reduced_costs / state.weights, (unknowns, 0), value=-1e-13)
        matrix = torch.cat([torch.cat([-schur, columns], 2), pad(columns.mT, (0, columns.shape[2]))], 1)
        right = torch.cat([-residual - drift, product / state.weights - costs], 1)
        solution = torch.linalg.solve_ex(matrix + torch.diag_embed(diagonal), right).result.nan_to_num(
            0.0, 0.0, 0.0
        )
        dual_step, weight_step = solution[:, :unknowns], solution[:, unknowns:]
        cost_step = (product - state.reduced_costs * weight_step) / state.weights - state.reduced_costs
        step = system.step - (dual_step[:, None, None] @ response)[:, :, 0]

        squares = step[..., :size].square().sum(2)
        breach = (constraints.amax(2) * (weights > 1e-9 * task.mass)).amax(1)
        infeasibility = (
            residual[:, : rows + 1]
            .abs()
            .amax(1)
            .maximum(breach * (100 if task.kind is Kind.PROBABILITY else 1))
        )
        unpriced = unpriced + dot(weights, atoms.damping * squares)
        gap = dot(state.weights, state.reduced_costs) + (
            dot(*(m.flatten(1) for m in state.body)) if state.body else 0
        )
        errors = [
            infeasibility / _FINAL_GAP,
            unpriced / 1e-7,
            -costs.amin(1) * task.mass[:, 0] / 1e-7,
            gap / _FINAL_GAP / 5,
        ]
        error = torch.where(state.error < 1, state.error, torch.stack(errors).amax(0))

        shrinkage = (-weight_step / state.weights).maximum(-cost_step / state.reduced_costs).amax(1)
        length = (_TO_BOUNDARY / shrinkage.clamp_min(_TO_BOUNDARY)) * (error >= 1)
        matrices = state.body
        if self._body and state.body:
            change, longest = self._body.step(state.body, body, dual_step[:, :rows], product)
            length = length.minimum(longest)
            matrices = Matrices(
                *(old + length[:, None, None] * new for old, new in zip(state.body, change, strict=True))
            )
        dual_step, length = pad(dual_step, (0, 2 - extra)), length[:, None]
        dual_step[:, -1:] /= 2 * task.mass.sqrt()  # the level's column was scaled with its row
        prices = state.prices + length * dual_step
        # The damping falls with the gap. Once that is closed it rises, and drifting atoms come to rest.
        resting, falling = (
            (4 * atoms.damping).clamp(_LEAST_DAMPING, 1e2),
            (task.stiffness * gap.maximum(infeasibility / 10).clamp_max(1)[:, None]).clamp_min(
                _LEAST_DAMPING
            ),
        )
        least_damping = torch.where((gap < _RESTING_GAP)[:, None], resting, falling)
        atoms, _ = newton.advanced(
            aim, self._prices(task, prices), atoms, system._replace(step=step), length, barrier, least_damping
        )
        reached = gap.lerp(state.gap, length[:, 0])
        lowered = (reached * (1 - length[:, 0]).clamp_min(_GAP_FALL)).maximum(
            (infeasibility / 100).minimum(reached)
        )
        lowered = torch.where(length[:, 0] < _STUCK, 4 * reached, lowered)  # back towards the central path
        return State(
            atoms,
            (state.weights + length * weight_step).maximum(KEPT * state.weights),
            (state.reduced_costs + length * cost_step).maximum(KEPT * state.reduced_costs),
            matrices,
            prices,
            lowered.clamp_min(_FINAL_GAP),
            error,
        )


def _dual_unit(task: Task) -> Tensor:
    """Turns the prices into a dual in the units of the aim: a probability, or an excess."""
    return task.mass if task.kind is Kind.PROBABILITY else task.mass.sqrt() / 2

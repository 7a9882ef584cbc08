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
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrcc.ambiguity.moments.subproblem.arrangement import TWINS, arranged, boxes
from torchrcc.ambiguity.moments.subproblem.body import ConicBody, Matrices
from torchrcc.ambiguity.moments.subproblem.extraction import LastStep, worst_cases
from torchrcc.ambiguity.moments.subproblem.failure import Failure
from torchrcc.ambiguity.moments.subproblem.newton import Aim, Atoms, DualFunction, Newton, dot, snapped, times
from torchrcc.ambiguity.moments.subproblem.pieces import by_atoms, joined, look, spans
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Question, WorstCase
from torchrcc.ambiguity.moments.subproblem.settings import ATOM_STEP, MOVING_ATOMS
from torchrcc.graph.capture import Captured

_FLAT = 1e-12  # added to a slope that may be 0, before a division by it
# Numbers in the largest tensor of a step, which holds about ten such. A body of atoms has one for each
# moment, so its steps take memory cubic in the parameters. Beyond this, the linear programme works alone.
_LARGEST_STEP = 1 << 25


class Kind(Enum):
    PROBABILITY, LEVEL, MEAN = range(3)


class Task(NamedTuple):
    kind: Kind
    aim: Aim
    mass: Tensor  # [questions, 1]
    rise: Tensor  # the excess at which the level starts
    stiffness: float  # the damping of the atoms' moves, as a share of the gap
    extra: int  # the unknowns beside the rows' multipliers: that of the tail's mass, and the level


class State(NamedTuple):
    atoms: Atoms
    weights: Tensor  # of the atoms, and then the slacks of the rows that are inequalities
    reduced_costs: Tensor
    body: Matrices | tuple[()]
    row_multipliers: Tensor  # and then the `extra` unknowns, padded to two
    gap: Tensor  # between the primal and the dual, at which the next step aims
    error: Tensor  # as a share of that allowed


class MovingAtoms:
    """The body is a moment matrix if `conic`, and otherwise atoms that move like those of the tail."""

    def __init__(self, newton: Newton, check: Callable[[], None], conic: bool) -> None:
        self.newton, self.space, self._check = newton, newton.space, check
        lower, upper, ranges = self.space.lower, self.space.upper, conic * self.space.size
        # The conditions become equalities: a row for each finite end of a range, with a slack.
        equal = upper - lower < MOVING_ATOMS.equality_width
        below, above = (np.flatnonzero(~equal & np.isfinite(end)) for end in (lower, upper))
        sides = np.r_[np.zeros(equal.sum()), -np.ones(len(below)), np.ones(len(above)), -np.ones(ranges)]
        self._features = self.space.tensor(np.r_[np.flatnonzero(equal), below, above])
        self._targets = self.space.tensor(np.r_[lower[equal], lower[below], upper[above], np.zeros(ranges)])
        self._sides = sides
        self._rows, self._ranges = len(sides), ranges
        self._body = ConicBody(self.space, self._features) if conic else None
        self._step = Captured(self._stepped)

    @cached_property
    def _slack_columns(self) -> Tensor:
        (rows,) = self._sides.nonzero()
        return self.space.tensor(self._sides[:, None] * (np.arange(self._rows)[:, None] == rows))

    def solve(
        self, at: AtPlan, kind: Kind, questions: Sequence[Question], starts: Sequence[WorstCase], near: bool
    ) -> list[WorstCase | Failure]:
        """For each start, the local optimum that it leads to, or the reason why it leads to none."""
        if not starts:
            return []
        self._check()
        atoms = max(int(start.tail.sum()) if self._body else len(start.tail) for start in starts)
        size = self.space.size
        at_once = _LARGEST_STEP // max(atoms * size * max(self._rows, size), (self._rows + atoms) ** 2)
        if not at_once:
            return [Failure.TOO_LARGE] * len(starts)
        ends = []
        for first in range(0, len(starts), at_once):
            asked = questions[first : first + at_once]
            task, state = self._begin(at, kind, asked, starts[first : first + at_once], near)
            ends += worst_cases(at, asked, self._last_steps(task, self._run(task, state)), self._body)
        return ends

    def _begin(
        self, at: AtPlan, kind: Kind, questions: Sequence[Question], starts: Sequence[WorstCase], near: bool
    ) -> tuple[Task, State]:
        """A start need not fit the moments. Its value is the mass, or the level, that it hopes for.

        Atoms that are `near` their optima are held while the dual forms, or they may leave a sliver.
        """
        tensor, newton = self.space.tensor, self.newton
        # Under a conic body, the atoms of one linear entry can all be replaced by their mean.
        hoped_mass = max(each.value for each in starts) if kind is Kind.PROBABILITY else 0.0
        as_one = (
            self._body and newton.losses.linear_in_scenario and hoped_mass < MOVING_ATOMS.most_merged_mass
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
        failing = MOVING_ATOMS.failing_margins * batch.margins
        rise = {Kind.PROBABILITY: failing, Kind.LEVEL: values, Kind.MEAN: 0 * values}[kind]
        extra = {Kind.PROBABILITY: 0, Kind.LEVEL: 2, Kind.MEAN: int(questions[0].mass < 1)}[kind]
        stiffness = MOVING_ATOMS.near_damping if near else MOVING_ATOMS.damping
        task = Task(kind, aim, mass, rise[:, 0], stiffness, extra)
        return task, self._centred(task, z, weights)

    def _centred(self, task: Task, z: Tensor, weights: Tensor) -> State:
        """A start near the central path, with the q of Chebyshev's inequality: about 1 / mass on the tail."""
        newton, aim, mass, product = self.newton, task.aim, task.mass, torch.ones_like(task.mass)
        weights = weights.maximum(MOVING_ATOMS.least_share * mass / z.shape[1])
        weights = pad(weights, (0, self._slack_columns.shape[1]), value=1.0)
        gap, row_multipliers = product[:, 0] * self._pairs(weights), z.new_zeros(len(z), self._rows + 2)
        body: Matrices | tuple[()] = ()
        if self._body:
            body = self._body.begin((1 - mass).clamp_min(MOVING_ATOMS.least_share), product)
            row_multipliers = pad(self._body.multipliers(body.form), (0, 2))
        local, at = newton.begin(aim, self._dual_function(task, row_multipliers), z, MOVING_ATOMS.inset)
        if task.extra:
            row_multipliers[:, self._rows] = 1 - (at.value * mass)[:, aim.bodies :].amin(1)
        barrier, steepness = self._barrier(task, gap), at.normals[:, :, 0].norm(dim=2)
        multipliers = 2 / mass.sqrt() * (steepness > 0)
        if task.kind is Kind.PROBABILITY:
            least = multipliers / MOVING_ATOMS.multiplier_below
            most = multipliers * MOVING_ATOMS.multiplier_above
            multipliers = (at.slope.norm(dim=2) / (steepness + _FLAT)).clamp(least, most)
        slacks = (-at.constraints).maximum((barrier / multipliers.clamp_min(1))[..., None])
        multipliers = pad(multipliers[..., None], (0, newton.rows - 1))
        atoms = newton.atoms(
            aim, local, slacks, multipliers, barrier, torch.full_like(barrier, max(task.stiffness, 1))
        )
        return State(atoms, weights, product / weights, body, row_multipliers, gap, gap + torch.inf)

    def _run(self, task: Task, state: State) -> State:
        """The state once every question has converged, diverged or stalled."""
        errors, patience = [], MOVING_ATOMS.patience
        for _ in range(MOVING_ATOMS.most_steps):
            self._check()
            state = self._step(task, state)
            errors.append(state.error.cpu().numpy())
            going = (errors[-1] >= 1) & np.isfinite(errors[-1])
            if len(errors) > 2 * patience:
                lately, before = np.min(errors[-patience:], 0), np.min(errors[:-patience], 0)
                going &= lately < MOVING_ATOMS.slow_fall * before
            if not going.any():
                break
        return state

    def _last_steps(self, task: Task, state: State) -> list[LastStep]:
        """What `state` holds for each question, on the host."""
        aim, count = task.aim, task.aim.entries.shape[1]
        tail = np.arange(count) >= aim.bodies
        z = snapped(aim, state.atoms.local.z).cpu().numpy()
        weights = state.weights[:, :count].cpu().numpy()
        slopes = weights * tail * state.atoms.multipliers[..., 0].cpu().numpy() * task.mass.cpu().numpy()
        duals = (self._duals(state.row_multipliers) * _dual_unit(task)).cpu().numpy()
        entries, errors = aim.entries.cpu().numpy(), state.error.cpu().numpy()
        moments = state.body.moments.cpu().numpy() if state.body else [None] * len(z)
        return [
            LastStep(
                errors[row], z[row], weights[row], tail, entries[row], slopes[row], duals[row], moments[row]
            )
            for row in range(len(z))
        ]

    def _duals(self, row_multipliers: Tensor) -> Tensor:
        duals = row_multipliers.new_zeros(len(row_multipliers), len(self.space.lower))
        return duals.index_add(1, self._features, row_multipliers[:, : len(self._features)])

    def _dual_function(self, task: Task, row_multipliers: Tensor) -> DualFunction:
        return self.newton.dual_function(self._duals(row_multipliers), task.rise + row_multipliers[:, -1])

    def _pairs(self, weights: Tensor) -> int:
        """How many complementary products make up the gap."""
        return weights.shape[1] + (self._body.size if self._body else 0)

    def _barrier(self, task: Task, gap: Tensor) -> Tensor:
        """Of each atom's own constraints, for each unit of its mass."""
        tail = torch.arange(task.aim.entries.shape[1], device=gap.device) >= task.aim.bodies
        return (
            torch.where(tail, 1 / task.mass, 1.0)
            * gap[:, None].clamp_max(1)
            * (MOVING_ATOMS.atom_share / (1 + self.space.size) / max(task.stiffness, 1))
        )

    def _stepped(self, task: Task, state: State) -> State:
        """The atoms' moves are eliminated, which leaves one small system in the dual and the weights."""
        newton, aim, rows, size, extra = self.newton, task.aim, self._rows, self.space.size, task.extra
        atoms, count, unknowns = state.atoms, aim.entries.shape[1], self._rows + task.extra
        barrier, weights = self._barrier(task, state.gap), state.weights[:, :count]
        product = state.gap[:, None] / self._pairs(state.weights)
        # An atom that cannot follow the level must let go of it. It can once it has no weight.
        give = product.expand_as(weights) * (task.kind is Kind.LEVEL) * MOVING_ATOMS.give
        system = newton.system(aim, self._dual_function(task, state.row_multipliers), atoms, barrier, give)
        at, customs = system.at, slice(1, 1 + newton.customs)
        look(weights)
        features, slopes = self.space.linearised(
            at.lifted, atoms.local.values[..., customs], atoms.local.slopes[:, :, customs]
        )

        # The rows: the moments, then the tail's mass, and for a level the sum of its atoms' multipliers.
        tail = (torch.arange(count, device=weights.device) >= aim.bodies) / task.mass
        pull = tail * task.mass.sqrt() / 2  # what a unit of multiplier and of weight adds to a sum of 1
        own = torch.stack([tail, pull * atoms.multipliers[..., 0]], 1)[:, :extra]
        columns = torch.cat([pad(features[..., self._features], (0, self._ranges)).mT, own], 1)
        columns = torch.cat(
            [columns, pad(self._slack_columns, (0, 0, 0, extra)).expand(len(weights), -1, -1)], 2
        )
        residual = times(columns, state.weights) - pad(self._targets, (0, extra), value=1.0)

        # The reduced cost that each weight and slack has under the present dual.
        constraints = at.constraints - pad(
            (give * atoms.multipliers[..., 0])[..., None], (0, newton.rows - 1)
        )
        tail_cost = -1.0 if task.kind is Kind.PROBABILITY else state.row_multipliers[:, rows, None]
        costs = at.value + tail * tail_cost + give * atoms.multipliers[..., 0].square() / 2
        costs = costs + dot(atoms.multipliers[..., : newton.rows], constraints + atoms.slacks)
        costs = torch.cat([costs, state.row_multipliers[:, :rows] @ self._slack_columns], 1)

        # Each atom's answer to a change in the dual is eliminated, and the small system is solved.
        look(weights)
        coupling = pad(slopes[:, :, self._features], (0, newton.rows, 0, self._ranges + extra))
        if task.kind is Kind.LEVEL:
            coupling[:, :, -1, size] = pull
        (response,) = by_atoms(lambda a, b: (a @ b,), unknowns * size, coupling, system.inverse)
        weighted = (coupling * weights[..., None, None]).transpose(1, 2).flatten(2)
        answers = response.transpose(1, 2).flatten(2).mT
        schur = joined(
            [weighted[:, own] @ answers for own in spans(unknowns, len(weights) * answers.shape[1], weights)],
            1,
        )
        drift = times(
            weighted, (system.step - pad(atoms.multipliers[..., :1], (size, newton.rows - 1))).flatten(1)
        )
        dual_residual = (state.weights * (costs - state.reduced_costs)).abs().sum(1)
        if self._body and state.body:
            body = self._body.linearised(state.body, state.row_multipliers[:, :rows], product)
            residual, drift = residual + pad(body.rows, (0, extra)), drift + pad(body.drift, (0, extra))
            schur = schur + pad(body.schur, (0, extra, 0, extra))
            dual_residual = dual_residual + body.misfit.abs().amax((1, 2))
        diagonal = pad(state.reduced_costs / state.weights, (unknowns, 0), value=-MOVING_ATOMS.regularisation)
        matrix = torch.cat([torch.cat([-schur, columns], 2), pad(columns.mT, (0, columns.shape[2]))], 1)
        right = torch.cat([-residual - drift, product / state.weights - costs], 1)
        matrix.diagonal(0, 1, 2).add_(diagonal)
        look(weights)
        solution = torch.linalg.solve_ex(matrix, right).result
        look(weights)
        solution = solution.nan_to_num(0.0, 0.0, 0.0)
        dual_step, weight_step = solution[:, :unknowns], solution[:, unknowns:]
        cost_step = (product - state.reduced_costs * weight_step) / state.weights - state.reduced_costs
        step = system.step - (dual_step[:, None, None] @ response)[:, :, 0]

        # How far the present state is from an optimum.
        squares = step[..., :size].square().sum(2)
        violation = (constraints.amax(2) * (weights > MOVING_ATOMS.weightless * task.mass)).amax(1)
        strictness = MOVING_ATOMS.failing_strictness if task.kind is Kind.PROBABILITY else 1
        infeasibility = residual[:, : rows + 1].abs().amax(1).maximum(violation * strictness)
        dual_residual = dual_residual + dot(weights, atoms.damping * squares)
        body_gap = dot(*(matrix.flatten(1) for matrix in state.body)) if state.body else 0
        gap = dot(state.weights, state.reduced_costs) + body_gap
        errors = [
            infeasibility / MOVING_ATOMS.final_gap,
            dual_residual / MOVING_ATOMS.cost_tolerance,
            -costs.amin(1) * task.mass[:, 0] / MOVING_ATOMS.cost_tolerance,
            gap / MOVING_ATOMS.final_gap / MOVING_ATOMS.gap_allowance,
        ]
        # A question that has converged takes no more steps, while the others of its batch go on.
        error = torch.where(state.error < 1, state.error, torch.stack(errors).amax(0))

        # The step is cut short so that the weights, their costs and the body stay interior.
        shrinkage = (-weight_step / state.weights).maximum(-cost_step / state.reduced_costs).amax(1)
        length = (MOVING_ATOMS.to_boundary / shrinkage.clamp_min(MOVING_ATOMS.to_boundary)) * (error >= 1)
        matrices = state.body
        if self._body and state.body:
            change, longest = self._body.step(state.body, body, dual_step[:, :rows], product)
            length = length.minimum(longest)
            matrices = Matrices(
                *(old + length[:, None, None] * new for old, new in zip(state.body, change, strict=True))
            )
        dual_step, length = pad(dual_step, (0, 2 - extra)), length[:, None]
        dual_step[:, -1:] /= 2 * task.mass.sqrt()  # the level's column was scaled with its row
        row_multipliers = state.row_multipliers + length * dual_step
        least_damping = _least_damping(task, atoms.damping, gap, infeasibility)
        dual, system = self._dual_function(task, row_multipliers), system._replace(step=step)
        atoms, _ = newton.advanced(aim, dual, atoms, system, length, barrier, least_damping)
        return State(
            atoms,
            (state.weights + length * weight_step).maximum(ATOM_STEP.kept * state.weights),
            (state.reduced_costs + length * cost_step).maximum(ATOM_STEP.kept * state.reduced_costs),
            matrices,
            row_multipliers,
            _next_gap(state.gap, gap, infeasibility, length[:, 0]),
            error,
        )


def _least_damping(task: Task, damping: Tensor, gap: Tensor, infeasibility: Tensor) -> Tensor:
    """The damping falls with the gap. Once that is closed it rises, and drifting atoms come to rest."""
    settings = MOVING_ATOMS
    distance = gap.maximum(infeasibility / settings.damping_lead).clamp_max(1)
    falling = (task.stiffness * distance[:, None]).clamp_min(settings.least_damping)
    resting = (settings.resting_rise * damping).clamp(settings.least_damping, settings.resting_damping)
    return torch.where((gap < settings.resting_gaps * settings.final_gap)[:, None], resting, falling)


def _next_gap(aimed: Tensor, gap: Tensor, infeasibility: Tensor, length: Tensor) -> Tensor:
    """The gap at which the next step aims, after one that went `length` of the way from `gap` to `aimed`."""
    settings, reached = MOVING_ATOMS, gap.lerp(aimed, length)
    lowered = reached * (1 - length).clamp_min(settings.gap_fall)
    lowered = lowered.maximum((infeasibility / settings.gap_lead).minimum(reached))
    raised = settings.gap_rise * reached
    return torch.where(length < settings.stuck, raised, lowered).clamp_min(settings.final_gap)


def _dual_unit(task: Task) -> Tensor:
    """Turns the multipliers into a dual in the units of the aim: a probability, or an excess."""
    return task.mass if task.kind is Kind.PROBABILITY else task.mass.sqrt() / 2

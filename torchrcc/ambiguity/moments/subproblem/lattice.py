"""Local optima of the pricing problems where some parameters move in steps, as integers do.

Newton's method holds those still. Here they move: one at a time, in pairs, and many at once.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.subproblem.goal import Goal
from torchrcc.ambiguity.moments.subproblem.local_search import Ends, LocalSearch, Starts, in_groups
from torchrcc.ambiguity.moments.subproblem.newton import Newton, bounded_excess, dot
from torchrcc.ambiguity.moments.subproblem.pieces import joined, spans
from torchrcc.ambiguity.moments.subproblem.questions import Sample
from torchrcc.ambiguity.undefined import as_finite, stand_in
from torchrcc.diffusion.selection import distinct_in_groups

_NEAREST = 4  # steps that are all tried. Longer moves double.
_SHORTEST, _LONGEST, _GROWTH = 2**-4, 2**5, 2**0.5  # of a continuous coordinate's moves, in z
_LEADING, _PAIRS = 32, 8  # the moves with which a pair may begin, and the pairs that are tried
_MOST_MOVES = 60  # in one descent. Many coordinates can move at once, so it does not grow with their number.
_MOST_LEADERS = 32
_KICKS, _LONGEST_KICK = 4, 6  # from each leader, and the moves in one
# Numbers in the moves of the starts that descend together: a CPU wants them in cache, a GPU to be kept busy.
_TOGETHER = {"cpu": 1 << 19, "cuda": 1 << 25}
_GAIN = 1e-12  # relative: less is rounding
_VIOLATION_COST = 1e100  # times a violation: worse than every point that meets its constraints


class Moves(NamedTuple):
    """Each changes one coordinate. The first `stepped` are those of the parameters that move in steps."""

    axes: Tensor
    lengths: Tensor  # signed, in z
    flips: Tensor  # whether the coordinate has two values, and goes to the other
    stepped: int


class LatticeSearch(LocalSearch):
    def __init__(self, newton: Newton, check: Callable[[], None]) -> None:
        super().__init__(newton, check)
        self.space, self.functions = newton.space, newton.functions
        widths, strides, moves = self.space.high - self.space.low, self.functions.strides, []
        for axis in np.flatnonzero(strides):
            longest = round(widths[axis] / strides[axis])
            counts = np.r_[1:_NEAREST, _NEAREST * 2 ** np.arange(np.log2(longest) + 1)].clip(max=longest)
            signs = (1,) if longest == 1 else (1, -1)
            moves += [
                (axis, sign * n * strides[axis], longest == 1) for n in np.unique(counts) for sign in signs
            ]
        stepped = len(moves)
        for axis in np.flatnonzero(self.functions.movable.cpu().numpy()):
            powers = np.arange(np.log(min(widths[axis], _LONGEST) / _SHORTEST) / np.log(_GROWTH) + 1)
            moves += [
                (axis, sign * length, False) for length in _SHORTEST * _GROWTH**powers for sign in (1, -1)
            ]
        axes, lengths, flips = (self.space.tensor(np.array(column)) for column in zip(*moves, strict=True))
        self.moves = Moves(axes, lengths, flips, stepped)
        # An atom on a lattice cannot be moved to where it is needed, so each moment calls for a new column.
        self.leaders = int(np.clip(np.count_nonzero(strides), self.leaders, _MOST_LEADERS))
        self.apart = min(self.apart, strides[strides > 0].min() / 2)

    @property
    def is_additive(self) -> bool:
        """Whether the effects of moves in different coordinates are known to add up."""
        first, second = self.functions.system.pairs
        separable = not self.functions.side_count and bool((first == second).all())
        return separable and self.newton.losses.linear_in_scenario

    def run(self, goal: Goal, starts: Starts) -> Ends:
        z = self.functions.snapped(starts.z)
        if not self.functions.movable.any():
            first, z = self._descended(goal, starts._replace(z=z))
            done = torch.ones_like(z[..., 0], dtype=torch.bool)
            return Ends(z, done, done, (first,))
        before = super().run(goal, starts._replace(z=z))
        z = self.functions.snapped(before.z)
        first, moved = self._descended(goal, starts._replace(z=z))
        if torch.equal(moved, z):
            return before
        return super().run(goal, starts._replace(z=moved))._replace(passed=(z, first, moved))

    def rows(self, goal: Goal, starts: Starts, z: Tensor) -> Tensor:
        """At each start's own points [questions, starts, points, z]: its objective, then its constraints."""
        pieces = spans(z.shape[2], z.shape[0] * z.shape[1] * (z.shape[3] + self.newton.losses.count), z)
        return joined([self._rows(goal, starts, z[:, :, span]) for span in pieces], 2)

    def _rows(self, goal: Goal, starts: Starts, z: Tensor) -> Tensor:
        aim, dual = self.problem(goal, starts)
        functions, shape = self.functions, z.shape[:3]
        lifted, sides = functions.lifted(z), functions.sides(z)
        custom = dot(sides[..., : functions.custom_count], dual.custom[:, None, None])
        far = stand_in(z.dtype)
        q = (dot(lifted @ dual.square[:, None], lifted) + custom).nan_to_num(far, far, far)
        entries = aim.entries[..., None].expand(shape).flatten()
        loss = self.newton.losses.own(aim.plan, functions.scenarios(z), entries)[0].reshape(shape)
        excess = bounded_excess(loss, aim.levels[..., None], aim.scales[..., None])
        mixed = torch.stack([q, dual.rise[:, None, None] - excess], 3) @ aim.mixes.mT
        return torch.cat([mixed, as_finite(self.space.outside(sides))], 3)

    def moves_from(self, goal: Goal, z: Tensor) -> Tensor:
        """The change in z of each move, [questions, starts, moves, z]. It is cut to fit in the box."""
        lengths = self._lengths_from(goal, z)[..., None]
        moves = lengths.new_zeros(*lengths.shape[:3], self.space.size)
        return moves.scatter_(3, self.moves.axes[:, None].expand_as(lengths), lengths)

    def _lengths_from(self, goal: Goal, z: Tensor) -> Tensor:
        axes, lengths, flips, _ = self.moves
        down, up = ((end[:, None] - z)[..., axes] for end in (goal.low, goal.high))
        lengths = torch.where(flips & (up < lengths / 2), -lengths, lengths).clamp(down, up)
        return lengths * (lengths.abs() > _GAIN * self.moves.lengths.abs())

    def kicked(self, goal: Goal, found: Sample, random: np.random.Generator) -> list[Starts]:
        """For each role, its best points after a few random moves: an iterated local search."""
        groups, tensor, axes = [], self.space.tensor, self.moves.axes[: self.moves.stepped]
        for role in goal.distinct_roles:
            scores, count = goal.scores(found, role), self.leaders
            best = found.take(distinct_in_groups(found.z, scores, count, self.apart).repeat(1, _KICKS))
            z, lengths = best.z, tensor(random.integers(2, _LONGEST_KICK + 1, size=(*best.places.shape, 1)))
            for turn in range(_LONGEST_KICK):
                moves = self._lengths_from(goal, z)[:, :, : len(axes)]
                # Most moves lead away from the mean, so every other one is among those that lead back.
                inward = moves * (z[..., axes] + moves / 2) < 0
                draws = tensor(random.random(inward.shape)) + inward * (turn % 2)
                pick = (draws * (moves != 0)).argmax(2, keepdim=True)
                z = z.scatter_add(2, axes[pick], moves.gather(2, pick) * (turn < lengths))
            groups.append(Starts(z, best.places, [role] * z.shape[1]))
        return groups

    def _descended(self, goal: Goal, starts: Starts) -> tuple[Tensor, Tensor]:
        """Where each start is after its first move, which is a new column already, and after its last."""
        together = _TOGETHER["cpu" if starts.z.is_cpu else "cuda"] // (len(self.moves.axes) * self.space.size)
        first, last = in_groups(self._descent, goal, starts, together)
        return first, last

    def _descent(self, goal: Goal, starts: Starts) -> tuple[Tensor, Tensor]:
        z, first, stepped = starts.z, None, self.moves.stepped
        here = self.rows(goal, starts, z[:, :, None])
        for _ in range(_MOST_MOVES):
            self.check()
            moves = self.moves_from(goal, z)
            rows = self.rows(goal, starts, z[:, :, None] + moves)
            combined = torch.cat([self._pairs(here, rows, moves), self._together(here, rows, moves)], 2)
            moves = torch.cat([moves[:, :, :stepped], combined], 2)
            rows = torch.cat([rows[:, :, :stepped], self.rows(goal, starts, z[:, :, None] + combined)], 2)
            merits, best = merit(rows).min(2, keepdim=True)
            better = merits < merit(here) - _GAIN * (1 + merit(here).abs())
            z = self.functions.snapped(z + better * _picked(moves, best)[:, :, 0])
            here = torch.where(better[..., None], _picked(rows, best), here)
            first = z if first is None else first
            if not better.any():
                break
        assert first is not None
        return first, z

    def _pairs(self, here: Tensor, rows: Tensor, moves: Tensor) -> Tensor:
        """The sums of the best pairs of moves, if their effects add up: one gains, and one makes good."""
        axes, stepped = self.moves.axes, self.moves.stepped
        gains = torch.where(moves.any(3), rows[..., 0], torch.inf)[:, :, :stepped]
        leading = gains.topk(min(_LEADING, stepped), largest=False).indices
        merits = merit(_picked(rows - here, leading)[:, :, :, None] + rows[:, :, None])
        merits = merits.masked_fill((axes[leading][..., None] == axes) | ~moves.any(3)[:, :, None], torch.inf)
        best = merits.flatten(2).topk(min(_PAIRS, merits[0, 0].numel()), largest=False).indices
        return _picked(moves, leading.gather(2, best // len(axes))) + _picked(moves, best % len(axes))

    def _together(self, here: Tensor, rows: Tensor, moves: Tensor) -> Tensor:
        """The sums of the best 2, 4, 8, … moves, each in its own coordinate."""
        stepped = self.moves.stepped
        axes, merits = self.moves.axes[:stepped], merit(rows[:, :, :stepped])
        merits, order = merits.sort(dim=2, stable=True)
        ranks = torch.arange(stepped, device=axes.device).expand_as(order)
        firsts = torch.full_like(moves[:, :, 0], stepped, dtype=torch.long)
        firsts = firsts.scatter_reduce(2, axes[order], ranks, "amin")
        chosen = (firsts.gather(2, axes[order]) == ranks) & (merits < merit(here))
        counts = 2 ** torch.arange(1, self.space.size.bit_length() + 1, device=axes.device)
        chosen = chosen[:, :, None] & (chosen.cumsum(2)[:, :, None] <= counts[:, None])
        return chosen.to(moves.dtype) @ _picked(moves, order)


def merit(rows: Tensor) -> Tensor:
    """Lower is better: the objective or, if a constraint is violated, the violation."""
    violation = rows[..., 1:].clamp_min(0).sum(-1)
    return torch.where(violation > 0, _VIOLATION_COST * violation, rows[..., 0])


def _picked(table: Tensor, index: Tensor) -> Tensor:
    return table.take_along_dim(index[..., None], 2)

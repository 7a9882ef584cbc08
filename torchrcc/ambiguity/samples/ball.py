"""The rows of a `SampleSet`, and one loss over them at one plan.

A row is moved by an offset in standard units, so the length of the offset is the distance moved.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.sets import Support
from torchrcc.ambiguity.undefined import UNDEFINED, as_worst
from torchrcc.diffusion.engine import Engine
from torchrcc.graph.structure import affine_outputs

_CLOUD = 128  # points of the support at which every plan is tried, beside the ends of each axis
_PAIRS_AT_ONCE = 1 << 17  # of rows and points, in a table of distances that fits a CPU's cache
# Times a loss's greatest finite size: so far below 0 that no level lies lower, and yet so near that a sum
# with it keeps the seven digits that the searches need.
_FLOOR = 1e6


class Moves(NamedTuple):
    """Rows, each moved to a point, with one entry of the loss there."""

    rows: np.ndarray
    offsets: np.ndarray
    entries: np.ndarray  # counted within the loss
    values: np.ndarray  # infinite where the model is NaN, and the loss's floor where it is −∞
    slopes: np.ndarray  # in the offset
    doubts: np.ndarray  # what a local solve that has not converged might still gain

    @property
    def distances(self) -> np.ndarray:
        return lengths(self.offsets)

    def take(self, index: np.ndarray | slice) -> Moves:
        return Moves(*(part[index] for part in self))

    def put(self, index: np.ndarray, others: Moves) -> None:
        for part, new in zip(self, others, strict=True):
            part[index] = new

    def copy(self) -> Moves:
        return Moves(*(part.copy() for part in self))

    def best_of_each_row(self, costs: np.ndarray) -> np.ndarray:
        """Indices, in the order of the rows."""
        order = np.lexsort((costs, self.rows))
        return order[np.diff(self.rows[order], prepend=-1) > 0]

    @staticmethod
    def joined(*groups: Moves) -> Moves:
        return Moves(*map(np.concatenate, zip(*groups, strict=True)))


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dots(vectors, vectors))


def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", left, right)


def least(scores: np.ndarray, count: int) -> np.ndarray:
    """The indices of the `count` least, in order."""
    chosen = np.argpartition(scores, count)[:count] if count < len(scores) else np.arange(len(scores))
    return chosen[np.argsort(scores[chosen], kind="stable")]


def severities(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Returns finite values in the same order. Of those that are undefined, the furthest out is the highest.

    That one is the likeliest to stay undefined as the plan changes, so its cut excludes the most.
    """
    undefined = values == np.inf
    return np.where(undefined, UNDEFINED * (1 + lengths(points)), values) if undefined.any() else values


def first_masses(total: float, count: int) -> np.ndarray:
    """`total` rows' worth of mass, given to the first of `count` rows, and to the last of those in part."""
    return (total - np.arange(count)).clip(0, 1)


class Table:
    """The rows and their support. A point is a scenario in standard units."""

    def __init__(
        self, support: Support, rows: np.ndarray, scale: np.ndarray, losses: Losses, engine: Engine
    ) -> None:
        self.rows, self.scale, self.losses, self.engine = rows, scale, losses, engine
        self.count, self.size = rows.shape
        self.support, self.layout, self.centre = support, support.layout, support.centre.numpy()
        self.lower, self.upper = self.layout.lower.numpy(), self.layout.upper.numpy()
        self.points, self.low, self.high = map(self.standardised, (rows, self.lower, self.upper))
        self.is_linear = {name: affine_outputs(graph, 1)[0] for name, graph in losses.graphs.items()}

    def standardised(self, scenarios: np.ndarray) -> np.ndarray:
        return (scenarios - self.centre) / self.scale

    def at(self, points: np.ndarray) -> np.ndarray:
        """Returns the points as scenarios."""
        return (self.centre + self.scale * points).clip(self.lower, self.upper)

    def scenarios(self, rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """A row that is not moved keeps every digit."""
        own = self.rows[rows]
        return np.where(offsets == 0, own, (own + self.scale * offsets).clip(self.lower, self.upper))

    def room(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest offsets."""
        return self.low - self.points[rows], self.high - self.points[rows]

    def ends(self, moves: Moves) -> np.ndarray:
        return self.points[moves.rows] + moves.offsets

    @cached_property
    def cloud(self) -> np.ndarray:
        axes = np.vstack([np.diag(self.low), np.diag(self.high)])
        return np.vstack([axes, self.scattered(_CLOUD, np.random.default_rng(0))])

    def scattered(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Points around the rows at many distances, all over the box, and in its corners."""
        shape, kinds = (count, self.size), random.random((count, 1))
        reach = 4 * random.random((count, 1)) ** 2
        near = self.points[random.integers(self.count, size=count)] + reach * random.normal(size=shape)
        shares = random.random(shape)
        anywhere = self.low + (self.high - self.low) * np.where(kinds < 0.2, shares.round(), shares)
        return np.where(kinds < 0.4, anywhere, near).clip(self.low, self.high)

    def best_for(self, rows: np.ndarray, points: np.ndarray, bonuses: np.ndarray | None = None) -> np.ndarray:
        """For each row, which of `points` has the least distance, less its bonus."""
        origins, targets = (
            torch.from_numpy(part).to(self.engine.device) for part in (self.points[rows], points)
        )
        pairs = _PAIRS_AT_ONCE * (1 if targets.is_cpu else 64)
        squares, chosen = (targets * targets).sum(1), []
        for part in origins.split(pairs // len(points) + 1):
            costs = torch.addmm(squares, part, targets.T, alpha=-2)
            if bonuses is not None:
                costs = costs.add_((part * part).sum(1, True)).clamp_min_(0).sqrt_() - costs.new_tensor(
                    bonuses
                )
            chosen.append(costs.argmin(1))
        return torch.cat(chosen).cpu().numpy()


class Loss:
    """One loss at one plan. Each entry is divided by its unit, which leaves its sign alone."""

    def __init__(self, table: Table, name: str, plan: Tensor, units: np.ndarray | None = None) -> None:
        self.table, self.name, self.plan, self.is_linear = table, name, plan, table.is_linear[name]
        own = table.losses.entries[name]
        self.first, self.width = own.start, len(own)
        self.units = np.ones(self.width) if units is None else units
        self._plan = plan.to(table.engine.device)

    def _columns(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array.T)).to(self._plan.device)

    def _scaled(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        scaled, lowest = as_worst(values / units), values == -np.inf
        return np.where(lowest, self.floor, scaled) if lowest.any() else scaled

    def as_given(self, scenarios: np.ndarray) -> np.ndarray:
        """[scenarios, entries], in the model's own units, with its own NaN and infinities."""
        values = self.table.losses.function.values(self._plan, self._columns(scenarios))
        return values[self.first : self.first + self.width].cpu().numpy().T

    @cached_property
    def floor(self) -> float:
        """The number that stands in for −∞, which the searches then meet as one more jump in the loss."""
        table = self.table
        sizes = np.abs(self.as_given(np.vstack([table.rows, table.at(table.cloud)])) / self.units)
        return -_FLOOR * (float(sizes[sizes < UNDEFINED].max(initial=0.0)) or 1.0)

    def is_floor(self, values: np.ndarray | float) -> np.ndarray:
        """Returns which of this loss's values stand for −∞. Most losses have none, and need no floor."""
        return np.equal(values, vars(self).get("floor", np.nan))

    def above_floor(self, level: float) -> float:
        """Returns a level that the same scenarios are above, and that what stands for −∞ is not."""
        return max(level, self.floor) if level < 0 else level

    def in_scenarios(self, scenarios: np.ndarray) -> np.ndarray:
        """[scenarios, entries]."""
        if not len(scenarios):
            return np.zeros((0, self.width))
        return self._scaled(self.as_given(scenarios), self.units)

    def at_points(self, points: np.ndarray) -> np.ndarray:
        return self.in_scenarios(self.table.at(points))

    def at_offsets(self, rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return self.in_scenarios(self.table.scenarios(rows, offsets))

    def moves(self, rows: np.ndarray, offsets: np.ndarray, entries: np.ndarray | None = None) -> Moves:
        """With no `entries`, each takes its highest."""
        if not len(rows):
            return Moves(rows, offsets, rows, np.zeros(0), offsets, np.zeros(0))
        table, scenarios = self.table, self.table.scenarios(rows, offsets)
        if entries is None:
            entries = self.in_scenarios(scenarios).argmax(1) if self.width > 1 else np.zeros_like(rows)
        plans = self._plan[:, None].expand(-1, len(rows))
        found = table.losses.slopes(plans, self._columns(scenarios), self._columns(self.first + entries))
        values, slopes, units = found[0].cpu().numpy(), found[2].cpu().numpy().T, self.units[entries]
        slopes = slopes * (table.scale * (table.high > table.low)) / units[:, None]
        slopes[values == -np.inf] = 0.0
        return Moves(rows, offsets, entries, self._scaled(values, units), slopes, np.zeros(len(rows)))

    def unmoved(self, rows: np.ndarray, entries: np.ndarray | None = None) -> Moves:
        return self.moves(rows, np.zeros((len(rows), self.table.size)), entries)

    @property
    def nothing(self) -> Moves:
        return self.unmoved(np.zeros(0, dtype=int))

    def towards(self, rows: np.ndarray, points: np.ndarray, entries: np.ndarray | None = None) -> Moves:
        return self.moves(rows, points - self.table.points[rows], entries)

    @cached_property
    def on_rows(self) -> np.ndarray:
        """[rows, entries]."""
        return self.in_scenarios(self.table.rows)

    @cached_property
    def highest(self) -> np.ndarray:
        return self.on_rows.max(1)

    @cached_property
    def severities(self) -> np.ndarray:
        """`highest`, for ranking the rows."""
        return severities(self.highest, self.table.points)

    @cached_property
    def steepness(self) -> np.ndarray:
        """The length of each entry's slope, [rows, entries]."""
        if self.is_linear:
            every = self.unmoved(np.zeros(self.width, dtype=int), np.arange(self.width))
            return np.broadcast_to(lengths(every.slopes), self.on_rows.shape)
        rows = np.arange(self.table.count)
        return np.stack([lengths(self.unmoved(rows, 0 * rows + at).slopes) for at in range(self.width)], 1)

    @cached_property
    def spreads(self) -> np.ndarray:
        """Each entry's change over a standard unit near the rows or, if it is flat there, over the box."""
        spreads = self.steepness[:1].mean(0) if self.is_linear else self.steepness.mean(0)
        if not spreads.all() and not self.is_linear:
            on_cloud = self.at_points(self.table.cloud)
            values = np.ma.masked_invalid(np.where(self.is_floor(on_cloud), np.nan, on_cloud))
            spreads = np.where(spreads > 0, spreads, values.std(0).filled(0.0))
        return spreads

    @cached_property
    def spread(self) -> float:
        return float(self.spreads.max())

    def balanced(self) -> Loss:
        """With each entry measured by its own spread, so that a joint constraint's units do not matter."""
        if self.width == 1:
            return self
        return Loss(
            self.table, self.name, self.plan, self.units * np.where(self.spreads > 0, self.spreads, 1.0)
        )

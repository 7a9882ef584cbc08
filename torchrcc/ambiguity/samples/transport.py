"""Worst distributions in a ball: which rows are moved, how far, and what that does to a risk."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from torchrcc.ambiguity.audit import notes_on_risk
from torchrcc.ambiguity.samples.ball import Loss, Moves, Table, first_masses, least, lengths
from torchrcc.ambiguity.samples.goals import DEPTH
from torchrcc.ambiguity.samples.search import Search, safe_distances
from torchrcc.results.result import Distribution, Risk

_FIRST_COUNT = 32  # rows whose distances are sought, before it is known how many the budget moves
_NO_MASS = 1e-12  # of one row's
_MARGIN = DEPTH / 4  # inside the failing set. It is less than the searches aim for, so most moves have it.
_UNSURE_UNITS = 16  # in the last place of a parameter: what a chain of operations on it may lose
_DEPTHS = np.r_[0.0, DEPTH * 3.0 ** np.arange(13)]  # that are tried in turn, up to 0.005 standard units


class Transport(NamedTuple):
    """Each move carries a share of its row's mass. The rest stays."""

    moves: Moves
    masses: np.ndarray

    def atoms(self, table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Scenarios, the moved ones first, their probabilities, and the row of each that stays."""
        moved = self.masses > 0
        left = 1 - np.bincount(self.moves.rows, self.masses, table.count)
        stay = np.flatnonzero(left > _NO_MASS)
        scenarios = np.vstack([table.scenarios(*self.moves.take(moved)[:2]), table.rows[stay]])
        return scenarios, np.r_[self.masses[moved], left[stay]] / table.count, stay

    def distribution(self, table: Table) -> Distribution:
        return _distribution(table, *self.atoms(table)[:2])

    @staticmethod
    def none(loss: Loss) -> Transport:
        return Transport(loss.nothing, np.zeros(0))

    @staticmethod
    def as_far_as(move: Moves, budget: float) -> Transport:
        """As much of one row as the budget moves."""
        return Transport(move, budget / np.maximum(move.distances, budget))


def _distribution(table: Table, scenarios: np.ndarray, weights: np.ndarray) -> Distribution:
    atoms = table.layout.unpack(torch.from_numpy(scenarios))
    return Distribution({name: tensor.clone() for name, tensor in atoms.items()}, torch.from_numpy(weights))


def rows_moved(distances: np.ndarray, budget: float) -> float:
    """How many of the rows, nearest first, the budget moves: the last of them in part."""
    spent = np.r_[0.0, distances.cumsum()]
    whole = int(np.searchsorted(spent, budget, "right")) - 1
    return whole + (float((budget - spent[whole]) / distances[whole]) if whole < len(distances) else 0.0)


def counted_risk(loss: Loss, level: float, delta: float | None) -> Risk:
    """Over the rows themselves."""
    return _risk(loss, loss.above_floor(level), Transport.none(loss), 0.0, delta)


def worst_risk(
    search: Search, level: float, budget: float, delta: float | None, thoroughly: bool = True
) -> Risk:
    """The rows that are nearest to failing are moved there, until the distances sum to the budget."""
    level = search.loss.above_floor(level)
    moves, most = _nearest_moves(search, level, budget, delta, thoroughly)
    moves = _really_failing(search.loss, level, moves.take(least(moves.distances, math.ceil(most))))
    masses = first_masses(rows_moved(moves.distances, budget), len(moves.rows))
    return _risk(search.loss, level, Transport(moves, masses), most, delta)


def reach_of_rows(search: Search, level: float, budget: float, delta: float) -> np.ndarray:
    """For each row, the distance within which a failing point would raise the risk that is known."""
    table, (moves, most) = search.table, _nearest_moves(search, level, budget, delta, False)
    distances = safe_distances(moves)
    last = distances[int(most)] if most < len(distances) else lengths(table.high - table.low)
    reach = np.where(search.loss.highest <= level, last, 0.0)
    reach[moves.rows] = distances.clip(max=last)
    return reach


def _nearest_moves(
    search: Search, level: float, budget: float, delta: float | None, thoroughly: bool
) -> tuple[Moves, float]:
    """In order, and how many of them the budget may make."""
    loss, count = search.loss, max(_FIRST_COUNT, math.ceil((delta or 0) * search.table.count) + 1)
    rows = np.flatnonzero(loss.highest <= level)
    for thorough in sorted({False, thoroughly}):
        while True:
            moves = search.nearest(level, rows, count, thorough)
            most = rows_moved(safe_distances(moves), budget)
            if most < count or count >= len(rows):
                break
            count *= 3
        count = math.ceil(1.25 * most) + 1
    return moves, most


def _really_failing(loss: Loss, level: float, moves: Moves) -> Moves:
    """The moves, each taken so far into the failing set that it fails however the loss is rounded.

    The searches keep the nearest point that fails at all, and the user's own function rounds differently from
    our translation of it. A move that finds no room in the failing set is left out.
    """
    offsets, rays = moves.offsets.copy(), _directions(moves.offsets)
    inwards, doubtful = np.zeros_like(rays), np.arange(len(moves.rows))
    for depth in _DEPTHS:
        rows = moves.rows[doubtful]
        deeper = moves.offsets[doubtful] + depth * _directions(inwards[doubtful])
        offsets[doubtful] = deeper.clip(*loss.table.room(rows))
        trial = loss.moves(rows, offsets[doubtful])
        too_low, at_jump = _too_low(loss, level, trial), _at_jump(loss, level, trial)
        # The sum of the slopes met so far leads into a corner, where each alone leads out by another side.
        inwards[doubtful] += rays[doubtful] * at_jump[:, None] + _directions(trial.slopes) * too_low[:, None]
        doubtful = doubtful[too_low | at_jump]
        if not len(doubtful):
            break
    return moves._replace(offsets=offsets).take(np.delete(np.arange(len(offsets)), doubtful))


def _too_low(loss: Loss, level: float, moves: Moves) -> np.ndarray:
    """Which moves fail by less than the loss changes over the margin, or not at all."""
    change = lengths(np.nan_to_num(moves.slopes) * _margins(loss.table, moves))
    return np.isfinite(moves.values) & (moves.values <= level + change)


def _at_jump(loss: Loss, level: float, moves: Moves) -> np.ndarray:
    """Which moves would not fail if they were shorter by the margin. No slope shows a jump, or NaN's edge."""
    low, high = loss.table.room(moves.rows)
    # A coordinate at an end of the support is exact, and the loss may fail only there.
    inside = (low < moves.offsets) & (moves.offsets < high)
    shorter = moves.offsets - _margins(loss.table, moves) * _directions(moves.offsets * inside)
    return loss.at_offsets(moves.rows, shorter).max(1) <= level


def _margins(table: Table, moves: Moves) -> np.ndarray:
    """How far rounding may seem to shift each coordinate, [moves, parameters], in standard units."""
    last_digits = np.spacing(np.abs(table.scenarios(moves.rows, moves.offsets))) / table.scale
    return _MARGIN + _UNSURE_UNITS * last_digits


def _directions(vectors: np.ndarray) -> np.ndarray:
    """The vectors at a length of 1. One that is 0, or not finite, gives 0."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(vectors / lengths(vectors)[:, None], posinf=0.0, neginf=0.0)


def _risk(loss: Loss, level: float, transport: Transport, most_moved: float, delta: float | None) -> Risk:
    table, fail = loss.table, loss.highest > level
    scenarios, weights, stay = transport.atoms(table)
    failing = np.r_[np.ones(len(weights) - len(stay), dtype=bool), fail[stay]]
    order = np.lexsort((-weights, ~failing))
    worst = _distribution(table, scenarios[order], weights[order])
    upper = min(float(fail.sum() + most_moved) / table.count, 1.0)
    lower = min(float(fail.sum() + transport.masses.sum()) / table.count, upper)
    notes = notes_on_risk(lower, upper, meets_nan=np.isinf(np.r_[loss.highest, transport.moves.values]).any())
    flags = torch.from_numpy(failing[order])
    return Risk(lower, upper, False, worst.atoms, worst.weights, flags, delta, notes=notes)

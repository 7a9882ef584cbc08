"""The global searches over a ball, for one loss at one plan.

A quick search starts from each row's own slope, from its last answer, and from the best known point. A
thorough one adds the swarm, and passes every row's findings on to the others. A linear loss needs neither.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchrcc.ambiguity.samples.ball import Loss, Moves, dots, least, lengths
from torchrcc.ambiguity.samples.goals import DEPTH, Failing, Goal, Priced
from torchrcc.ambiguity.samples.jumps import border
from torchrcc.ambiguity.samples.local_search import improved
from torchrcc.ambiguity.samples.steps import at_price, onto_plane
from torchrcc.ambiguity.samples.swarm import MoveSwarm
from torchrcc.ambiguity.undefined import UNDEFINED
from torchrcc.diffusion.selection import distinct_best

_LANDMARKS = 48  # points that are kept for later searches, and that one search offers to every row
_MOST_MISSED = 256  # the newest are kept
_GAIN = 1e-5  # of a distance: a move that gains less is in the same basin
_PEAK_STARTS = 3, 24  # for each entry: quick, thorough
_ENTRY_STARTS = 2, 8  # for each row: quick, thorough
_THOROUGH_ROWS = 4096  # each has a local search of its own. Any further off is only probed.
_THOROUGH_CLOUD = 4096
_PROBES = 16  # directions that other rows have taken, and as many drawn at random
_MOST_AXES = 64
_SHARINGS = 6  # the most. It ends as soon as no row gains by another's point.
_ROUGH_HALVINGS = 5  # bring a start near the border; the local search does the rest
_UNLIKE = 0.2  # between two points, or two directions


@dataclass
class Trail:
    """What the searches of one loss leave for those at the next plan."""

    landmarks: np.ndarray
    moves: Moves | None = None  # the last answers
    # Those that only a thorough search found. They outlast a level too high for them.
    missed: Moves | None = None


def safe_distances(moves: Moves) -> np.ndarray:
    """From below, where `Moves.distances` are from above."""
    return (moves.distances - moves.doubts - 2 * DEPTH).clip(0)


class Search:
    def __init__(self, loss: Loss, swarm: MoveSwarm, trail: Trail, hidden: np.ndarray) -> None:
        """No slope need lead to the `hidden` points, so they are offered to the rows in every search."""
        self.loss, self.table, self.swarm, self.trail, self.hidden = loss, loss.table, swarm, trail, hidden
        self.known = self.table.cloud[:0]  # points, with the loss's highest entry at each
        self.heights, self.has_searched = np.zeros(0), False
        if loss.is_linear:
            rows = np.zeros(loss.width, dtype=int)
            self.planes = loss.unmoved(rows, np.arange(loss.width))
            corners = at_price(self.planes.slopes, 0.0, np.zeros(loss.width), self.table.room(rows))
            self.peaks = loss.moves(rows, corners, self.planes.entries)
        else:
            self._climb(np.vstack([self.table.cloud, trail.landmarks, hidden]), _PEAK_STARTS[0])
        # An infinite coefficient makes a linear loss NaN or infinite, and then its planes say nothing.
        heights = self.peaks.values
        self.exact = loss.is_linear and bool((np.isfinite(heights) & ~loss.is_floor(heights)).all())
        if loss.is_linear and not self.exact:
            self._climb(self.table.cloud, _PEAK_STARTS[0])

    @property
    def peak(self) -> Moves:
        return self.peaks.take(least(-self.peaks.values, 1))

    def _climb(self, points: np.ndarray, count: int) -> None:
        """Learn these points, and the local peaks that the best of them and of the rows lead to."""
        loss, table = self.loss, self.table
        points = np.vstack([self.known, points, table.points[least(-loss.highest, 2 * count)]])
        values = loss.at_points(points)
        picks = [distinct_best(points, -own.clip(max=UNDEFINED), count, _UNLIKE) for own in values.T]
        entries = np.arange(loss.width).repeat([*map(len, picks)])
        # Distance is free here, so any row will do. One for each start keeps their answers apart.
        starts = loss.towards(np.arange(len(entries)) % table.count, points[np.concatenate(picks)], entries)
        self.peaks = improved(loss, Priced(0.0, loss.spread), starts)
        self.known = np.vstack([table.ends(self.peaks), points])
        self.heights = np.r_[self.peaks.values, values.max(1)]
        self._remember(table.ends(self.peak))

    def _remember(self, points: np.ndarray) -> None:
        every = np.vstack([points, self.trail.landmarks])
        self.trail.landmarks = every[
            distinct_best(every, np.arange(len(every), dtype=float), _LANDMARKS, _UNLIKE)
        ]

    def _explore(self, goal: Goal, rows: np.ndarray) -> Moves:
        """The swarm's ends, as starts for their own rows. They and a fresh cloud become known."""
        rows, ends, entries = self.swarm.run(self.loss, goal, rows)
        cloud = self.table.scattered(_THOROUGH_CLOUD, self.table.engine.random)
        self._climb(np.vstack([ends, cloud]), max(_PEAK_STARTS[1] // self.loss.width, _PEAK_STARTS[0]))
        return self.loss.towards(rows, ends, entries)

    def nearest(self, level: float, rows: np.ndarray, count: int, thorough: bool = False) -> Moves:
        """Of `rows`, which do not fail, at least the `count` nearest to failing, if they can, in order."""
        loss = self.loss
        with np.errstate(all="ignore"):
            steepness = loss.steepness[rows]
            estimates = np.where(steepness > 0, (level - loss.on_rows[rows]) / steepness, np.inf)
        if not len(rows) or count < 1 or not (thorough or self.peak.values[0] > level):
            return loss.nothing
        if self.exact:
            found = self._onto_planes(level, rows, estimates, count)
        else:
            found = self._searched(Failing(level), rows, estimates, count, thorough)
        found = found.take(safe_distances(found).argsort(kind="stable"))
        if thorough and not self.exact:
            self._learn(found.take(slice(count)))
        if len(found.rows):
            self.trail.moves = found.take(slice(_with_spares(count)))
        return found

    def _learn(self, found: Moves) -> None:
        trail, before = self.trail, np.full(self.table.count, np.inf)
        if trail.moves is not None:
            before[trail.moves.rows] = trail.moves.distances
        new = found.take(found.distances < (1 - _GAIN) * before[found.rows])
        trail.missed = Moves.joined(new, trail.missed or self.loss.nothing).take(slice(_MOST_MISSED))
        self._remember(self.table.ends(found))

    def _onto_planes(self, level: float, rows: np.ndarray, estimates: np.ndarray, count: int) -> Moves:
        """The estimates ignore the box, so they are bounds from below, and rule out most pairs."""
        loss, goal, pairs = self.loss, Failing(level), _with_spares(count)
        estimates = np.where(self.peaks.values > level, estimates, np.inf).reshape(-1)
        while True:
            chosen = least(estimates, pairs)
            chosen = chosen[estimates[chosen] < np.inf]
            own, entries = rows[chosen // loss.width], chosen % loss.width
            slopes = self.planes.slopes[entries]
            rises = goal.aims(slopes) - loss.on_rows[own, entries]
            offsets = onto_plane(0 * slopes, slopes, rises, self.table.room(own))[0]
            values = loss.on_rows[own, entries] + dots(slopes, offsets)
            found = Moves(own, offsets, entries, values, slopes, 0 * values)
            found = found.take(found.best_of_each_row(found.distances))
            if len(chosen) < pairs or (found.distances <= estimates[chosen[-1]]).sum() >= count:
                return found
            pairs *= 3

    def _searched(
        self, goal: Failing, rows: np.ndarray, estimates: np.ndarray, count: int, thorough: bool
    ) -> Moves:
        loss, last, wanted, groups = self.loss, self.trail.moves, _with_spares(count), []
        scores, known = estimates.min(1), np.full(self.table.count, np.inf)
        if last is not None:
            groups.append(loss.moves(*last.take(np.isin(last.rows, rows))[:3]))
            known[groups[0].rows] = _estimated(groups[0], goal.level)
        if (missed := self.trail.missed) is not None:
            groups.append(loss.moves(*missed.take(np.isin(missed.rows, rows))[:3]))
        if thorough:
            groups.append(self._explore(goal, rows[least(scores, wanted)]))
            wanted, known[:] = max(2 * wanted, _THOROUGH_ROWS), np.inf
        chosen, known = least(scores, wanted), known[rows]
        # At another level of the same plan, a row's last answer is start enough.
        fresh = chosen[(known[chosen] == np.inf) | (not self.has_searched)]
        for entries in estimates[fresh].argsort(1).T[: _ENTRY_STARTS[thorough]]:
            sloped = estimates[fresh, entries] < np.inf
            groups.append(loss.unmoved(rows[fresh[sloped]], entries[sloped]))
        if thorough or not self.has_searched or (known < np.inf).sum() < count:
            # A quick search trusts a row's own slope to show that it is far from failing, if it has one.
            near = thorough | (scores == np.inf) | (scores <= 2 * scores[chosen[-1]])
            known[~near] = -np.inf
            groups.append(self._towards_known(goal, rows, chosen, known, _LANDMARKS * (1 + 3 * thorough)))
        found, self.has_searched = improved(loss, goal, Moves.joined(*groups)), True
        # If any point fails, every row can. A row whose own starts led nowhere heads for a known one.
        lost = np.setdiff1d(rows[chosen], found.rows)
        if len(lost) and len(found.rows) < wanted:
            starts = self._towards_known(
                goal, lost, np.arange(len(lost)), np.full(len(lost), np.inf), _LANDMARKS
            )
            found = Moves.joined(found, improved(loss, goal, starts))
        for _ in range(_SHARINGS * thorough):
            if not len(found.rows) or not len((starts := self._probed(goal, rows, found, count)).rows):
                break
            found = Moves.joined(found, improved(loss, goal, starts))
            found = found.take(found.best_of_each_row(found.distances))
            rows = rows if len(rows) <= _THOROUGH_ROWS else found.rows
        return found

    def _towards_known(
        self, goal: Failing, rows: np.ndarray, chosen: np.ndarray, known: np.ndarray, most: int
    ) -> Moves:
        """Starts on the way to the nearest failing point, for the rows whose `known` answer is no nearer."""
        pool = self._failing_points(goal.level, most)
        if not len(pool):
            return self.loss.nothing
        distances, which, near = np.full(len(rows), np.inf), np.zeros_like(rows), known > 0
        which[near] = self.table.best_for(rows[near], pool)
        distances[near] = lengths(pool[which[near]] - self.table.points[rows[near]])
        chosen = np.union1d(chosen, least(distances, len(chosen)))
        chosen = chosen[distances[chosen] < known[chosen]]
        return self._on_the_way(goal, rows[chosen], pool[which[chosen]] - self.table.points[rows[chosen]])

    def _failing_points(self, level: float, most: int) -> np.ndarray:
        """Those of the known points that are the nearest to the rows' mean, and unlike each other."""
        points, last = self.known[self.heights > level], self.trail.moves
        if last is not None:
            # The last answers lay on the border, which has moved since.
            deeper = (self.table.ends(last) + last.offsets / 2 + 0.05 * np.sign(last.offsets))[:most]
            deeper = deeper.clip(self.table.low, self.table.high)
            points = np.vstack([points, deeper[self.loss.at_points(deeper).max(1) > level]])
        if len(points) <= most:
            return points
        hidden = self.hidden[self.loss.at_points(self.hidden).max(1) > level]
        return np.vstack([points[distinct_best(points, lengths(points), most, _UNLIKE)], hidden])

    def _on_the_way(self, goal: Failing, rows: np.ndarray, offsets: np.ndarray) -> Moves:
        return self.loss.moves(
            rows, border(self.loss, goal.level, rows, 0 * offsets, offsets, _ROUGH_HALVINGS)[1]
        )

    def _probed(self, goal: Failing, rows: np.ndarray, found: Moves, count: int) -> Moves:
        """Failing points that are nearer to a row than its own, and near enough to matter."""
        table, distances = self.table, found.distances
        reach = np.full(table.count, np.inf)
        reach[found.rows] = distances
        cutoff = np.sort(distances)[min(_with_spares(count), len(distances)) - 1]
        reach = (1 - _GAIN) * np.minimum(reach[rows], cutoff if len(distances) > count else np.inf)
        ends = table.ends(found)[least(distances, 4 * _LANDMARKS)]
        offsets = ends[table.best_for(rows, ends)] - table.points[rows]
        hit, (low, high) = lengths(offsets) < reach, table.room(rows)
        hits = [(rows[hit], offsets[hit])]
        for direction in self._directions(found.offsets / distances[:, None], distances):
            offsets = (np.minimum(reach, lengths(table.high - table.low))[:, None] * direction).clip(
                low, high
            )
            hit = self.loss.at_offsets(rows, offsets).max(1) > goal.level
            hits.append((rows[hit], offsets[hit]))
        return self._on_the_way(goal, *map(np.concatenate, zip(*hits, strict=True)))

    def _directions(self, taken: np.ndarray, scores: np.ndarray) -> np.ndarray:
        size, random = self.table.size, self.table.engine.random
        axes, drawn = np.eye(size)[random.permutation(size)[:_MOST_AXES]], random.normal(size=(_PROBES, size))
        others = [taken[distinct_best(taken, scores, _PROBES, _UNLIKE)], drawn / lengths(drawn)[:, None]]
        return np.vstack([axes, -axes, *(others if size > 1 else ())])

    def priced(self, price: float, tried: list[Moves], thorough: bool = False) -> Moves:
        """Every row's best move at this price of distance. It is no worse than its move in any of `tried`."""
        loss, table, goal = self.loss, self.table, Priced(price, self.loss.spread)
        rows = np.arange(table.count)
        if self.exact:
            slopes = self.planes.slopes.repeat(table.count, 0)
            offsets = at_price(slopes, price, np.zeros(table.count), table.room(rows))
            return Moves(rows, offsets, 0 * rows, loss.highest + dots(slopes, offsets), slopes, 0.0 * rows)
        own, groups = loss.unmoved(rows), [self._explore(goal, rows)] if thorough else []
        uphill = loss.moves(rows, at_price(own.slopes, 0.0, np.zeros(table.count), table.room(rows)))
        others = Moves.joined(*tried, uphill, self._bought(goal, rows, self.known, self.heights, thorough))
        if len(self.hidden):
            heights = loss.at_points(self.hidden).max(1)
            others = Moves.joined(others, self._bought(goal, rows, self.hidden, heights, thorough))
        if not thorough or table.count > _THOROUGH_ROWS:
            others = others.take(others.best_of_each_row(goal.costs(others)))
        found = improved(loss, goal, Moves.joined(own, others.take(others.distances > 0), *groups))
        for _ in range(_SHARINGS * thorough):
            starts = self._offered(goal, found)
            if not len(starts.rows):
                break
            better = improved(loss, goal, starts)
            found.put(better.rows, better)
        if thorough:
            self._remember(table.ends(found)[least(goal.costs(found) + own.values, _THOROUGH_ROWS)])
        return found

    def _offered(self, goal: Priced, found: Moves) -> Moves:
        """Better moves than the rows' own: to another's point, by another's offset, or to an axis's end."""
        loss, table, rows = self.loss, self.table, found.rows
        low, high = table.room(rows)
        moved, limits = found.take(found.distances > 0), goal.costs(found) - goal.accuracy(found)
        hits = [self._bought(goal, rows, table.ends(found), found.values, True)]
        hits[0] = hits[0].take(goal.costs(hits[0]) < limits)

        def offer(offsets: np.ndarray) -> None:
            hit = goal.price * lengths(offsets) - loss.at_offsets(rows, offsets)[:, 0] < limits
            hits.append(loss.moves(rows[hit], offsets[hit]))

        for offset in moved.offsets[
            distinct_best(moved.offsets, goal.costs(moved).clip(-UNDEFINED), _PROBES, _UNLIKE)
        ]:
            offer(offset.clip(low, high))
        for axis in table.engine.random.permutation(table.size)[:_MOST_AXES]:
            for end in (low, high):
                offer(np.where(np.arange(table.size) == axis, end, found.offsets))
        return Moves.joined(*hits)

    def _bought(
        self, goal: Priced, rows: np.ndarray, points: np.ndarray, heights: np.ndarray, thorough: bool
    ) -> Moves:
        """Each row at the best of `points` for it."""
        heights = heights.clip(max=UNDEFINED)
        scores = goal.price * lengths(points) - heights
        chosen = np.union1d(least(scores, _LANDMARKS * (1 + 3 * thorough)), least(-heights, _LANDMARKS // 4))
        bonuses = (heights[chosen] - heights.max()) / max(goal.price, DEPTH * (goal.spread or 1.0))
        return self.loss.towards(rows, points[chosen[self.table.best_for(rows, points[chosen], bonuses)]])


def _estimated(moves: Moves, level: float) -> np.ndarray:
    """The distance to the failing set by way of each move, if its slope holds."""
    with np.errstate(all="ignore"):
        return moves.distances + np.where(
            moves.values > level, 0.0, (level - moves.values) / lengths(moves.slopes)
        )


def _with_spares(count: int) -> int:
    """Estimates put the rows in nearly the right order, so some more than `count` are followed up."""
    return count + count // 2 + 8

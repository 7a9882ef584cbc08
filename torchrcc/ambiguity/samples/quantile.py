"""The worst-case value at risk: the least level that the δN nearest rows cannot all reach within the budget.

Rows that already fail cost nothing, which makes this a rugged function of the plan. Once it is settled which
rows are `given_up`, and any other that fails is charged for its depth, it is smooth, no lower, and convex for
a linear model.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize

from torchrcc.ambiguity.samples.ball import Loss, Moves, first_masses, least, lengths
from torchrcc.ambiguity.samples.cones import Cones
from torchrcc.ambiguity.samples.goals import Failing
from torchrcc.ambiguity.samples.search import Search, safe_distances
from torchrcc.ambiguity.samples.transport import Transport
from torchrcc.ambiguity.undefined import UNDEFINED

ACCURACY = 1e-7  # of a level, in the loss's spread
_BUDGET_ROOM = 1e-9  # so that rounding cannot take the risk at this level over δ
_NEWTON_LEVELS, _MOST_LEVELS = 8, 96  # after the first, every other level halves the bracket
_FAR_ABOVE = 1e6  # spreads. Only where the model is NaN does a loss fail such a level.
_DEEPEST = 3.0  # in standard units: a failing row's plane is followed back to the level no further


class Tail(NamedTuple):
    """A loss's worst-case value, and a tangent: it changes with the plan as weights · moves.values does."""

    value: float
    moves: Moves
    weights: np.ndarray
    transport: Transport  # it reaches the value, or comes as near as it can
    cones: Cones | None = None  # the dual function of a finite mean


def allowed_rows(delta: float, count: int) -> int:
    """The most failures whose share is at most δ, as floats compare them."""
    most = math.floor(delta * count) + 1
    while most / count > delta:
        most -= 1
    return most


def row_quantile(loss: Loss, rank: int, given_up: np.ndarray | None = None) -> Tail:
    """The loss in the row that has `rank` rows above it. Those not `given_up` are charged, by their mean."""
    if given_up is None:
        rows = least(-loss.severities, rank + 1)[-1:]
    else:
        rows = least(np.where(given_up, np.inf, -loss.severities), rank + 1 - int(given_up.sum()))
    weights = np.full(len(rows), 1 / len(rows))
    return Tail(float(loss.highest[rows].mean()), loss.unmoved(rows), weights, Transport.none(loss))


class _Bill(NamedTuple):
    """What it costs to make the cheapest rows fail at one level. A row that fails has a negative distance."""

    level: float
    moves: Moves
    distances: np.ndarray
    rates: np.ndarray  # of each distance in the level
    least: float  # that a row is charged

    def charges(self, mass: float, rise: float = 0.0) -> tuple[np.ndarray, np.ndarray, float]:
        """The rows that make up the mass, their shares of it and their cost, to first order in the rise."""
        charged = np.maximum(self.distances + rise * self.rates, self.least)
        chosen = least(charged, math.ceil(mass))
        masses = first_masses(mass, len(chosen))
        return chosen, masses, float(masses @ charged[chosen]) if len(chosen) >= mass else math.inf

    def root(self, mass: float, budget: float, low: float, high: float) -> float:
        """The level at which the cost would be the budget, or the end of the bracket that it is beyond."""

        def excess(level: float) -> float:
            return self.charges(mass, level - self.level)[2] - budget * (1 + 2 * _BUDGET_ROOM)

        if excess(low) >= 0:
            return low
        return (
            high if excess(high) <= 0 else scipy.optimize.brentq(excess, low, high, xtol=1e-300, disp=False)
        )


def _bill(search: Search, level: float, mass: float, given_up: np.ndarray | None) -> _Bill:
    loss, table = search.loss, search.table
    kept = np.ones(table.count, dtype=bool) if given_up is None else ~given_up
    failing = loss.unmoved(np.flatnonzero(kept & (loss.highest > level)))
    steepness = lengths(failing.slopes)
    sloped = (steepness > 0) & np.isfinite(failing.values)
    rates = np.where(sloped, 1 / np.where(sloped, steepness, 1.0), 0.0)
    depths = np.where(sloped, failing.values - level, 0.0) * rates
    back = failing.offsets - (np.minimum(depths, _DEEPEST) * rates)[:, None] * failing.slopes
    near = search.nearest(level, np.flatnonzero(kept & (loss.highest <= level)), math.ceil(mass) - len(rates))
    smooth, own = np.isfinite(near.values) & near.slopes.any(1), np.zeros(len(near.rows))
    own[smooth] = Failing(level).outlook(near.take(smooth), table.room(near.rows[smooth])).rates
    return _Bill(
        level,
        Moves.joined(failing._replace(offsets=back), near),
        np.r_[-depths, safe_distances(near)],
        np.r_[rates, own],
        0.0 if given_up is None else -np.inf,
    )


def value_at_risk(search: Search, delta: float, budget: float, given_up: np.ndarray | None = None) -> Tail:
    """For a budget above 0, by Newton's method in a bracket. Fewer than δN rows may be `given_up`."""
    loss, peak = search.loss, search.peak
    highest = float(peak.values[0])
    # A peak that was climbed is known only to the accuracy of the local search.
    bound = highest if search.exact else highest + float(peak.doubts[0]) + ACCURACY * loss.spread / 2
    at_peak = Tail(bound, peak, np.ones(1), Transport.as_far_as(peak, budget))
    floor = row_quantile(loss, max(math.ceil(delta * loss.table.count) - 1, 0))
    if floor.value >= highest:
        return floor
    if not delta:
        return at_peak
    mass = delta * loss.table.count - (0 if given_up is None else int(given_up.sum()))
    accuracy = ACCURACY * loss.spread + 1e-13 * abs(floor.value) + 1e-300
    is_lowest = loss.is_floor(floor.value)
    top = min(highest, -floor.value if is_lowest else floor.value + _FAR_ABOVE * (loss.spread or 1.0))
    low, high = floor.value, top
    level = _guess(loss, mass, given_up).root(mass, budget, low, high)
    level = level + accuracy / 2 if low < level < high - accuracy else low
    below = above = answers = None
    for turn in range(_MOST_LEVELS):
        bill = _bill(search, level, mass, given_up)
        if bill.charges(mass)[2] < budget * (1 + _BUDGET_ROOM):
            low, below, answers = level, bill, search.trail.moves
            high, above = (high, above) if level < high else (top, None)
        else:
            high, above = level, bill
            # A lower level has every basin that a higher one has, so its answers are the better starts.
            search.trail.moves = answers or search.trail.moves
        if high == floor.value:
            return floor
        if high - low <= accuracy and below is not None:
            if above is None or above is bill or search.exact:
                break
            level = high  # a jump in the cost may only be a basin that the search up there had missed
            continue
        # With too few rows that can fail, a bill says only that the level is too high.
        known = bill if len(bill.rates) >= mass else below
        level = low if known is None else known.root(mass, budget, low, high)
        if above is not None and known is above and low < level >= high - accuracy:
            return _tangent(above, mass, budget)
        if level <= low and below is None:
            level = low
        elif level >= high and above is None:
            level = high - accuracy / 2
        elif not low < level < high or (turn > _NEWTON_LEVELS and turn % 2):
            level = (low + high) / 2
        else:
            level = min(level + accuracy / 2, (level + high) / 2)
    if below is None:
        return floor._replace(value=high)
    reached = _tangent(below, mass, budget)
    if above is None:
        return at_peak._replace(transport=reached.transport)
    return _at_jump(reached, below, above, mass)._replace(value=high)


def _guess(loss: Loss, mass: float, given_up: np.ndarray | None) -> _Bill:
    """From each row's own tangent plane, with no search."""
    heights = np.where(np.isfinite(loss.highest), loss.highest, -np.inf)
    rows = least(-heights if given_up is None else np.where(given_up, np.inf, -heights), 2 * math.ceil(mass))
    steepness = loss.steepness[rows, loss.on_rows[rows].argmax(1)]
    rows, rates = rows[steepness > 0], 1 / steepness[steepness > 0]
    level, lowest = float(heights[rows].max(initial=-UNDEFINED)), 0.0 if given_up is None else -np.inf
    return _Bill(level, loss.nothing, (level - heights[rows]) * rates, rates, lowest)


def _tangent(bill: _Bill, mass: float, budget: float) -> Tail:
    chosen, masses, _ = bill.charges(mass)
    moves, distances = bill.moves.take(chosen), bill.distances[chosen]
    weights = masses * bill.rates[chosen] * (distances >= bill.least)
    weights = weights if weights.any() else masses
    masses = masses * (distances >= 0)
    transport = Transport(moves, masses * budget / max(masses @ moves.distances, budget))
    return Tail(bill.level, moves.take(weights > 0), weights[weights > 0] / weights.sum(), transport)


def _at_jump(reached: Tail, below: _Bill, above: _Bill, mass: float) -> Tail:
    """Where the cost jumps, the level is that of the one point which a row can no longer fail at."""
    chosen = below.charges(mass)[0]
    later = np.full(max(below.moves.rows.max(), above.moves.rows.max(initial=0)) + 1, np.inf)
    later[above.moves.rows] = np.maximum(above.distances, above.least)
    rises = later[below.moves.rows[chosen]] - np.maximum(below.distances, below.least)[chosen]
    if rises.max() < 1e3 * ACCURACY:
        return reached
    return reached._replace(moves=below.moves.take(chosen[rises.argmax()][None]), weights=np.ones(1))

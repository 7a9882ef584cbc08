"""The worst-case CVaR, of which the expectation is the case δ = 1.

At any price λ ≥ 0 of distance, let h be what each row's best move is worth. Then λ r / δ plus the CVaR of h
is a bound from above. A mix of the answers at two prices, which spends the budget, is one from below.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.samples.ball import Loss, Moves, first_masses, least, severities
from torchrcc.ambiguity.samples.cones import Cones
from torchrcc.ambiguity.samples.quantile import ACCURACY, Tail
from torchrcc.ambiguity.samples.search import Search
from torchrcc.ambiguity.samples.transport import Transport

_MOST_PRICES = 60  # each at least halves the gap
# Of an undefined point in a cut: it makes the cut NaN where the point is, and changes nothing elsewhere.
_BARRIER_WEIGHT = 1e-12


class _Answer(NamedTuple):
    moves: Moves  # one for each row
    tail: Transport
    value: float
    spent: float

    @staticmethod
    def of(moves: Moves, price: float, mass: float) -> _Answer:
        chosen = least(price * moves.distances - moves.values, math.ceil(mass))
        tail, masses = moves.take(chosen), first_masses(mass, len(chosen))
        return _Answer(moves, Transport(tail, masses), masses @ tail.values / mass, masses @ tail.distances)


def row_tail_mean(loss: Loss, delta: float) -> Tail:
    """Over the rows themselves."""
    mass = delta * loss.table.count
    chosen = least(-loss.severities, math.ceil(mass))
    masses = first_masses(mass, len(chosen))
    return Tail(
        float(masses @ loss.highest[chosen] / mass), loss.unmoved(chosen), masses / mass, Transport.none(loss)
    )


def tail_mean(search: Search, delta: float, budget: float, thorough: bool = False) -> Tail:
    """For a budget above 0. Each price is where the tangents of a thrifty answer and a lavish one meet."""
    loss, table, mass = search.loss, search.table, delta * search.table.count
    rows, accuracy = np.arange(table.count), ACCURACY * loss.spread
    thrifty, lavish = _Answer.of(loss.unmoved(rows), 0.0, mass), None
    answer = _Answer.of(loss.towards(rows, table.ends(search.peak)), 1.0, mass)
    for _ in range(_MOST_PRICES):
        if not np.isfinite(answer.moves.values).all() or not math.isfinite(thrifty.value):
            return _undefined(search, Moves.joined(thrifty.moves, answer.moves), delta, budget)
        if answer.spent > budget:
            lavish = answer
        else:
            thrifty = answer
        price, share = 0.0, 0.0
        if lavish is not None and lavish.value > thrifty.value:
            price = (lavish.value - thrifty.value) * mass / (lavish.spent - thrifty.spent)
            share = (budget - thrifty.spent) / (lavish.spent - thrifty.spent)
        ends = thrifty, lavish or thrifty
        lower = ends[0].value + share * (ends[1].value - ends[0].value)
        for checking in (False, True)[: 1 + (thorough and not search.exact)]:
            answer = _Answer.of(search.priced(price, [end.moves for end in ends], checking), price, mass)
            gap = answer.value + price * (budget - answer.spent) / mass - lower
            if not gap <= accuracy + 1e-13 * abs(lower):
                break
        else:
            break
    doubtful = _Answer.of(
        answer.moves._replace(values=answer.moves.values + answer.moves.doubts), price, mass
    )
    upper = max(doubtful.value + price * (budget - doubtful.spent) / mass, lower)
    moves = Moves.joined(*(end.tail.moves for end in ends))
    masses = np.r_[(1 - share) * ends[0].tail.masses, share * ends[1].tail.masses]
    worth, weights = doubtful.moves.values - price * doubtful.moves.distances, masses[masses > 0] / mass
    cones = Cones(worth.clip(min=worth[doubtful.tail.moves.rows].min()), price)
    return Tail(float(upper), moves.take(masses > 0), weights, Transport(moves, masses), cones)


def _undefined(search: Search, moves: Moves, delta: float, budget: float) -> Tail:
    """Any mass at all where the model is NaN makes the mean infinite."""
    nearest = moves.take(least(np.where(np.isfinite(moves.values), np.inf, moves.distances), 1))
    loss, table = search.loss, search.table
    points, heights = np.vstack([table.ends(moves), search.known]), np.r_[moves.values, search.heights]
    furthest = loss.towards(nearest.rows, points[least(-severities(heights, points), 1)])
    rows = row_tail_mean(loss, delta)
    weights = np.r_[_BARRIER_WEIGHT, _BARRIER_WEIGHT, rows.weights]
    return Tail(
        math.inf, Moves.joined(furthest, nearest, rows.moves), weights, Transport.as_far_as(nearest, budget)
    )

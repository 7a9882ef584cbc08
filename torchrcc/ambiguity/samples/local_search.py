"""Local optima for many rows at once: Newton's steps on tangent planes, and cutting planes at kinks."""

from __future__ import annotations

import numpy as np

from torchrcc.ambiguity.samples.ball import Loss, Moves, dots, lengths
from torchrcc.ambiguity.samples.goals import Failing, Goal
from torchrcc.ambiguity.samples.jumps import along_jumps

_SMOOTH_STEPS = 16  # twice what a smooth loss takes
_SHORTEST_STEP = 1e-11  # in standard units
_PLANES, _PLANES_A_PARAMETER = 12, 4  # in one pass of cutting planes
# Each pass keeps within this share of the distance. A narrow one shows up a false corner of far planes.
_REGIONS = 0.5, 0.5, 0.05, 0.005


def improved(loss: Loss, goal: Goal, starts: Moves) -> Moves:
    """Of each row, the best point that its starts lead to. A row that reaches none is left out."""
    ends, best, settled = _smooth(loss, goal, starts)
    costs = goal.costs(best)
    of_rows = np.full(loss.table.count, np.inf)
    np.minimum.at(of_rows, best.rows, costs)
    # A start that is stuck matters only if its plane promises more than its row already has.
    promised = goal.merits(ends, np.zeros(len(costs))) - ends.doubts
    stuck = np.flatnonzero(~settled & np.isfinite(ends.values) & (promised < of_rows[ends.rows]))
    if len(stuck):
        stuck = stuck[_one_for_each_place(ends.take(stuck))]
        best.put(stuck, _along_kinks(loss, goal, ends.take(stuck), best.take(stuck)))
        costs = goal.costs(best)
    chosen = best.best_of_each_row(costs)
    chosen = chosen[costs[chosen] < np.inf]
    found, rough = best.take(chosen), np.flatnonzero(~settled[chosen])
    if len(rough) and isinstance(goal, Failing):
        found.put(rough, along_jumps(loss, goal, found.take(rough)))
    return found


def _one_for_each_place(moves: Moves) -> np.ndarray:
    """Several starts of a row often stall at the same kink."""
    places = np.c_[moves.rows, moves.entries, (2 * moves.offsets).round()]
    return np.unique(places, axis=0, return_index=True)[1]


def _smooth(loss: Loss, goal: Goal, starts: Moves) -> tuple[Moves, Moves, np.ndarray]:
    """The last iterates, the best ones, and which have converged. Each step measures the curvature."""
    ends, best, settled = starts.copy(), starts.copy(), np.zeros(len(starts.rows), dtype=bool)
    active = np.flatnonzero(np.isfinite(starts.values))
    curvature, reach = np.zeros(len(active)), np.full(len(active), np.inf)
    for remaining in range(_SMOOTH_STEPS, -1, -1):
        loss.table.engine.check()
        here = ends.take(active)
        low, high = loss.table.room(here.rows)
        gains, rates, done = goal.outlook(here, (low, high))
        settled[active], ends.doubts[active] = done, gains.clip(0)
        steps = goal.step(here, curvature, (low, high), rates) - here.offsets
        sizes = np.minimum(lengths(steps), reach)
        going = np.flatnonzero(~done & (sizes > _SHORTEST_STEP))
        if not len(going) or not remaining:
            break
        active = active[going]
        here = here.take(going)
        rates = rates[going]
        sizes = sizes[going]
        steps = steps[going]
        steps *= (sizes / lengths(steps))[:, None]
        trial = loss.moves(here.rows, here.offsets + steps, here.entries)
        better = goal.costs(trial) < goal.costs(best.take(active))
        best.put(active[better], trial.take(better))
        finite = np.isfinite(trial.values)
        accepted = finite & (goal.merits(trial, rates) <= goal.merits(here, rates))
        ends.put(active[accepted], trial.take(accepted))
        bends = np.where(finite, dots(here.slopes - trial.slopes, steps) / sizes**2, 0.0)
        curvature, reach = bends.clip(0), np.where(accepted, np.maximum(reach[going], 2 * sizes), sizes / 2)
    best.doubts[:] = np.where(settled, ends.doubts, 0.0)
    return ends, best, settled


def _along_kinks(loss: Loss, goal: Goal, centres: Moves, best: Moves) -> Moves:
    """Passes of Kelley's method, each in a region about the last one's answer."""
    active = np.arange(len(centres.rows))
    for turn, share in enumerate(_REGIONS):
        before = goal.costs(best.take(active))
        found = _under_planes(loss, goal, centres.take(active), best.take(active), share)
        best.put(active, found)
        reached = goal.costs(found) < np.inf
        centres.put(active[reached], found.take(reached))
        with np.errstate(invalid="ignore"):
            gained = before - goal.costs(found) > goal.accuracy(found)
        active = active[reached & (gained | (turn == 0))]
        if not len(active):
            break
    return best


def _under_planes(loss: Loss, goal: Goal, centres: Moves, best: Moves, share: float) -> Moves:
    """`best`, improved. Its doubt is what the planes still promise."""
    table, count = loss.table, len(centres.rows)
    low, high = table.room(centres.rows)
    region = share * centres.distances[:, None] + _SHORTEST_STEP
    low, high = np.maximum(low, centres.offsets - region), np.minimum(high, centres.offsets + region)
    most = _PLANES + _PLANES_A_PARAMETER * table.size
    slopes, heights = np.zeros((count, most, table.size)), np.full((count, most), np.inf)
    active, latest, promised = np.arange(count), centres, np.full(count, np.inf)
    for turn in range(most):
        table.engine.check()
        # A plane that passes below the loss does not bound it, and would cut off better points.
        passing = dots(slopes[active], latest.offsets[:, None]) + heights[active]
        below = passing < (latest.values - 1e-9 * lengths(latest.slopes))[:, None]
        heights[active] = np.where(below, np.inf, heights[active])
        slopes[active, turn] = latest.slopes
        heights[active, turn] = latest.values - dots(latest.slopes, latest.offsets)
        offsets = latest.offsets.copy()
        for at, own in enumerate(active):
            kept = heights[own] < np.inf
            answer = goal.under_planes(
                slopes[own, kept], heights[own, kept], centres.offsets[own], (low[own], high[own])
            )
            offsets[at], promised[own] = answer or (offsets[at], np.inf)
        latest = loss.moves(latest.rows, offsets, latest.entries)
        better = goal.costs(latest) < goal.costs(best.take(active))
        best.put(active[better], latest.take(better))
        wanting = promised[active] < goal.costs(best.take(active)) - goal.accuracy(latest)
        going = wanting & np.isfinite(latest.values)
        active, latest = active[going], latest.take(going)
        if not len(active):
            break
    with np.errstate(invalid="ignore"):
        return best._replace(doubts=np.nan_to_num(goal.costs(best) - promised, posinf=0.0).clip(0))

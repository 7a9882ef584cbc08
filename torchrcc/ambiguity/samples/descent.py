"""From a start to a local optimum over a ball.

With the rows that are given up held fixed, D_k is refined against tangents until it survives the ball: for a
linear model, Kelley's method on a convex problem. Then the rows that fail at that plan are given up instead,
which can only help, and so on until they stay the same.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.samples.auditor import BallAuditor
from torchrcc.ambiguity.samples.ball import Loss, least
from torchrcc.ambiguity.samples.quantile import ACCURACY, Tail, allowed_rows
from torchrcc.ambiguity.samples.tangents import Tangent, row_tangents, tangent_of
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.master import Candidate, Master

GivenUp = Mapping[str, np.ndarray]  # for each value at risk and chance constraint, a mask of the rows
Worst = dict[str, tuple[Loss, Tail]]

_MOST_PASSES = 40
_CUTS, _CUTS_A_VARIABLE = 40, 20  # in one pass. Kelley's method gains a digit in about three for each.
# Kelley's plans swing widely. After the first few, tangents are taken at their running mean while those cut.
_PLAIN_TURNS, _SMOOTHING = 3, 0.2
# Unless it must be exact, a pass of this many turns settles for this share of a tail's own sampling error.
_LONG_PASS, _SLACK = 10, 0.04
_SAME_PLAN = 1e-12  # in the unit box
_LEAST_MARGIN, _MOST_MARGIN = 5 * ACCURACY, 1e-2  # of a chance constraint's spread
_MARGIN_OF_TERMS = 2e-9  # twenty times the tolerance of the linear programmes
_HOPE = 5  # a descent goes on while this many of its last gain would make it the best
_RIVAL_ROWS = 3  # of a tail of many rows, those that an exchange may give up


class Optimum(NamedTuple):
    candidate: Candidate  # its value is the objective's worst case, not the model's
    given_up: GivenUp
    tangents: list[Tangent]
    worst: Worst


class Descent:
    def __init__(self, master: Master, auditor: BallAuditor, tolerance: Callable[[float], float]) -> None:
        self.master, self.auditor, self.table, self.tolerance = master, auditor, auditor.table, tolerance
        self.quantiles = [name for name in auditor.masses if not auditor.is_mean(name)]
        # The units of a joint constraint's entries stay fixed, so that its tangents can be compared.
        probe = master.space.plan(master.space.probes[0])
        self.units = {name: Loss(self.table, name, probe).balanced().units for name in auditor.masses}
        self.refinements = 0
        self.is_rugged = any(map(self._most_given_up, self.quantiles))

    def none_given_up(self) -> GivenUp:
        """For a linear model, this starts from the worst-case CVaR."""
        return {name: np.zeros(self.table.count, dtype=bool) for name in self.quantiles}

    def run(
        self,
        point: np.ndarray,
        given_up: GivenUp | None = None,
        tangents: Sequence[Tangent] = (),
        cutoff: float = math.inf,
        exactly: bool = False,
    ) -> Optimum:
        """By default, the rows that fail at the start are the first to be given up."""
        worst = self._worst(point, given_up)
        given_up = self._failing(worst) if given_up is None else given_up
        known, best = self._lowered(tangents, point, worst, given_up), None
        for _ in range(_MOST_PASSES):
            known = known + self._tangents(point, worst, given_up)
            candidate, worst, known = self._survived(point, given_up, known, exactly)
            point, settling = candidate.point, self._are_settled(given_up)
            worst = self._again(
                worst, {name: None for name in given_up if not _agrees(worst[name], given_up[name])}
            )
            value = worst[OBJECTIVE][1].value if OBJECTIVE in worst else candidate.value
            new = Candidate(point, value, candidate.violation, candidate.binding)
            given_up, gain = self._failing(worst, given_up), self._gain(new, best)
            if best is None or new.rank < best.candidate.rank:
                best = Optimum(new, given_up, known, worst)
            if not self._are_settled(given_up):
                worst = self._again(worst, given_up)
            known = self._lowered(known, point, worst, given_up)
            kept = {id(each.cut) for each in known}
            released = any(id(cut) not in kept for cut, _ in candidate.binding)
            hopeful = gain > self.tolerance(value) and (not new.feasible or value - _HOPE * gain < cutoff)
            if settling and not (released and hopeful):
                break
        assert best is not None
        return best

    def _gain(self, new: Candidate, best: Optimum | None) -> float:
        if best is None or new.violation < 0.99 * best.candidate.rank[0]:
            return math.inf
        return best.candidate.value - new.value if new.feasible and new.value < best.candidate.value else 0.0

    def _worst(self, point: np.ndarray, given_up: GivenUp | None) -> Worst:
        self.master.engine.check()
        plan = self.master.space.plan(point)
        losses = (Loss(self.table, name, plan, units) for name, units in self.units.items())
        return {
            loss.name: (loss, self.auditor.tail(loss, (given_up or {}).get(loss.name))) for loss in losses
        }

    def _again(self, worst: Worst, given_up: Mapping[str, np.ndarray | None]) -> Worst:
        """At the same plan, for another choice of rows."""
        return worst | {
            name: (worst[name][0], self.auditor.tail(worst[name][0], mask)) for name, mask in given_up.items()
        }

    def _most_given_up(self, name: str) -> int:
        delta, count = self.auditor.delta(name), self.table.count
        return max(math.ceil(delta * count) - 1, 0) if self.auditor.radius else allowed_rows(delta, count)

    def _are_settled(self, given_up: GivenUp) -> bool:
        return bool(self.auditor.radius) or all(
            given_up[name].sum() == self._most_given_up(name) for name in given_up
        )

    def _failing(self, worst: Worst, before: GivenUp | None = None) -> GivenUp:
        """At radius 0 no row comes to fail by itself, so each pass gives up half of those that remain."""
        masks = dict(self.none_given_up())
        for name, mask in masks.items():
            (loss, tail), most = worst[name], self._most_given_up(name)
            if self.auditor.radius:
                most = min(most, int((loss.highest > tail.value).sum()))
            elif before is not None:
                most = (most + int(before[name].sum()) + 1) // 2
            mask[least(-loss.highest, most)] = True
        return masks

    def _tangents(self, point: np.ndarray, worst: Worst, given_up: GivenUp) -> list[Tangent]:
        tangents = []
        for name, (loss, tail) in worst.items():
            if self.auditor.radius or name not in given_up or len(tail.weights) > 1:
                tangents.append(tangent_of(self.master, point, loss, tail))
            else:  # every row that is not given up is a cut, and a vertex has one for each variable
                rows = least(np.where(given_up[name], np.inf, -loss.highest), min(len(point) + 1, _CUTS))
                tangents += row_tangents(loss, rows[~given_up[name][rows]])
        return tangents

    def _lowered(
        self, tangents: Sequence[Tangent], point: np.ndarray, worst: Worst, given_up: GivenUp
    ) -> list[Tangent]:
        """A tangent that passes above the worst case here does not hold here, and is mirrored below it."""
        heights, kept = self.master.rows([each.cut for each in tangents], point)[0], []
        for each, height in zip(tangents, heights, strict=True):
            loss, tail = worst[each.name]
            excess = height - tail.value if math.isfinite(height) else 0.0
            if each.row is not None:
                kept += [each] * (not self.auditor.radius and not given_up[each.name][each.row])
            elif excess > _LEAST_MARGIN * loss.spread:
                kept.append(each._replace(cut=each.cut._replace(offset=each.cut.offset - 2 * excess)))
            else:
                kept.append(each)
        return kept

    def _survived(
        self,
        point: np.ndarray,
        given_up: GivenUp,
        tangents: list[Tangent],
        exactly: bool,
        margins: np.ndarray | None = None,
    ) -> tuple[Candidate, Worst, list[Tangent]]:
        """Add tangents until the worst cases cost less than the tolerance or, with margins, break nothing."""
        tangents, most = _without_repeats(tangents), _CUTS + _CUTS_A_VARIABLE * len(point)
        centre = point
        for turn in range(most):
            candidate = self.master.refine(point, margins=margins, more=[each.cut for each in tangents])
            stuck, point = turn and np.abs(candidate.point - point).max() < _SAME_PLAN, candidate.point
            self.refinements += 1
            allowed = self._allowances(candidate, tangents)
            slack = _SLACK if turn >= _LONG_PASS and not exactly else 0.0
            broken_by = partial(self._broken, candidate, allowed, slack, margins is None)
            last = stuck or not candidate.feasible or turn == most - 1
            if turn >= _PLAIN_TURNS and not last:
                centre = centre + _SMOOTHING * (point - centre)
                inner = self._worst(centre, given_up)
                new = self._tangents(centre, inner, given_up)
                heights = self.master.rows([each.cut for each in new], point)[0]
                tangents = _without_repeats(tangents + new)
                if any(
                    broken_by(inner[each.name][0], height) for each, height in zip(new, heights, strict=True)
                ):
                    continue
            worst = self._worst(point, given_up)
            broken = {
                name: (loss, tail) for name, (loss, tail) in worst.items() if broken_by(loss, tail.value)
            }
            if not broken or last:
                break
            tangents = _without_repeats(tangents + self._tangents(point, broken, given_up))
        if candidate.feasible and (unsafe := [pair for name, pair in broken.items() if name != OBJECTIVE]):
            excess = max(tail.value / (loss.spread or 1.0) for loss, tail in unsafe)
            candidate = Candidate(point, candidate.value, excess * (excess > _MOST_MARGIN), candidate.binding)
        return candidate, worst, tangents

    def _allowances(self, candidate: Candidate, tangents: list[Tangent]) -> dict[str, float]:
        """For each binding loss, the excess that is worth its share of the objective's tolerance."""
        names, prices = {id(each.cut): each.name for each in tangents}, dict.fromkeys(self.units, 0.0)
        for cut, price in candidate.binding:
            prices[names[id(cut)]] += price
        share = self.tolerance(candidate.value) / (2 * len(prices))
        return {name: share / price if price else 0.0 for name, price in prices.items()}

    def _broken(
        self,
        candidate: Candidate,
        allowed: dict[str, float],
        slack: float,
        roughly: bool,
        loss: Loss,
        value: float,
    ) -> bool:
        noise = 1 / math.sqrt(1 + self.auditor.delta(loss.name) * self.table.count)
        least = max(_LEAST_MARGIN, slack * noise) * loss.spread
        if loss.name == OBJECTIVE:
            return not value <= candidate.value + max(self.tolerance(candidate.value) / 2, least)
        return not value <= roughly * max(min(allowed[loss.name], _MOST_MARGIN * loss.spread), least)

    def backed_off(self, optimum: Optimum, exactly: bool) -> Optimum:
        """The optimum meets its chance constraints only to the tolerance. This one leaves them room."""
        candidate, given_up, tangents, worst = optimum
        if not candidate.feasible or not self.auditor.chance:
            return optimum
        point, space = candidate.point, self.master.space
        tangents = self._lowered(tangents, point, worst, given_up) + self._tangents(point, worst, given_up)
        cuts, margins = [each.cut for each in tangents], np.zeros(self.table.losses.count)
        terms = np.abs(self.master.rows(cuts, point)[1]) @ space.sizes(space.plan(point))
        for name in self.auditor.chance:
            (loss, tail), own = worst[name], [each.name == name for each in tangents]
            # An entry that is identically 0, such as that of a product not made, can have no margin.
            varies = (loss.spreads > 0) | loss.on_rows.any(0)
            room = 2 * max(tail.value, 0) + _LEAST_MARGIN * loss.spreads + _MARGIN_OF_TERMS * terms[own].max()
            margins[self.table.losses.entries[name]] = np.nan_to_num(room * varies * loss.units, posinf=0.0)
        safe, worst, tangents = self._survived(point, given_up, tangents, exactly, margins)
        value = worst[OBJECTIVE][1].value if OBJECTIVE in worst else safe.value
        return (
            Optimum(Candidate(safe.point, value, 0.0, safe.binding), given_up, tangents, worst)
            if safe.feasible
            else optimum
        )

    def touching(self, optimum: Optimum) -> list[Cut]:
        """The cuts that hold an optimum in place, and a tangent there for every loss."""
        tangents = self._tangents(optimum.candidate.point, optimum.worst, optimum.given_up)
        return [cut for cut, _ in optimum.candidate.binding] + [each.cut for each in tangents]

    def still_holding(self, optimum: Optimum, given_up: GivenUp) -> list[Tangent]:
        """An optimum's tangents, but for those of many rows that rest on another choice."""
        changed = [name for name in given_up if given_up[name] is not optimum.given_up[name]]
        return [each for each in optimum.tangents if each.name not in changed or each.row is not None]

    def exchanges(self, optimum: Optimum) -> Iterator[GivenUp]:
        """Other choices of rows to give up: one that holds the plan back, in place of the mildest failure."""
        owners, tried = {id(each.cut): each for each in optimum.tangents}, set()
        for cut, _ in sorted(optimum.candidate.binding, key=lambda pair: -pair[1]):
            name, row = owners[id(cut)][1:]
            if name not in optimum.given_up or not self._most_given_up(name):
                continue
            mask, heights = optimum.given_up[name], optimum.worst[name][0].highest
            mildest, others = np.where(mask, heights, np.inf).argmin(), np.where(mask, np.inf, -heights)
            for rival in [row] if row is not None else least(others, _RIVAL_ROWS).tolist():
                if (name, rival) in tried or mask[rival]:
                    continue
                tried.add((name, rival))
                more = mask | (np.arange(len(mask)) == rival)
                if more.sum() <= self._most_given_up(name):
                    yield {**optimum.given_up, name: more}
                if mask.any():
                    yield {**optimum.given_up, name: more & (np.arange(len(mask)) != mildest)}


def _without_repeats(tangents: list[Tangent]) -> list[Tangent]:
    keys = (id(each) if each.row is None else (each.row, int(each.cut.entries[0])) for each in tangents)
    return list(dict(zip(keys, tangents, strict=True)).values())


def _agrees(worst: tuple[Loss, Tail], given_up: np.ndarray) -> bool:
    """Whether just those rows fail, so that holding them fixed made no difference."""
    loss, tail = worst
    return np.array_equal(loss.highest > tail.value, given_up)

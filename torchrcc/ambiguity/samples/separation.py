"""Cuts against a plan in a ball, with the rows that are given up held fixed.

The worst case is then a maximum of very many pieces, with no curvature to learn. So every cut is kept, and
the descent is Kelley's cutting-plane method.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.cuts import evaluator, owner, size_of_terms
from torchrcc.ambiguity.messages import Knowledge, Query, Separation, Stage
from torchrcc.ambiguity.oracle import LEAST_MARGIN
from torchrcc.ambiguity.samples.allocation import Allocation, GivenUp, RowChoice, Worst
from torchrcc.ambiguity.samples.auditor import BallAuditor
from torchrcc.ambiguity.samples.ball import Loss, least
from torchrcc.ambiguity.samples.quantile import ACCURACY
from torchrcc.ambiguity.samples.tangents import BallCut, row_cuts, tangent_of
from torchrcc.model.declarations import OBJECTIVE


@dataclass(frozen=True)
class _Settings:
    # Kelley's plans swing widely. After so many steps, cuts are made at their running mean while those cut.
    plain_steps: int = 3
    smoothing: float = 0.2  # the newest plan's weight in that mean
    # After so many steps, a descent that need not be exact settles for a share of a tail's sampling error.
    patience: int = 10
    slack: float = 0.04
    least_margin: float = 5 * ACCURACY  # of a loss's spread: below it, two searches do not agree
    most_margin: float = 1e-2  # of a loss's spread: a plan that fails by more is not nearly safe
    most_row_cuts: int = 40  # at one plan. A vertex has one for each variable.


_SETTINGS = _Settings()


class Separator:
    """Answers one query.

    `exact` says that a plan's last steps, to safety, must keep the solve's tolerance.
    """

    def __init__(
        self,
        auditor: BallAuditor,
        choice: RowChoice,
        units: Mapping[str, np.ndarray],
        exact: bool,
        query: Query,
    ) -> None:
        self.auditor, self.choice, self.units, self.exact, self.query = auditor, choice, units, exact, query
        self.table, self.losses, self.plan = auditor.table, auditor.table.losses, query.proposal.plan

    @property
    def knowledge(self) -> Knowledge:
        return self.query.knowledge._replace(memory=self.auditor.memory)

    def separate(self) -> Separation:
        if self.query.stage is Stage.START:
            return self._started()
        before: Allocation = self.query.allocation
        steps = before.steps + 1 if before.stage is self.query.stage else 1
        average = before.average if steps > 1 else before.latest
        assert average is not None and before.latest is not None
        allocation = before._replace(stage=self.query.stage, steps=steps, latest=self.plan, average=average)
        moving = self.query.proposal.feasible and not torch.allclose(self.plan, before.latest, 1e-12, 0.0)
        if steps > _SETTINGS.plain_steps and moving:
            allocation, cuts_off = self._cut_at_the_average(allocation)
            if cuts_off:
                return self._separation(allocation, (), violated=True)
        return self._cut_at_the_plan(allocation)

    def _started(self) -> Separation:
        given: Allocation | None = self.query.allocation
        if given is None:
            worst = self._worst(self.plan, {})
            given = Allocation(self.choice.failing(worst))
        else:
            # An allocation that has been followed comes back after an audit, which may have found worse.
            known = given.worst if given.latest is None else {}
            worst = self._worst(self.plan, given.given_up, known)
        new = self._cuts(worst, given.given_up)
        cuts = _without_repeats([*self._lowered(given.cuts, worst, given.given_up), *new])
        allocation = Allocation(given.given_up, cuts, worst, latest=self.plan)
        return self._separation(allocation, new, violated=False)

    def _cut_at_the_average(self, allocation: Allocation) -> tuple[Allocation, bool]:
        """Returns the allocation with cuts from the running mean, and whether they cut off the plan."""
        assert allocation.average is not None
        average = allocation.average.lerp(self.plan, _SETTINGS.smoothing)
        worst = self._worst(average, allocation.given_up)
        new = self._cuts(worst, allocation.given_up)
        values = evaluator([each.cut for each in new], self.losses)(self.plan)[0]
        cuts_off = any(
            self._is_violated(worst[each.name].loss, value, allocation.steps)
            for each, value in zip(new, values, strict=True)
        )
        return allocation._replace(cuts=_without_repeats([*allocation.cuts, *new]), average=average), cuts_off

    def _cut_at_the_plan(self, allocation: Allocation) -> Separation:
        worst = self._worst(self.plan, allocation.given_up, allocation.worst)
        violated = {
            name: each
            for name, each in worst.items()
            if self._is_violated(each.loss, each.tail.value, allocation.steps)
        }
        new = self._cuts(worst, allocation.given_up)
        # The cuts of a loss that holds would only slow the next step. The last step keeps them for the
        # margins.
        kept = [each for each in new if each.name in violated or not violated]
        allocation = allocation._replace(cuts=_without_repeats([*allocation.cuts, *kept]), worst=worst)
        unsafe = [
            each.tail.value / (each.loss.spread or 1.0)
            for name, each in violated.items()
            if name != OBJECTIVE
        ]
        excess = max(unsafe, default=0.0)
        separation = self._separation(allocation, new, bool(violated) and self.query.proposal.feasible)
        return separation._replace(
            objective=worst[OBJECTIVE].tail.value if OBJECTIVE in worst else None,
            violation=excess if excess > _SETTINGS.most_margin else 0.0,
        )

    def _separation(self, allocation: Allocation, touching: Sequence[BallCut], violated: bool) -> Separation:
        return Separation(
            knowledge=self.knowledge,
            violated=violated,
            allocation=allocation,
            local=[each.cut for each in allocation.cuts],
            touching=[each.cut for each in touching],
            provisional=self.choice.is_open,
        )

    def reallocated(self) -> Allocation | None:
        """Returns the choice of the rows that fail at this plan, unless it would release no binding cut."""
        before: Allocation = self.query.allocation
        held = self._worst(self.plan, before.given_up, before.worst)
        # Where just the rows that were given up fail, holding them fixed has made no difference.
        agreeing = {
            name: mask for name, mask in before.given_up.items() if np.array_equal(held[name].failing, mask)
        }
        worst = self._worst(self.plan, agreeing, held)
        given_up = self.choice.failing(worst, before.given_up)
        if not self.choice.is_full(before.given_up):
            return Allocation(given_up, before.cuts, worst)
        cuts = self._lowered(before.cuts, worst, given_up)
        kept = {id(each.cut) for each in cuts}
        released = any(id(cut) not in kept for cut, _ in self.query.proposal.binding)
        return Allocation(given_up, cuts, worst) if released else None

    def margins(self) -> np.ndarray:
        """A settled plan may still fail by a little. Twice that is its margin, where it can be afforded."""
        allocation: Allocation = self.query.allocation
        worst = self._worst(self.plan, allocation.given_up, allocation.worst)
        terms = size_of_terms([each.cut for each in allocation.cuts], self.losses, self.plan)
        margins = np.zeros(self.losses.count)
        for name in self.losses.chance:
            loss, tail, _ = worst[name]
            entries = self.losses.entries[name]
            excess = min(max(tail.value, 0), self._allowance(loss)) if self.exact else max(tail.value, 0)
            room = (
                2 * excess + _SETTINGS.least_margin * loss.spreads + 2 * LEAST_MARGIN * terms[entries].max()
            )
            # An entry that is identically 0, such as that of a product not made, can have no margin.
            varies = (loss.spreads > 0) | loss.on_rows.any(0)
            margins[entries] = np.where(varies & np.isfinite(room), room * loss.units, 0.0)
        return margins

    def _worst(self, plan: Tensor, given_up: GivenUp, known: Mapping[str, Worst] = {}) -> dict[str, Worst]:
        """Returns each loss's worst case at a plan. What is `known` of that very plan is not sought again."""
        self.table.engine.check()
        found = {}
        for name, units in self.units.items():
            mask, old = given_up.get(name), known.get(name)
            if old is not None and not torch.equal(old.loss.plan, plan):
                old = None
            if old is not None and _same_rows(old.given_up, mask):
                found[name] = old
            else:
                loss = Loss(self.table, name, plan, units) if old is None else old.loss
                found[name] = Worst(loss, self.auditor.tail(loss, mask), mask)
        return found

    def _cuts(self, worst: Mapping[str, Worst], given_up: GivenUp) -> list[BallCut]:
        cuts = []
        for name, (loss, tail, _) in worst.items():
            if self.auditor.radius or name not in given_up or len(tail.weights) > 1:
                cuts.append(tangent_of(loss, tail))
            else:  # every row that is not given up is a cut by itself
                count = min(len(self.plan) + 1, _SETTINGS.most_row_cuts)
                rows = least(np.where(given_up[name], np.inf, -loss.severities), count)
                cuts += row_cuts(loss, rows[~given_up[name][rows]])
        return cuts

    def _lowered(
        self, cuts: Sequence[BallCut], worst: Mapping[str, Worst], given_up: GivenUp
    ) -> list[BallCut]:
        """Returns the cuts that hold here. One that passes above the worst case is mirrored below it."""
        values, kept = evaluator([each.cut for each in cuts], self.losses)(self.plan)[0], []
        for each, value in zip(cuts, values, strict=True):
            loss, tail, _ = worst[each.name]
            excess = value - tail.value if math.isfinite(value) else 0.0
            if each.row is not None:
                if not given_up[each.name][each.row]:
                    kept.append(each)
            elif excess > _SETTINGS.least_margin * loss.spread:
                kept.append(each._replace(cut=each.cut.raised(-2 * excess)))
            else:
                kept.append(each)
        return kept

    def _allowance(self, loss: Loss) -> float:
        """Returns the excess of a chance constraint that is worth its share of the objective's tolerance."""
        binding = self.query.proposal.binding
        multiplier = sum(each for cut, each in binding if owner(cut, self.losses) == loss.name)
        if not multiplier:
            return 0.0
        return min(
            self.query.tolerance / (2 * len(self.units) * multiplier), _SETTINGS.most_margin * loss.spread
        )

    def _is_violated(self, loss: Loss, value: float, steps: int) -> bool:
        """Returns whether a worst case's value is over its level by more than matters. NaN always is."""
        backing_off = self.query.stage is Stage.SAFETY
        share = _SETTINGS.least_margin
        if steps > _SETTINGS.patience and not (backing_off and self.exact):
            sampling_error = 1 / math.sqrt(1 + self.losses.share(loss.name) * self.table.count)
            share = max(share, _SETTINGS.slack * sampling_error)
        if loss.name == OBJECTIVE:
            return not value <= self.query.proposal.value + max(self.query.tolerance / 2, share * loss.spread)
        return not value <= (0.0 if backing_off else max(self._allowance(loss), share * loss.spread))


def _same_rows(mask: np.ndarray | None, other: np.ndarray | None) -> bool:
    return mask is other or (mask is not None and other is not None and np.array_equal(mask, other))


def _without_repeats(cuts: Sequence[BallCut]) -> list[BallCut]:
    """Of two cuts of one row and entry the older stays, since the planner knows a binding cut by identity."""
    kept: dict[object, BallCut] = {}
    for each in cuts:
        kept.setdefault(id(each) if each.row is None else (each.row, int(each.cut.entries[0])), each)
    return list(kept.values())

"""Which rows a plan gives up.

Under a value at risk, fewer than δN rows may simply fail. Which they are is a choice among very many, and
once it is made a linear model is convex. So a descent holds the choice fixed, and changes it only when it has
settled: to the rows that fail at its plan, which can only help.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.messages import Neighbour, Stage
from torchrcc.ambiguity.samples.ball import Loss, Table, least
from torchrcc.ambiguity.samples.quantile import Tail, allowed_rows
from torchrcc.ambiguity.samples.tangents import BallCut

GivenUp = Mapping[str, np.ndarray]  # for each value at risk and chance constraint, a mask of the rows

_RIVAL_ROWS = 3  # of a tail of many rows, those that an exchange may give up


class Worst(NamedTuple):
    """One loss's worst case at one plan."""

    loss: Loss
    tail: Tail
    given_up: np.ndarray | None  # the rows that were held to be given up; None lets the plan choose

    @property
    def failing(self) -> np.ndarray:
        return self.loss.highest > self.tail.value


class Allocation(NamedTuple):
    given_up: GivenUp
    cuts: Sequence[BallCut] = ()  # all that were made under this choice
    worst: Mapping[str, Worst] = {}  # at the latest plan at which they were found
    # Of the cutting-plane method under way:
    stage: Stage = Stage.START
    steps: int = 0
    latest: Tensor | None = None
    average: Tensor | None = None  # a running mean of its plans


class RowChoice:
    """The rules by which rows are given up, in a ball of one radius."""

    def __init__(self, table: Table, radius: float) -> None:
        self.count, self.radius, losses = table.count, radius, table.losses
        shares = {name: losses.share(name) for name in losses.entries if not losses.is_mean(name)}
        # Above radius 0, some of δ must be left for the rows that are moved.
        self.most = {
            name: max(math.ceil(delta * self.count) - 1, 0) if radius else allowed_rows(delta, self.count)
            for name, delta in shares.items()
        }

    @property
    def is_open(self) -> bool:
        """Whether any row may be given up."""
        return any(self.most.values())

    def none(self) -> GivenUp:
        """For a linear model, a descent that gives up no row finds the worst-case CVaR."""
        return {name: np.zeros(self.count, dtype=bool) for name in self.most}

    def is_full(self, given_up: GivenUp) -> bool:
        return bool(self.radius) or all(given_up[name].sum() == most for name, most in self.most.items())

    def failing(self, worst: Mapping[str, Worst], before: GivenUp | None = None) -> GivenUp:
        """Returns the rows to give up at a plan: the worst, as many as fail there.

        At radius 0 no row comes to fail by itself, so each change gives up half of those that remain.
        """
        masks = self.none()
        for name, most in self.most.items():
            if self.radius:
                most = min(most, int(worst[name].failing.sum()))
            elif before is not None:
                most = (most + int(before[name].sum()) + 1) // 2
            masks[name][least(-worst[name].loss.severities, most)] = True
        return masks

    def exchanges(self, allocation: Allocation, binding: Sequence[tuple[Cut, float]]) -> list[Neighbour]:
        """Returns other choices, which give up a row that holds the plan back. The costliest row is first."""
        by_cut = {id(each.cut): each for each in allocation.cuts}
        rivals: dict[tuple[str, int], None] = {}
        for cut, _ in sorted(binding, key=lambda pair: -pair[1]):
            own = by_cut.get(id(cut))
            if own is None or not self.most.get(own.name):
                continue
            mask, heights = allocation.given_up[own.name], allocation.worst[own.name].loss.severities
            rows = (
                least(np.where(mask, np.inf, -heights), _RIVAL_ROWS).tolist()
                if own.row is None
                else [own.row]
            )
            rivals |= dict.fromkeys((own.name, row) for row in rows if not mask[row])
        return [
            self._neighbour(allocation, name, mask)
            for name, row in rivals
            for mask in self._masks_with(allocation, name, row)
        ]

    def _masks_with(self, allocation: Allocation, name: str, row: int) -> Iterator[np.ndarray]:
        """Yields the row given up as well, if there is room, and then in place of the mildest failure."""
        mask, rows = allocation.given_up[name], np.arange(self.count)
        more = mask | (rows == row)
        if more.sum() <= self.most[name]:
            yield more
        if mask.any():
            mildest = np.where(mask, allocation.worst[name].loss.severities, np.inf).argmin()
            yield more & (rows != mildest)

    def _neighbour(self, allocation: Allocation, name: str, mask: np.ndarray) -> Neighbour:
        """A loss's cuts of many rows rest on its choice.

        Its cuts of one row stay, unless that is given up.
        """
        kept = [
            each
            for each in allocation.cuts
            if each.name != name or (each.row is not None and not mask[each.row])
        ]
        has_estimate = any(each.name == name for each in kept)
        changed = Allocation({**allocation.given_up, name: mask}, kept, allocation.worst)
        return Neighbour(changed, [each.cut for each in kept] if has_estimate else None)

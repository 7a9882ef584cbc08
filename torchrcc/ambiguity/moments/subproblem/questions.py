"""What M_k is asked about one plan, and the scenarios with which it answers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.moments.subproblem.space import ScenarioSpace
from torchrcc.ambiguity.undefined import UNDEFINED

_SCALE_SAMPLE = 512
_PLAUSIBLE = 100.0  # in z. What a loss does farther out must not set its scale, or a wide range would.


class Question(NamedTuple):
    """A scenario fails if one of these entries of the losses is above its level."""

    entries: np.ndarray
    levels: np.ndarray  # in the user's units
    scales: np.ndarray  # each entry has its own, so that no answer depends on an entry's units
    mass: float  # the share of the probability that is asked about

    @property
    def margin(self) -> float:
        """The paper's ε: the excess by which a failure survives rounding."""
        return 1e-10 + 1e-13 * float(np.abs(self.levels / self.scales).max())

    def raised(self, excess: float) -> Question:
        return self._replace(levels=self.levels + excess * self.scales)


class Points(NamedTuple):
    """Scenarios in the support, one a row, on the host."""

    z: np.ndarray
    features: np.ndarray
    excess: np.ndarray  # the greatest (loss − level) / scale of a question
    places: np.ndarray  # which of the question's entries has it

    def take(self, index: np.ndarray | slice) -> Points:
        return Points(*(part[index] for part in self))

    def without_copies(self) -> Points:
        """The first of each set of equal points, in their order."""
        return self.take(np.sort(np.unique(self.z, axis=0, return_index=True)[1]))

    @staticmethod
    def joined(*groups: Points) -> Points:
        return Points(*(np.concatenate(parts) for parts in zip(*groups, strict=True)))


class WorstCase(NamedTuple):
    """A member of the set that reaches `value`, and a dual that may show that none does better."""

    atoms: Points
    weights: np.ndarray
    tail: np.ndarray  # the atoms that fail, or that make up the worst share
    value: float
    dual: np.ndarray
    slopes: np.ndarray | None = None  # of a probability in each atom's excess, if Newton's method found it


def stacked(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays of unequal length as one. The shorter ones start again, so that no mask is needed."""
    index = np.arange(max(map(len, rows)))
    return np.stack([row[index % len(row)] for row in rows])


class Batch(NamedTuple):
    """Questions about one plan, on the device. The first axis of each table is the question."""

    plan: Tensor
    entries: Tensor
    levels: Tensor
    scales: Tensor
    margins: Tensor

    def take(self, index: Tensor) -> Batch:
        return Batch(self.plan, *(part[index] for part in self[1:]))


class Sample(NamedTuple):
    """`Points` for each question of a batch, on the device. Those that all share have a first axis of 1."""

    z: Tensor
    features: Tensor
    excess: Tensor
    places: Tensor
    inside: Tensor

    def take(self, index: Tensor) -> Sample:
        return Sample(
            *(part.take_along_dim(index[..., None] if part.dim() > 2 else index, 1) for part in self)
        )

    @staticmethod
    def joined(*groups: Sample) -> Sample:
        return Sample(*(torch.cat(parts, 1) for parts in zip(*groups, strict=True)))

    def q(self, duals: Tensor) -> Tensor:
        return (
            duals @ self.features[0].T
            if len(self.features) == 1
            else (self.features @ duals[..., None])[..., 0]
        )

    def on_host(self) -> list[Points]:
        *parts, inside = (part.cpu().numpy() for part in self)
        return [Points(*(part[row][kept] for part in parts)) for row, kept in enumerate(inside)]


class AtPlan:
    """The losses at one plan, with the size of each entry's changes over the likely scenarios."""

    def __init__(self, losses: Losses, space: ScenarioSpace, plan: Tensor) -> None:
        self.losses, self.space, self.plan = losses, space, plan.to(space.functions.device)

    def values(self, z: Tensor) -> Tensor:
        """[..., every entry]"""
        values = self.losses.function.values(self.plan, self.space.functions.scenarios(z))
        return values.T.reshape(*z.shape[:-1], self.losses.count)

    @cached_property
    def statistics(self) -> np.ndarray:
        """Each entry's median, spread and scale. The spread is 0 for an entry that is constant."""
        z = self.space.cloud[:_SCALE_SAMPLE]
        if not len(z):
            return np.array([[0.0], [0.0], [1.0]]).repeat(self.losses.count, 1)
        z = z[z.square().sum(1).argsort()]
        values = self.values(z)
        values = torch.where(values.isfinite(), values, torch.nan)
        shares = values.new_tensor([0, 0.25, 0.5, 0.75, 1])
        plausible = torch.where(z.abs().amax(1, keepdim=True) <= _PLAUSIBLE, values, torch.nan)
        near, wider, every = (
            part.nanquantile(shares, 0).cpu().numpy()
            for part in (values[: len(z) // 2 + 1], plausible, values)
        )
        middle, spread = np.nan_to_num([near[2], near[3] - near[1]])
        for part in (wider, every):
            spread = np.where(spread > 1e-12 * np.abs(middle), spread, np.nan_to_num(part[4] - part[0]))
        scale = np.maximum(spread, 1e-9 * np.abs(middle))
        return np.stack([middle, spread, np.where(scale > 0, scale, 1.0)])

    def question(self, entries: Sequence[int], level: float, mass: float) -> Question:
        index = np.array(entries)
        return Question(index, np.full(len(index), level), self.statistics[2, index], mass)

    def batch(self, questions: Sequence[Question]) -> Batch:
        tables = (stacked(column) for column in zip(*(question[:3] for question in questions), strict=True))
        margins = np.array([[question.margin] for question in questions])
        return Batch(self.plan, *map(self.space.tensor, (*tables, margins)))

    def sample(self, batch: Batch, z: Tensor) -> Sample:
        """`z` is [questions, points, z]."""
        z = self.space.functions.snapped(z)
        features, inside = self.space.features(z)
        return Sample(z, features, *_excess(batch, z, self.values(z)), inside)

    def cloud(self, batch: Batch) -> Sample:
        z = self.space.cloud[None]
        inside = torch.ones_like(z[..., 0], dtype=torch.bool)
        return Sample(z, self.space.cloud_features[None], *_excess(batch, z, self._on_cloud), inside)

    @cached_property
    def _on_cloud(self) -> Tensor:
        return self.values(self.space.cloud[None])

    def points(self, questions: Sequence[Question], rows: Sequence[np.ndarray]) -> list[Points]:
        """Each question's own rows of z, less those outside the support."""
        sample = self.sample(self.batch(questions), self.space.tensor(stacked(rows)))
        given = self.space.tensor(np.arange(sample.z.shape[1]) < np.array([[len(z)] for z in rows]))
        return sample._replace(inside=sample.inside & given).on_host()


def _excess(batch: Batch, z: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    if len(values) == 1:
        own = values[0].T[batch.entries].mT
    else:
        own = values.take_along_dim(batch.entries[:, None], 2)
    excess, places = ((own - batch.levels[:, None]) / batch.scales[:, None]).max(2)
    # The excess of NaN grows with the distance from the mean, so that the worst distribution reaches as deep
    # into the undefined region as it can, and its cut excludes the most.
    undefined = UNDEFINED * (1 + z.norm(dim=2))
    return torch.where(excess < UNDEFINED, excess.clamp_min(-UNDEFINED), undefined), places

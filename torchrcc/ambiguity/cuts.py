"""What D_k knows of the losses: cuts, each made of a few scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.losses import Losses

_CLOSE = 0.01  # of the way from an atom to the mean
_KINK = 0.2  # a smooth slope changes far less than this share over that way


class Cut(NamedTuple):
    """offset + Σ weights · loss(x, scenarios) or, with no weights, the least of those losses.

    It is at most 0 for a chance constraint, and at most the level γ for the objective. With one scenario it
    is the paper's cut. The least of several is the paper's indicator cut: they carry δ between them, so a
    safe plan survives at least one.
    """

    scenarios: np.ndarray
    entries: np.ndarray
    weights: np.ndarray | None
    offset: float = 0.0
    tilt: np.ndarray | None = None  # adds tilt · x. Only a tangent has one, so the swarm never meets it.
    shifts: np.ndarray | None = None  # a tangent's slopes in δ, and then in M_k's standard moments

    @staticmethod
    def at(scenario: np.ndarray, entry: int) -> Cut:
        return Cut(scenario[None], np.array([entry]), np.ones(1))


def straightened(cut: Cut, losses: Losses, plan: Tensor, mean: Tensor) -> Cut:
    """The same value and slope at `plan`, without the kinks that lie close by.

    An atom at the edge of a plateau moves with the edge. Held still, it would stop the plan there. So the
    mean scenario takes its place, and a linear term makes up the difference.
    """
    own, count = torch.from_numpy(cut.scenarios), len(cut.entries)
    scenarios = torch.cat([own, own.lerp(mean, _CLOSE), own.lerp(mean, 2 * _CLOSE), mean.expand_as(own)]).T
    entries = torch.from_numpy(cut.entries).repeat(4)
    found = losses.slopes(plan[:, None].expand(-1, 4 * count), scenarios, entries)
    values = found[0].reshape(4, -1).numpy()
    here, near, farther, central = found[1].T.reshape(4, count, -1).numpy()
    # A smooth slope that passes through 0 changes by a large share too, but goes on changing as fast.
    jumps = np.abs(here - near) > np.maximum(
        _KINK * (np.abs(here) + np.abs(near)), 2 * np.abs(near - farther)
    )
    kinked = jumps.any(1) & np.isfinite(central).all(1)
    if cut.weights is None or not kinked.any():
        return cut
    tilt = cut.weights[kinked] @ (here - central)[kinked]
    offset = cut.offset + cut.weights[kinked] @ (values[0] - values[3])[kinked] - tilt @ plan.numpy()
    return cut._replace(
        scenarios=np.where(kinked[:, None], mean.numpy(), cut.scenarios), offset=offset, tilt=tilt
    )


class CutTable(NamedTuple):
    """The atoms of many cuts, side by side."""

    scenarios: Tensor  # [parameters, atoms]
    entries: Tensor
    weights: Tensor  # 0 in a cut that takes the least
    starts: Tensor  # each cut's first atom
    owners: Tensor  # each atom's cut
    offsets: Tensor

    @staticmethod
    def of(cuts: Sequence[Cut]) -> CutTable:
        counts = np.array([len(cut.entries) for cut in cuts])
        parts = (
            np.concatenate([cut.scenarios for cut in cuts]).T.copy(),
            np.concatenate([cut.entries for cut in cuts]),
            np.concatenate(
                [np.zeros(len(cut.entries)) if cut.weights is None else cut.weights for cut in cuts]
            ),
            counts.cumsum() - counts,
            np.arange(len(cuts)).repeat(counts),
            np.array([cut.offset for cut in cuts]),
        )
        return CutTable(*map(torch.from_numpy, parts))

    def columns(self, plans: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Every atom at every one of `plans` [variables, B]."""
        shape = -1, len(self.entries), plans.shape[1]
        parts = plans[:, None], self.scenarios[..., None], self.entries[None, :, None]
        plans, scenarios, entries = (part.expand(shape).flatten(1) for part in parts)
        return plans, scenarios, entries[0]

    def linearised(
        self, losses: Losses, plans: Tensor, margins: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Values [cuts, B] and slopes [cuts, variables, B]. `margins` raise each entry of the losses."""
        values, slopes, _ = losses.slopes(*self.columns(plans))
        values = values.reshape(len(self.entries), -1)
        slopes = slopes.reshape(len(plans), len(self.entries), -1).transpose(0, 1)
        if margins is not None:
            values = values + margins[self.entries, None]
        weights = self.shares(values)
        return self.summed(weights, values) + self.offsets[:, None], self.summed(weights[:, None], slopes)

    def shares(self, values: Tensor) -> Tensor:
        """Each atom's weight in its cut, at these values [atoms, B]."""
        if len(self.starts) == len(self.owners):
            return torch.where(self.weights == 0, 1.0, self.weights)[:, None]
        values = values.detach().nan_to_num(torch.inf, torch.inf)
        own = torch.arange(len(self.starts), device=values.device)[:, None] == self.owners
        lowest = values == torch.where(own[..., None], values, torch.inf).amin(1)[self.owners]
        ties = self.summed(1.0 * lowest, torch.ones_like(values))[self.owners]
        return torch.where(self.weights[:, None] == 0, lowest / ties, self.weights[:, None])

    def summed(self, weights: Tensor, values: Tensor) -> Tensor:
        if len(self.starts) == len(self.owners):
            return weights * values
        terms = torch.where(weights == 0, 0.0, weights * values)
        return torch.zeros_like(values[self.starts]).index_add(0, self.owners, terms)

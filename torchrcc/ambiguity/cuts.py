"""What D_k knows of the losses: cuts, each made of a few scenarios."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.undefined import LOWEST, as_worst

Linearised = tuple[np.ndarray, np.ndarray]  # values [rows], and gradients [rows, variables]


class Cut(NamedTuple):
    """offset + Σ weights · loss(x, scenarios) or, with no weights, the least of those losses.

    It is at most 0 for a chance constraint, and at most the level γ for the objective. With one scenario it
    is the paper's cut. The least of several is the paper's indicator cut: they carry δ between them, so a
    safe plan survives at least one.
    """

    scenarios: np.ndarray  # [atoms, parameters]
    entries: np.ndarray  # for each atom, which scalar entry of the losses it is put into
    weights: np.ndarray | None
    offset: float = 0.0
    # Adds tilt · x. It is the linearised term of an atom at the edge of a flat region, which would put a kink
    # in the cut that the worst case does not have. The swarm ignores it, so a guide must have none.
    tilt: np.ndarray | None = None
    # For sensitivities: the cut's derivatives in δ and in the set's figures, in its oracle's own order.
    shifts: np.ndarray | None = None

    @staticmethod
    def at(scenario: np.ndarray, entry: int) -> Cut:
        return Cut(scenario[None], np.array([entry]), np.ones(1))

    def raised(self, amount: float) -> Cut:
        return self._replace(offset=self.offset + amount)


def owner(cut: Cut, losses: Losses) -> str:
    """Returns the name of the loss that a cut is made of."""
    return losses.owners[cut.entries[0]]


def evaluator(
    cuts: Sequence[Cut], losses: Losses, margins: np.ndarray | None = None
) -> Callable[[Tensor], Linearised]:
    """Returns the function from a plan to the cuts' values and gradients. `margins` raise each entry.

    A cut that is −∞ has the value `LOWEST`, and is flat.
    """
    if not cuts:
        return lambda plan: (np.zeros(0), np.zeros((0, len(plan))))
    table = CutTable.of(cuts)
    raised = None if margins is None else torch.tensor(margins)
    flat = np.zeros(len(losses.example[0]))
    tilts = np.array([flat if cut.tilt is None else cut.tilt for cut in cuts])

    def at(plan: Tensor) -> Linearised:
        values, gradients = table.linearised(losses, plan[:, None], raised)
        heights, slopes = values[:, 0].numpy() + tilts @ plan.numpy(), gradients[..., 0].numpy() + tilts
        lowest = heights <= LOWEST
        heights[lowest], slopes[lowest] = LOWEST, 0.0
        return heights, slopes

    return at


def values_of(cuts: Sequence[Cut], losses: Losses, plan: Tensor) -> np.ndarray:
    """Returns each cut's value at a plan, which is infinite where the model is NaN."""
    return as_worst(evaluator(cuts, losses)(plan)[0])


def size_of_terms(cuts: Sequence[Cut], losses: Losses, plan: Tensor) -> np.ndarray:
    """Returns, by entry, the most that one of its cuts changes as each decision changes by its own size.

    Rounding and the solvers' tolerances are relative to that. Any atom of an indicator cut may be the one
    that must hold, so each counts for its own entry.
    """
    indicators = [cut for cut in cuts if cut.weights is None]
    cuts = [cut for cut in cuts if cut.weights is not None]
    cuts += [atom for cut in indicators for atom in map(Cut.at, cut.scenarios, cut.entries)]
    sizes = np.zeros(losses.count)
    terms = np.abs(evaluator(cuts, losses)(plan)[1]) @ plan.abs().numpy()
    np.maximum.at(sizes, np.array([cut.entries[0] for cut in cuts], dtype=int), terms)
    return sizes


class CutTable(NamedTuple):
    """The atoms of many cuts, side by side."""

    scenarios: Tensor  # [parameters, atoms]
    entries: Tensor
    weights: Tensor
    takes_least: Tensor  # whether each atom's cut does, and so has no use for its weight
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
            np.array([cut.weights is None for cut in cuts]).repeat(counts),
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
            return torch.where(self.takes_least, 1.0, self.weights)[:, None]
        values = values.detach().nan_to_num(torch.inf, torch.inf)
        own = torch.arange(len(self.starts), device=values.device)[:, None] == self.owners
        lowest = values == torch.where(own[..., None], values, torch.inf).amin(1)[self.owners]
        ties = self.summed(1.0 * lowest, torch.ones_like(values))[self.owners]
        return torch.where(self.takes_least[:, None], lowest / ties, self.weights[:, None])

    def summed(self, weights: Tensor, values: Tensor) -> Tensor:
        if len(self.starts) == len(self.owners):
            return weights * values
        terms = torch.where(weights == 0, 0.0, weights * values)
        return torch.zeros_like(values[self.starts]).index_add(0, self.owners, terms)

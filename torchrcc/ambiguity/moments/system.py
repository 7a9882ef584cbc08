"""A moment set as linear conditions on a distribution: lower ≤ E[features(w)] ≤ upper."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.tails import Ranges, Tails
from torchrcc.graph.graph import Graph
from torchrcc.model.layout import Layout

# Typed moments agree when they differ by no more than rounding.
ROUNDING = 1e-12
ANY_RISK = 1.0  # until the risks are known


class StatedMoments(NamedTuple):
    """The ranges, means and second moments as the user gave them. Each moment has a least and a greatest."""

    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    means: np.ndarray  # [2, parameters]
    variances: np.ndarray
    covariances: np.ndarray | None  # [2, parameters, parameters], or None if only variances are stated


@dataclass(frozen=True)
class MomentSystem:
    """The features, in order: `(w − centre)[means]`, the products of `w − centre` over `pairs`, and `custom`.

    The order is part of the certificate's format. All tensors are float64, on the CPU.

    `layout` is the box that is searched, and is finite. Where it cuts the stated ranges short, every bound on
    a risk must allow for the `tails`.
    """

    layout: Layout
    centre: Tensor
    means: Tensor
    pairs: Tensor  # [2, count]
    custom: Graph  # w ↦ (vector,), the user's own moment functions
    support: Graph  # w ↦ (vector,), all ≤ 0 inside the support
    names: tuple[str, ...]
    lower: Tensor
    upper: Tensor
    notes: tuple[str, ...]
    moments: StatedMoments
    wider_note: str  # the one of the notes that says that these conditions allow more than those moments
    tails: Tails | None = None

    @property
    def stated(self) -> Layout:
        """With the user's own ranges, whose ends may be infinite."""
        return self.tails.ranges.layout if self.tails else self.layout

    def serving(self, deltas: Mapping[str, float], measure: str) -> MomentSystem:
        """With a box that suits these risks, and the `measure` of the objective. Raises if none does."""
        if self.tails is None:
            return self
        ranges, risks = self.tails.ranges, sorted((delta, name) for name, delta in deltas.items())
        risk, name = risks[0] if risks else (ANY_RISK, "")
        if measure != "var":
            cause = f"the measure {measure!r} depends on the size of the worst losses"
        else:
            if risk:
                box = ranges.box(risk)
                tails = tails_beyond(ranges, box, self.means, self.pairs, self.lower, self.upper)
                if tails is None or tails.is_negligible(risk):
                    return replace(self, layout=box, tails=tails)
            cause = f"the delta of {name!r} is {'only ' * bool(risk)}{risk:g}"
        ranges.check_searchable(cause)
        return replace(self, layout=ranges.layout, tails=None)

    def features(self, scenario: Tensor) -> Tensor:
        offset = scenario - self.centre
        products = offset[self.pairs[0]] * offset[self.pairs[1]]
        return torch.cat([offset[self.means], products, self.custom(scenario)[0]])


def tails_beyond(ranges: Ranges, box: Layout, means: Tensor, pairs: Tensor, *limits: Tensor) -> Tails | None:
    if torch.equal(box.lower, ranges.layout.lower) and torch.equal(box.upper, ranges.layout.upper):
        return None
    return Tails(ranges, box, means.numpy(), pairs.numpy(), torch.stack(limits).numpy())

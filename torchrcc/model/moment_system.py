"""A moment set as linear conditions on a distribution: lower ≤ E[features(w)] ≤ upper."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.graph.graph import Graph
from torchrcc.model.declarations import to_range
from torchrcc.model.layout import Layout, entry_names
from torchrcc.model.moment_set import MomentSet
from torchrcc.model.recording import as_margin, as_tensor, record


@dataclass(frozen=True)
class MomentSystem:
    """The features, in order: `(w − centre)[means]`, the products of `w − centre` over `pairs`, and `custom`.

    The order is part of the certificate's format. All tensors are float64, on the CPU.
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

    def features(self, scenario: Tensor) -> Tensor:
        offset = scenario - self.centre
        products = offset[self.pairs[0]] * offset[self.pairs[1]]
        return torch.cat([offset[self.means], products, self.custom(scenario)[0]])


def moment_system(uncertainty: MomentSet) -> MomentSystem:
    """Write the set as linear conditions. Where it has none, use a set that contains it, and say so."""
    if not isinstance(uncertainty, MomentSet):
        raise InputError("uncertainty must be a MomentSet, such as MomentSet({'w': Uncertain(0, 1)}).")
    layout, mean, covariance = uncertainty._layout, uncertainty._mean, uncertainty._covariance
    entries = layout.names
    least, most = mean.lower.maximum(layout.lower), mean.upper.minimum(layout.upper)
    centre = torch.where(least == most, least, (least + most) / 2)
    radius = (most - centre).maximum(centre - least)
    means = ((mean.lower > layout.lower) | (mean.upper < layout.upper)).nonzero().flatten()
    first, second = pairs = (covariance.lower.isfinite() | covariance.upper.isfinite()).triu().nonzero().T
    # E (w − c)(w − c)ᵀ is the covariance plus the same product of the mean's own offset from c.
    drift = radius[first] * radius[second]
    lowers = [
        (mean.lower - centre)[means],
        covariance.lower[first, second] - torch.where(first == second, 0.0, drift),
    ]
    uppers = [(mean.upper - centre)[means], covariance.upper[first, second] + drift]
    names = [f"the mean of {entries[index]}" for index in means.tolist()] + [
        f"the variance of {entries[i]}" if i == j else f"the covariance of {entries[i]} and {entries[j]}"
        for i, j in pairs.T.tolist()
    ]
    box = (layout.lower, layout.upper)
    shapes: dict[int, tuple[int, ...]] = {}

    def custom(scenario: Tensor) -> list[Tensor]:
        parts = [scenario.new_zeros(0)] if not uncertainty.moments else []
        for index, moment in enumerate(uncertainty.moments):
            value = as_tensor(f"The function of moments[{index}]", moment.function(layout.unpack(scenario)))
            shapes[index] = tuple(value.shape)
            parts.append(value.to(torch.float64).reshape(-1))
        return [torch.cat(parts)]

    def support(scenario: Tensor) -> list[Tensor]:
        if uncertainty.support is None:
            return [scenario.new_zeros(0)]
        return [as_margin("support(w)", uncertainty.support(layout.unpack(scenario))).reshape(-1)]

    custom_graph = record("A Moment's function", custom, box)
    for index, moment in enumerate(uncertainty.moments):
        lower, upper = to_range(f"The value of moments[{index}]", moment.value, shapes[index])
        lowers.append(lower)
        uppers.append(upper)
        names += entry_names(f"moments[{index}]", shapes[index])
    loose = [entries[index] for index in pairs.unique().tolist() if radius[index] > 0]
    notes = uncertainty._notes + ((_containing_set_note(loose),) if loose else ())
    return MomentSystem(
        layout,
        centre,
        means,
        pairs,
        custom_graph,
        record("support(w)", support, box),
        tuple(names),
        torch.cat(lowers),
        torch.cat(uppers),
        notes,
    )


def _containing_set_note(names: list[str]) -> str:
    listed = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
    return (
        f"The mean of {listed} is not known exactly, so variances are taken about the middle of the mean's "
        "range and widened to match. That set contains the stated one: the guarantee holds, and may be "
        "cautious."
    )

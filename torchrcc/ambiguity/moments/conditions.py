"""Write what the user has stated as a `MomentSystem`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.system import ANY_RISK, MomentSystem, StatedMoments, tails_beyond
from torchrcc.ambiguity.moments.tails import Ranges, Tails
from torchrcc.ambiguity.sets import Range
from torchrcc.model.declarations import to_range
from torchrcc.model.layout import Layout, entry_names
from torchrcc.model.recording import as_margin, as_tensor, record, record_unchecked

if TYPE_CHECKING:  # a set writes itself through this module
    from torchrcc.ambiguity.moments.declaration import MomentSet


def moment_system(uncertainty: MomentSet) -> MomentSystem:
    """Write the set as linear conditions. Where it has none, use a set that contains it, and say so."""
    layout, mean = uncertainty._layout, uncertainty._mean
    entries = layout.names
    least, most = mean.lower.maximum(layout.lower), mean.upper.minimum(layout.upper)
    centre = torch.where(least == most, least, (least + most) / 2)
    radius = (most - centre).maximum(centre - least)
    means = ((mean.lower > layout.lower) | (mean.upper < layout.upper)).nonzero().flatten()
    pairs, products = _stated_products(uncertainty)
    first, second = pairs
    # E (w − c)(w − c)ᵀ is the covariance plus the same product of the mean's own offset from c.
    drift = radius[first] * radius[second]
    lowers = [
        (mean.lower - centre)[means],
        products.lower - torch.where(first == second, 0.0, drift),
    ]
    uppers = [(mean.upper - centre)[means], products.upper + drift]
    names = [f"the mean of {entries[index]}" for index in means.tolist()] + [
        f"the variance of {entries[i]}" if i == j else f"the covariance of {entries[i]} and {entries[j]}"
        for i, j in pairs.T.tolist()
    ]
    squares = torch.full_like(centre, torch.inf).index_put(
        (first[first == second],), uppers[1][first == second]
    )
    constant = (squares == 0) & (layout.upper - layout.lower).isinf()
    layout = layout.within(*(torch.where(constant, centre, end).numpy() for end in (-torch.inf, torch.inf)))
    ranges = Ranges(layout, centre.numpy(), squares.sqrt().numpy(), np.isin(np.arange(layout.size), means))
    searched = ranges.box(ANY_RISK)
    tails = tails_beyond(ranges, searched, means, pairs, torch.cat(lowers), torch.cat(uppers))
    obstacle = _obstacle(uncertainty, searched, tails) if tails else ""
    searched = layout if obstacle else searched
    replace(ranges, layout=searched).check_searchable(obstacle or "its mean is so near the other end")
    box = (searched.lower, searched.upper)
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
    wider_note = _containing_set_note(loose) if loose else ""
    notes = uncertainty._notes + ((wider_note,) if loose else ())
    lower, upper = torch.cat(lowers), torch.cat(uppers)
    return MomentSystem(
        searched,
        centre,
        means,
        pairs,
        custom_graph,
        record("support(w)", support, box),
        tuple(names),
        lower,
        upper,
        notes,
        _stated_moments(uncertainty, layout, coupled=bool((first != second).any())),
        wider_note,
        tails_beyond(ranges, searched, means, pairs, lower, upper),
    )


def _stated_products(uncertainty: MomentSet) -> tuple[Tensor, Range]:
    """Returns the pairs of parameters whose covariance has a bound, as [2, count], and those bounds."""
    if uncertainty.covariance is None:  # a matrix over thousands of parameters would fill memory
        lower, upper = uncertainty._variance
        stated = (lower.isfinite() | upper.isfinite()).nonzero().flatten()
        return torch.stack([stated, stated]), Range(lower[stated], upper[stated])
    lower, upper = uncertainty._covariance
    first, second = pairs = (lower.isfinite() | upper.isfinite()).triu().nonzero().T
    return pairs, Range(lower[first, second], upper[first, second])


def _stated_moments(uncertainty: MomentSet, layout: Layout, coupled: bool) -> StatedMoments:
    lower, upper, integer = (part.numpy() for part in (layout.lower, layout.upper, layout.integer))
    means, variances = (torch.stack(ends).numpy() for ends in (uncertainty._mean, uncertainty._variance))
    covariances = torch.stack(uncertainty._covariance).numpy() if coupled else None
    return StatedMoments(lower, upper, integer, means, variances, covariances)


def _obstacle(uncertainty: MomentSet, box: Layout, tails: Tails) -> str:
    """Why the bound on the tails does not hold for this set, or ""."""
    if (tails.coupled & box.integer.numpy()).any():
        return "a stated covariance involves a whole number"
    flags = box.unpack(torch.from_numpy(tails.linked))
    functions = {f"moments[{index}]": each.function for index, each in enumerate(uncertainty.moments)}
    for label, function in (functions | {"support(w)": uncertainty.support}).items():

        def apart(closed: Tensor, linked: Tensor) -> list[Tensor]:
            named = box.unpack(closed)
            named.update({name: part for name, part in box.unpack(linked).items() if flags[name].any()})
            return [as_tensor(label, function(named))]  # type: ignore[misc]  # noqa: B023

        if function is not None:
            graph = record_unchecked(label, apart, [(box.lower, box.upper)] * 2).graph
            if graph.outputs[0] in graph.reached_by(1):
                return f"{label} reads it, another with a far end, or one that a covariance ties to those"
    return ""


def _containing_set_note(names: list[str]) -> str:
    listed = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
    return (
        f"The mean of {listed} is not known exactly, so variances are taken about the middle of the mean's "
        "range and widened to match. That set contains the stated one: the guarantee holds, and may be "
        "cautious."
    )

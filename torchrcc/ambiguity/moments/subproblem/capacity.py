"""Scenarios to which some member of the set gives a probability of δ, alone. Every safe plan survives them.

Under moments of each parameter on its own they form a box, and under a covariance a ball. Other sets have
no closed form; there the audit finds such scenarios as it needs them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.moments.subproblem.space import ScenarioSpace

_BISECTIONS = 60
_CHECKED_SHARES = np.linspace(0, 1, 33)[:, None]


class Capacity(NamedTuple):
    """The points of the support in the box of z at which q ≤ 0."""

    low: np.ndarray
    high: np.ndarray
    dual: np.ndarray


def capacity(space: ScenarioSpace, mass: float) -> Capacity | None:
    functions, everywhere = space.functions, np.r_[-1.0, 0 * space.lower[1:]]
    if not mass:
        return Capacity(space.low, space.high, everywhere)
    if functions.side_count or not functions.host.plain or space.on_edge:
        return None
    first, second = functions.system.pairs.numpy()
    if functions.is_marginal:
        ends = _marginal_ends(space, mass)
        return ends and Capacity(*ends, everywhere)
    radius = ((1 - mass) / mass) ** 0.5
    known = (
        len(space.lower) == (space.size + 1) * (space.size + 2) // 2 and (space.lower == space.upper).all()
    )
    # The rest of the mass needs room too. Signs on the columns of a root of the covariance take this much.
    room = 1 / radius + np.abs(functions.host.mixing.numpy()).sum(1) / (1 - mass) ** 0.5
    if not known or (room > np.minimum(-space.low, space.high)).any():
        return None
    precision = functions.whitening @ functions.whitening
    squares = precision[first, second] * np.where(first == second, 1, 2)
    return Capacity(space.low, space.high, np.r_[space.size - radius**2, 0 * space.low, squares] / radius**2)


def _marginal_ends(space: ScenarioSpace, mass: float) -> tuple[np.ndarray, np.ndarray] | None:
    """With a mass m₀ and moments m₁, m₂ left on [a, b]: m₁² ≤ m₀ m₂ and m₂ ≤ (a + b) m₁ − a b m₀."""
    shift, rest = space.functions.shift.cpu().numpy(), 1 - mass
    (least_mean, least_square), (most_mean, most_square) = space.functions.marginal_ranges()
    a, b = space.low + shift, space.high + shift

    def carries(u: np.ndarray) -> np.ndarray:
        spare = rest * (most_square - mass * u**2)
        reach = np.sqrt(spare.clip(0))
        low = np.maximum(np.maximum(least_mean - mass * u, a * rest), -reach)
        high = np.minimum(np.minimum(most_mean - mass * u, b * rest), reach)
        widest = np.maximum((a + b) * low, (a + b) * high) - a * b * rest + mass * u**2
        return (spare >= 0) & (low <= high) & (widest >= least_square)

    inner, outer = np.stack([shift, shift]), np.stack([a, b])
    inner = np.where(carries(outer), outer, inner)
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        inner, outer = np.where(carries(middle), (middle, outer), (inner, middle))
    between = (inner[0] + _CHECKED_SHARES * (inner[1] - inner[0])).clip(*inner)
    if not (carries(between).all() and carries(shift).all() and (inner[0] < inner[1]).all()):
        return None  # with nearly the largest variance, the middle of a range carries little
    return tuple(np.where(inner == (a, b), (space.low, space.high), inner - shift))

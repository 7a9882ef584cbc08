"""Parameters that the support confines to separate points, as w (1 − w) ≤ 0 does. No slope leads to those.

Take a row of the support that is a sum of functions of one parameter each, and whose least value is 0. It
holds only where each of those functions is least. That is judged from samples, like every search; a proof
uses the support itself.
"""

from __future__ import annotations

import numpy as np
import torch

from torchrcc.ambiguity.moments.system import MomentSystem

_STOPS = 840  # along each range. Its many divisors put halves, thirds and so on among the stops.
_SAMPLE = 64
_MOST_PARAMETERS = 256  # each costs a call of the support at every stop
_ROUNDING = 1e-12  # of a row's largest value


def steps_in_support(system: MomentSystem) -> np.ndarray:
    """For each parameter, a step from its lower end that reaches every value in the support; or 0."""
    least, most = system.layout.lower.numpy(), system.layout.upper.numpy()
    size, width, steps = len(least), most - least, np.zeros(len(least))
    if system.support.outputs[0].shape == (0,) or not 0 < size <= _MOST_PARAMETERS:
        return steps

    def rows(scenarios: np.ndarray) -> np.ndarray:
        return torch.vmap(system.support)(torch.from_numpy(scenarios))[0].numpy()

    # Where a range's length is a small integer, each unit ends on a stop.
    short = (width % 1 == 0) & (width > 0) & (width <= _STOPS // 4)
    lengths = np.where(short, _STOPS - _STOPS % np.where(short, width, 1), _STOPS).astype(int)
    picks = np.random.default_rng(0).integers(lengths + 1, size=(_SAMPLE, size))
    sample = rows(least + width * picks / lengths)
    # A row that holds at most of the sample, or is undefined there, is of another kind.
    suspects = np.isfinite(sample).all(0) & ((sample > 0).mean(0) > 0.5) & (sample.min(0) > -_ROUNDING)
    if not suspects.any():
        return steps
    sample, base, profiles = sample[:, suspects], rows(least[None])[0, suspects], []
    for axis, length in enumerate(lengths):
        line = np.tile(least, (length + 1, 1))
        line[:, axis] += width[axis] * np.arange(length + 1) / length
        profiles.append(rows(line)[:, suspects] - base)
    noise = _ROUNDING * sample.max(0)
    predicted = base + sum(profile[own] for profile, own in zip(profiles, picks.T, strict=True))
    floor = base + sum(profile.min(0) for profile in profiles)
    confining = (np.abs(predicted - sample) <= noise).all(0) & (np.abs(floor) <= noise)
    for axis, profile in enumerate(profiles):
        for row in np.flatnonzero(confining):
            if stride := _stride(profile[:, row] - profile[:, row].min(), noise[row]):
                steps[axis] = width[axis] * stride / lengths[axis]
    return steps


def _stride(heights: np.ndarray, noise: float) -> int:
    """The stops between its zeros, if they stand apart and no other dip may hide one; or 0."""
    beside = np.pad(heights, 1, constant_values=np.inf)
    dips = np.flatnonzero((heights <= beside[:-2]) & (heights <= beside[2:]))
    if (
        not len(dips)
        or (heights[dips] > noise).any()
        or (np.diff(np.flatnonzero(heights <= noise)) < 2).any()
    ):
        return 0
    return int(np.gcd.reduce(np.r_[dips, len(heights) - 1]))

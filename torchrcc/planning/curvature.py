"""The curvature that cuts lack, since their atoms stand still: a first estimate, and how a step mends it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.moments.tracked import Followed
from torchrcc.planning.model import Model

_LEAST_SHARE = 0.2  # of the known curvature along a step, that an update leaves (Powell's)
_FIRST_SHARE = 0.03  # of the curvature along the first step, that is assumed in every other direction
_SINGULAR = 1e-12
_LEAST_COSINE = 1e-3  # between a step and the change of slope; below it the update would be vast


def disjoint_tails(
    model: Model, point: np.ndarray, branches: Iterable[Followed], nearby: Sequence[Cut]
) -> np.ndarray:
    """That of tails whose risks add: Φ = Σ 1 / (1 + kⱼ²), for atoms kⱼ deviations from the mean."""
    master, curvature = model.master, np.zeros((len(point),) * 2)
    tangents = [each.tangent for each in branches if each.tangent and not each.branch.is_mean]
    multipliers = (
        {id(cut): multiplier for cut, multiplier in master.refine(point, more=nearby).binding}
        if tangents
        else {}
    )
    mean = model.space.problem.moments.centre.numpy()
    for cut in tangents:
        if id(cut) in multipliers and cut.weights is not None:
            values, slopes = master.rows([*map(Cut.at, cut.scenarios, cut.entries)], point)
            depths = np.abs(values - master.rows([Cut.at(mean, entry) for entry in cut.entries], point)[0])
            scales = model.scales[cut.entries, None]
            apart = slopes - scales * (cut.weights @ slopes) / (cut.weights @ scales)
            curvature += (
                3 * multipliers[id(cut)] * apart.T * (cut.weights / depths.clip(scales[:, 0])) @ apart
            )
    return np.nan_to_num(curvature)


def bfgs_update(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    least, most = np.linalg.eigvalsh(curvature)[[0, -1]]
    # An update never raises the rank, and rounding would soon make a singular matrix indefinite.
    if least <= _SINGULAR * most:
        first = _FIRST_SHARE * max(step @ change, 0) / (step @ step + 1e-300)
        curvature = curvature + max(first, -2 * least) * np.eye(len(step))
    image = curvature @ step
    known, measured = step @ image, step @ change
    if measured < _LEAST_SHARE * known:
        share = (1 - _LEAST_SHARE) * known / (known - measured)
        change = share * change + (1 - share) * image
    if not step @ change > _LEAST_COSINE * np.linalg.norm(step) * np.linalg.norm(change):
        return curvature
    return (
        curvature
        + np.outer(change, change) / (step @ change)
        - (np.outer(image, image) / known if known > 0 else 0)
    )


def stiffened(curvature: np.ndarray, step: np.ndarray, cost: float) -> np.ndarray:
    """So that this step would cost that much more."""
    return curvature + 2 * cost * np.outer(step, step) / ((step @ step) ** 2 + 1e-300)

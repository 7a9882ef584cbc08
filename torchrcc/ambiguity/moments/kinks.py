"""Tangents whose atoms lie at the edge of a region where the loss is flat."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.losses import Losses

_CLOSE = 0.01  # of the way from an atom to the mean
_KINK = 0.2  # a smooth slope changes far less than this share over that way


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

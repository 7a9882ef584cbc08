"""Which entries of a tensor an `as_strided` view names. The view itself counts in the tensor's memory."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor


def strided_places(size: Sequence[int], stride: Sequence[int], offset: int) -> np.ndarray:
    """For each entry of a view, its place in memory."""
    places = np.array(offset, dtype=np.int64)
    for length, step in zip(size, stride, strict=True):
        places = places[..., None] + step * np.arange(length)
    return places


def entries_named(
    base: Tensor, size: Sequence[int], stride: Sequence[int], offset: int | None = None
) -> np.ndarray | None:
    """For each entry of the view, its place in `base.flatten()`. None if one lies outside `base`."""
    start = int(base.storage_offset())
    own = strided_places(base.shape, base.stride(), start).ravel()
    wanted = strided_places(size, stride, start if offset is None else offset)
    entries = np.full(max(own.max(initial=0), wanted.max(initial=0)) + 1, -1)
    entries[own] = np.arange(len(own))
    named = np.asarray(entries[wanted])
    return named if (named >= 0).all() else None

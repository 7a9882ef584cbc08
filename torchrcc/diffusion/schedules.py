"""Cooling schedules: the temperature, as a fraction of the first, at each stage of a search."""

from __future__ import annotations

import math

_COLDEST = 1e-3


def cooling(schedule: str, stages: int, steps_per_stage: int) -> list[float]:
    progress = [stage / max(stages - 1, 1) for stage in range(stages)]
    if schedule == "geometric":
        return [_COLDEST**part for part in progress]
    if schedule == "linear":
        return [1 - (1 - _COLDEST) * part for part in progress]
    # The paper's c / log(2 + t) never gets cold in finite time; the quench that ends every search does that.
    return [math.log(2) / math.log(2 + stage * steps_per_stage) for stage in range(stages)]

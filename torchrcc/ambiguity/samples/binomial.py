"""What a count of failures among independent rows shows of a risk. It is exact at any number of rows."""

from __future__ import annotations

import math

import numpy as np
import scipy.special


def most_failures(rows: int, delta: float, error: float) -> int:
    """The most that show a risk to be within δ: above it, so few have a chance of at most `error`.

    It is −1 if even none would not.
    """
    return (
        int(
            (
                scipy.special.bdtr(np.arange(math.ceil(delta * rows) + 1).clip(0, rows), rows, delta) <= error
            ).sum()
        )
        - 1
    )


def rows_needed(delta: float, error: float) -> int:
    """For no failure at all to show that."""
    return math.ceil(math.log(error) / math.log1p(-delta))


def greatest_risk(failures: int, rows: int, error: float) -> float:
    """Clopper and Pearson's bound from above."""
    return 1.0 if failures == rows else float(scipy.special.bdtri(failures, rows, error))


def level_of(losses: np.ndarray, failures: int) -> float:
    """The least level that at most `failures` of the losses are above."""
    return float(np.sort(losses)[-1 - failures])

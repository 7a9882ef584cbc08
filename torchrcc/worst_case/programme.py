"""The linear programme that puts weights on a pool of atoms."""

from __future__ import annotations

import numpy as np

from torchrcc.diffusion.linear_programme import LinearProgramme


class WeightProgramme:
    """Maximise gains · weights over weights ≥ 0 with `lower` ≤ weights · features ≤ `upper`."""

    def __init__(self, features: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._features, self._lower, self._upper = features, lower, upper
        # A far atom has large features and a tiny weight; this shares the tolerances between the two.
        self._sizes = np.sqrt(np.abs(features).max(1))
        count = len(features)
        self._programme = LinearProgramme(
            (features / self._sizes[:, None]).T, (lower, upper), (np.zeros(count), np.full(count, np.inf))
        )

    def maximise(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The weights, and a dual with dual · features ≥ gains. None unless the weights fit the moments."""
        solution = self._programme.minimise(-gains / self._sizes)
        if solution is None:
            return None
        weights = solution.columns.clip(0) / self._sizes
        moments = weights @ self._features
        if np.maximum(self._lower - moments, moments - self._upper).max() > 1e-7:
            return None
        return weights, -solution.row_duals

"""Regions of scenarios that stand for a risk: a plane that is at most 0 on all of one is safe."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from torchrcc.solvers.affine import Affine
from torchrcc.solvers.conic import Draft

# Of a ball's radius: what its peaks add for the rounding of its axes, and how far inside its scenarios stay.
_SKIN, _INSET = 1e-9, 1e-8


class Signs(NamedTuple):
    """Whether each slope may be above 0 at some plan, and whether below. The last axis is of parameters."""

    rising: np.ndarray
    falling: np.ndarray

    def take(self, chosen: np.ndarray) -> Signs:
        return Signs(self.rising[chosen], self.falling[chosen])


class Region(ABC):
    centre: np.ndarray  # a scenario in it
    is_curved = False  # whether the worst scenario moves smoothly with the slope
    is_written = True  # or a programme gets its worst scenarios one by one
    joins_planes = False  # whether a loss's planes must be written all at once

    @abstractmethod
    def peaks(self, slopes: csr_array, enough: np.ndarray | None = None) -> np.ndarray:
        """Returns each slope's greatest product with a scenario of the region, or a little more.

        A bound that is within `enough` may be left loose.
        """

    @abstractmethod
    def worst(self, slopes: np.ndarray) -> np.ndarray:
        """Returns the scenario at which that product is reached, for one slope or for each row of several."""

    def are_cheap(self, signs: Signs) -> np.ndarray:
        """Returns, for each plane, whether writing it whole takes no more than one row."""
        return np.zeros(len(signs.rising), dtype=bool)

    def written(self, draft: Draft, offsets: Affine, slopes: Affine, signs: Signs) -> Affine:
        """Returns expressions that are at least each plane's peak, and can be made equal to it.

        `slopes` has a row for each plane and parameter, the planes in their order.
        """
        raise NotImplementedError


class Box(Region):
    def __init__(self, bottom: np.ndarray, top: np.ndarray, centre: np.ndarray) -> None:
        self.bottom, self.top, self.centre = bottom, top, centre

    def peaks(self, slopes: csr_array, enough: np.ndarray | None = None) -> np.ndarray:
        ends = np.where(slopes.data > 0, self.top[slopes.indices], self.bottom[slopes.indices])
        rows = np.repeat(np.arange(slopes.shape[0]), np.diff(slopes.indptr))
        return np.bincount(rows, slopes.data * np.where(slopes.data == 0, 0.0, ends), slopes.shape[0]).astype(
            float
        )

    def worst(self, slopes: np.ndarray) -> np.ndarray:
        return np.where(slopes > 0, self.top, np.where(slopes < 0, self.bottom, self.centre))

    def are_cheap(self, signs: Signs) -> np.ndarray:
        return ~(signs.rising & signs.falling & (self.bottom < self.top)).any(1)

    def written(self, draft: Draft, offsets: Affine, slopes: Affine, signs: Signs) -> Affine:
        """Only a slope that may have either sign needs an unknown of its own."""
        count, size = signs.rising.shape
        either = signs.rising & signs.falling & (self.bottom < self.top)
        middle, radius = (self.top + self.bottom) / 2, (self.top - self.bottom) / 2
        ends = np.select([either, signs.rising, signs.falling], [middle, self.top, self.bottom], 0.0)
        planes, parameters = np.nonzero(either)
        swings = draft.magnitudes(slopes[planes * size + parameters]) * radius[parameters]
        return offsets + at_scenarios(slopes, ends) + swings.summed(planes, count)


class Ball(Region):
    """The scenarios `centre` + `axes` · z, for every z of length 1 at most."""

    is_curved = True

    def __init__(self, centre: np.ndarray, axes: np.ndarray) -> None:
        self.centre, self.axes = centre, axes

    def peaks(self, slopes: csr_array, enough: np.ndarray | None = None) -> np.ndarray:
        lengths = np.linalg.norm(slopes @ self.axes, axis=1)
        return slopes @ self.centre + (1 + _SKIN) * lengths

    def worst(self, slopes: np.ndarray) -> np.ndarray:
        ascents = slopes @ self.axes
        lengths = np.linalg.norm(ascents, axis=-1, keepdims=True)
        return self.centre + (1 - _INSET) * (ascents / np.where(lengths > 0, lengths, 1.0)) @ self.axes.T

    def written(self, draft: Draft, offsets: Affine, slopes: Affine, signs: Signs) -> Affine:
        count, size = signs.rising.shape
        ascents = slopes.mapped(scipy.sparse.kron(scipy.sparse.eye_array(count), csr_array(self.axes.T)))
        lengths = draft.lengths(ascents, np.arange(count).repeat(size), count)
        return offsets + at_scenarios(slopes, np.tile(self.centre, (count, 1))) + lengths


class Points(Region):
    """A few scenarios, one a row."""

    is_written = False

    def __init__(self, scenarios: np.ndarray) -> None:
        self.scenarios, self.centre = scenarios, scenarios[0]

    def peaks(self, slopes: csr_array, enough: np.ndarray | None = None) -> np.ndarray:
        return (slopes @ self.scenarios.T).max(1)

    def worst(self, slopes: np.ndarray) -> np.ndarray:
        return self.scenarios[(slopes @ self.scenarios.T).argmax(-1)]


def at_scenarios(slopes: Affine, scenarios: np.ndarray) -> Affine:
    """Returns the product of each plane's slope with its own row of `scenarios`."""
    count, size = scenarios.shape
    return slopes.mapped(
        csr_array(
            (scenarios.flatten(), np.arange(count * size), size * np.arange(count + 1)), (count, count * size)
        )
    )

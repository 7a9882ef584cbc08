"""Regions of scenarios that stand for a risk: a plane that is at most 0 on all of one is safe."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchrcc.solvers.affine import Affine
from torchrcc.solvers.conic import Draft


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
    def worst(self, slope: np.ndarray) -> np.ndarray:
        """Returns the scenario at which that product is reached."""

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

    def worst(self, slope: np.ndarray) -> np.ndarray:
        return np.select([slope > 0, slope < 0], [self.top, self.bottom], self.centre)

    def written(self, draft: Draft, offsets: Affine, slopes: Affine, signs: Signs) -> Affine:
        """Only a slope that may have either sign needs an unknown of its own."""
        count, size = signs.rising.shape
        either = signs.rising & signs.falling & (self.bottom < self.top)
        ends = np.select([either, signs.rising, signs.falling], [0.0, self.top, self.bottom], 0.0)
        planes, parameters = np.nonzero(either)
        own = slopes[planes * size + parameters]
        options = Affine.stacked([own * self.bottom[parameters], own * self.top[parameters]])
        highest = draft.maxima(options, np.tile(np.arange(len(own)), 2), len(own))
        return offsets + at_scenarios(slopes, ends) + highest.summed(planes, count)


class Points(Region):
    """A few scenarios, one a row."""

    is_written = False

    def __init__(self, scenarios: np.ndarray) -> None:
        self.scenarios, self.centre = scenarios, scenarios[0]

    def peaks(self, slopes: csr_array, enough: np.ndarray | None = None) -> np.ndarray:
        return (slopes @ self.scenarios.T).max(1)

    def worst(self, slope: np.ndarray) -> np.ndarray:
        return self.scenarios[(self.scenarios @ slope).argmax()]


def at_scenarios(slopes: Affine, scenarios: np.ndarray) -> Affine:
    """Returns the product of each plane's slope with its own row of `scenarios`."""
    count, size = scenarios.shape
    return slopes.mapped(
        csr_array(
            (scenarios.flatten(), np.arange(count * size), size * np.arange(count + 1)), (count, count * size)
        )
    )

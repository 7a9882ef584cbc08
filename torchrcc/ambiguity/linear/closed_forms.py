"""What the planner may ask of a set about losses that are linear in the scenario."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.linear.planes import Count
from torchrcc.ambiguity.linear.regions import Region, Signs

# Derivatives of the objective, by group and name, each with a first axis like `PricedCut.multipliers`.
Derivatives = dict[str, dict[str, np.ndarray]]


class PricedPlane(NamedTuple):
    """A plane whose peak holds the best plan in place."""

    name: str  # of its loss
    slope: np.ndarray
    multipliers: np.ndarray  # [SIDES]


class ClosedForms(ABC):
    """A region is always safe for one plane. It is *necessary* if every safe plan holds in all of it too."""

    reach: np.ndarray  # the most that each parameter can be, in size
    # Whether the set is too large for anything else, so that a cautious plan from these must be the answer.
    is_last_resort = False

    @abstractmethod
    def region(self, name: str, count: Count | None = None) -> Region | None:
        """Returns a region that is safe for a loss with so many planes, or None if the set has none.

        With no `count`, it is that of each plane alone. It is the same object if that is enough for all.
        """

    @abstractmethod
    def is_necessary(self, name: str, count: Count, signs: Signs) -> bool:
        """Returns whether the region of each plane alone is necessary, for slopes with these signs."""

    def necessary_scenario(self, name: str, slope: np.ndarray, insist: bool) -> np.ndarray | None:
        """Returns a scenario at a slope's peak in which every safe plan must hold, or None if none is known.

        Unless asked to `insist`, it spends little on one.
        """
        return None

    def audit(self, plan: Tensor) -> Audit | None:
        """Returns what the closed forms alone show of a plan, or None if the oracle's audit is as quick."""
        return None

    def excess(self, plan: Tensor, divided: bool) -> np.ndarray:
        """Returns each entry's peak, with an audit's allowance for rounding. Chance constraints need it.

        If the risk is `divided`, the regions are those that are safe for all of a loss's planes.
        """
        raise NotImplementedError

    def derivatives(self, planes: Sequence[PricedPlane]) -> Derivatives:
        """Returns the best objective's derivatives in δ and in the set's figures."""
        return {}

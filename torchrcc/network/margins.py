"""How far each uncertain value can go with a given probability, from its own range, mean and variance."""

from __future__ import annotations

import math
from typing import NamedTuple

from torchrcc.network.plant import Network, Value

# A scenario binds a plan only if it can have more than δ, so it is given this much more, relatively.
JUST_ABOVE = 1e-7
LEAST_MASS = 1e-15  # for δ = 0
ROUNDING = 1e-12  # relative, in a variance


class _Margin(NamedTuple):
    """One value's ranges, mirrored if need be so that more is worse."""

    lower: float
    upper: float
    means: tuple[float, float]
    variances: tuple[float, float]

    def furthest(self, mass: float, variance: float) -> float:
        """The least of the range's end and the bounds of Markov and Cantelli, at the greatest mean."""
        mean = self.means[1]
        markov = self.lower + (mean - self.lower) / mass
        cantelli = mean + math.sqrt(variance * (1 - mass) / mass) if mass < 1 else mean
        return min(self.upper, markov, cantelli)


class Margins:
    """In each method, `sign` is +1 where more of the value is worse, and −1 where less is."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._moments: dict[str, list[float]] = {}
        self._coupled: set[str] = set()
        known = network.uncertainty
        if known is not None and (marginals := known._marginals()) is not None:
            names = known._layout.names
            ends = [end.tolist() for end in (*known._mean, *marginals.variances)]
            self._moments = {name: row for name, *row in zip(names, *ends, strict=True)}
            self._coupled = {name for name, tied in zip(names, marginals.coupled, strict=True) if tied}

    def kindest(self, value: Value, sign: int) -> float:
        return self.network.range_of(value)[sign < 0]

    def safe(self, value: Value, sign: int, delta: float) -> float:
        """At least the value's worst CVaR. A weighted sum passes that of these with probability ≤ δ."""
        if not isinstance(value, str) or value not in self._moments or not delta:
            return self.kindest(value, -sign)
        margin = self._margin(value, sign)
        drift = (margin.means[1] - margin.means[0]) / 2  # the moment set takes variances about the middle
        return sign * margin.furthest(delta, margin.variances[1] + drift**2)

    def reached(self, value: Value, sign: int, delta: float) -> float | None:
        """A bad value that some distribution of the set takes with probability above δ, if one is known.

        No covariance ties such values, so one distribution takes them all together.
        """
        if not isinstance(value, str):
            return value
        if value not in self._moments or value in self._coupled:
            return None
        margin, mass = self._margin(value, sign), delta * (1 + JUST_ABOVE * (1 - delta)) + LEAST_MASS
        far, mean = margin.furthest(mass, margin.variances[1]), margin.means[1]
        # The rest of the mass has this mean. It adds the most variance if it lies at the two ends.
        rest = (mean - mass * far) / (1 - mass)
        spread = mass / (1 - mass) * (far - mean) ** 2
        spread += (1 - mass) * (rest - margin.lower) * (margin.upper - rest)
        return sign * far if spread >= margin.variances[0] * (1 - ROUNDING) else None

    def _margin(self, name: str, sign: int) -> _Margin:
        lower, upper = sorted(sign * end for end in self.network.range_of(name))
        moments = self._moments[name]
        least, most = sorted(min(max(sign * end, lower), upper) for end in moments[:2])
        return _Margin(lower, upper, (least, most), (moments[2], moments[3]))

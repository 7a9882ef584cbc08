"""What the moments alone imply, in exact rational arithmetic."""

from __future__ import annotations

import math
import sys
from fractions import Fraction

import numpy as np
import torch

from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.enclosure.search import Domain
from torchrcc.results.result import Certificate

_ROUNDING = Fraction(1, 2**50)  # eight times the relative error of one operation
# A variance this near the largest possible, relative to the range squared, keeps almost all mass at the ends.
_NEARLY_LARGEST = Fraction(1, 10**9)

End = Fraction | None  # None is infinite


def float_above(number: Fraction) -> float:
    if abs(number) > sys.float_info.max:
        return math.inf if number > 0 else -sys.float_info.max
    nearest = float(number)
    return nearest if nearest >= number else math.nextafter(nearest, math.inf)


def float_below(number: Fraction) -> float:
    return -float_above(-number)


class ExactMoments:
    """The ranges of the features' expectations, widened by the rounding with which they were formed."""

    def __init__(self, system: MomentSystem) -> None:
        self.system = system
        self.ranges = [
            [Fraction(end) if math.isfinite(end) else None for end in ends]
            for ends in zip(system.lower.tolist(), system.upper.tolist(), strict=True)
        ]
        layout = system.layout
        # The range of each w − centre, and of its mean.
        self.offsets = [
            (Fraction(low) - Fraction(centre), Fraction(high) - Fraction(centre))
            for low, high, centre in torch.stack([layout.lower, layout.upper, system.centre], 1).tolist()
        ]
        self.means = list(self.offsets)
        for feature, index in enumerate(system.means.tolist()):
            least, most = self._widen(feature, Fraction(0))
            low, high = self.offsets[index]
            self.means[index] = (
                low if least is None else max(least, low),
                high if most is None else min(most, high),
            )
        self.squares: dict[int, int] = {}
        for feature, (first, second) in enumerate(system.pairs.T.tolist(), len(system.means)):
            drift = max(map(abs, self.means[first])) * max(map(abs, self.means[second]))
            if first == second:
                self.squares[first] = feature
            # A variance about an exact mean is taken over as it was typed.
            if drift or first != second:
                self._widen(feature, 2 * drift + Fraction(sys.float_info.min))

    def _widen(self, feature: int, operands: Fraction) -> list[End]:
        self.ranges[feature] = [
            None if end is None else end + side * _ROUNDING * (abs(end) + operands)
            for side, end in zip((-1, 1), self.ranges[feature], strict=True)
        ]
        return self.ranges[feature]

    def _shortfall(self, index: int) -> End:
        """The greatest E (w − lower)(upper − w). It is 0 only if w takes no value but its two ends."""
        least = self.ranges[self.squares[index]][0] if index in self.squares else None
        low, high = self.offsets[index]
        return (
            None
            if least is None or (self.system.tails and self.system.tails.linked[index])
            else max((low + high) * mean for mean in self.means[index]) - low * high - least
        )

    def expectation(self, certificate: Certificate) -> End:
        """An upper bound of E[q] over the set."""
        ranges = [list(ends) for ends in self.ranges]
        for index, feature in self.squares.items():
            # A variance that rounding put above the largest stands for the largest, not for an empty set.
            shortfall, least = self._shortfall(index), ranges[feature][0]
            if shortfall is not None and least is not None and shortfall < 0:
                ranges[feature][0] = least + shortfall
        total = Fraction(certificate.constant)
        for coefficient, (least, most) in zip(certificate.coefficients, ranges, strict=True):
            if coefficient:
                worst = most if coefficient > 0 else least
                if worst is None:
                    return None
                total += Fraction(coefficient) * worst
        return total

    def outside(self, certificate: Certificate, depth: Fraction) -> tuple[Fraction, End]:
        """The most mass beyond the box, and the most that it can take from E[q − a].

        Here q ≥ a in the box, and |a| ≤ `depth`.
        """
        tails = self.system.tails
        if tails is None:
            return Fraction(0), Fraction(0)
        constant = float_above(abs(Fraction(certificate.constant)) + depth)
        spill = tails.spill(constant, np.array(certificate.coefficients))
        return Fraction(tails.mass), Fraction(spill) if math.isfinite(spill) else None

    def domain(self, negligible: Fraction) -> Domain:
        """`negligible` is the mass that may be given up to keep a parameter near its two ends."""
        layout = self.system.layout
        lower, upper = layout.lower.clone(), layout.upper.clone()
        gap_lower, gap_upper = torch.full_like(lower, math.inf), torch.full_like(lower, -math.inf)
        leak = Fraction(0)
        for index, ((low, high), (least, most)) in enumerate(zip(self.offsets, self.means, strict=True)):
            square = self.ranges[self.squares[index]][1] if index in self.squares else None
            shortfall, width = self._shortfall(index), high - low
            if square is not None and square <= 0:
                lower[index] = upper[index] = self.system.centre[index]
            elif most <= low:
                upper[index] = lower[index]
            elif least >= high:
                lower[index] = upper[index]
            elif shortfall is not None and shortfall <= 0:
                gap_lower[index], gap_upper[index] = lower[index], upper[index]
            elif layout.integer[index]:
                continue  # its boxes must have whole ends
            elif shortfall is not None and shortfall < _NEARLY_LARGEST * width**2 and negligible > 0:
                # Markov: beyond `reach` from both ends, (w − lower)(upper − w) ≥ reach · width / 2.
                share = negligible / len(lower)
                reach = 2 * shortfall / (share * width)
                if reach < width / 4:
                    gap_lower[index] = float_above(Fraction(lower[index].item()) + reach)
                    gap_upper[index] = float_below(Fraction(upper[index].item()) - reach)
                    leak += share
        return Domain(lower, upper, gap_lower, gap_upper, leak, layout.integer)

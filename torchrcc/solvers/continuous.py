"""Solve a cone programme with no integers, in suitable units: by HiGHS if it is linear, or by Clarabel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchrcc.solvers import clarabel, highs
from torchrcc.solvers.affine import Affine
from torchrcc.solvers.conic import Answer, ConeProgramme, Prices
from torchrcc.solvers.programmes import Bounds, Failure, Settings

_MET = 1e-9  # of its terms: the breach that counts as none, in a row whose unknowns are all fixed
LINEAR = Settings(primal_tolerance=_MET, dual_tolerance=_MET, smallest_entry=1e-12)
# Tolerances are relative to the units. Where the objective's terms turn out to be less than this share of
# theirs, too few digits are left, and the programme is solved again in units that fit its answer.
_LOST_DIGITS = 1e-3
# An interior-point method leaves up to this share of a unit of what is 0. A plant that is off must be so
# exactly, if it is to carry no risk.
_NEGLIGIBLE = 1e-8
MOST_SCALINGS = 3  # each gains three digits, and no range that is solved whole is wider than 1e9


def minimise(programme: ConeProgramme) -> Answer | Failure:
    """Returns the optimum, with any integers free to take fractions."""
    programme = programme.relaxed()
    best: Answer | Failure | None = None
    for _ in range(MOST_SCALINGS):
        scaled = Scaled.of(programme)
        found = scaled if isinstance(scaled, Failure) else _solved(scaled.programme)
        if isinstance(scaled, Failure) or isinstance(found, Failure):
            return best or found
        best = scaled.answer(found)
        best = best._replace(bound=min(_dual_bound(programme, best), best.value))
        if scaled.suits(programme, best.values) or not found.values.any():
            break
        programme = programme._replace(sizes=fitted_sizes(programme, best.values))
    assert best is not None
    return best


def fitted_sizes(programme: ConeProgramme, values: np.ndarray) -> np.ndarray:
    """Returns sizes that suit a point. An unknown that is 0 there keeps a share of its size."""
    return np.maximum(np.abs(values), _LOST_DIGITS * programme.sizes)


def _solved(programme: ConeProgramme) -> Answer | Failure:
    if not len(programme.lower):
        value = programme.value_at(programme.lower)
        return Answer(
            programme.lower, value, value, Prices(np.zeros(0), np.zeros(0), programme.cones.constant * 0)
        )
    if not programme.is_linear:
        return clarabel.minimise(programme)
    found = highs.minimise(*for_highs(programme), LINEAR)
    if isinstance(found, Failure):
        return found
    value, count = programme.value_at(found.columns), len(programme.equalities)
    prices = Prices(-found.row_duals[:count], (-found.row_duals[count:]).clip(0), np.zeros(0))
    return Answer(found.columns, value, value, prices)


def for_highs(programme: ConeProgramme) -> tuple[np.ndarray, csr_array, Bounds, Bounds]:
    """Returns a linear programme's cost, matrix, and bounds on rows and on columns."""
    width, rows = 1 + len(programme.lower), Affine.stacked([programme.equalities, programme.inequalities])
    upper = -rows.constant
    lower = np.where(np.arange(len(rows)) < len(programme.equalities), upper, -np.inf)
    cost = programme.cost.padded(width).toarray()[0, 1:]
    return cost, rows.padded(width)[:, 1:], (lower, upper), (programme.lower, programme.upper)


class Scaled(NamedTuple):
    """A programme without its fixed unknowns, whose other unknowns, rows and objective have sizes near 1.

    Every factor is a power of two, so that a bound or a whole number keeps all its digits.
    """

    programme: ConeProgramme
    originals: Affine  # each unknown of the first programme, in those of this one
    unit: float  # of the objective
    factors: Prices  # by which each row was multiplied; 0 for a row that was left out

    @staticmethod
    def of(programme: ConeProgramme) -> Scaled | Failure:
        free = programme.lower < programme.upper
        units = np.where(programme.integer, 1.0, _power_of_two(programme.sizes))[free]
        fixed = np.where(free, 0.0, programme.lower)
        originals = (Affine.of_columns(1 + np.arange(len(units))) * units).summed(
            np.flatnonzero(free), len(free)
        ) + fixed
        change = Affine.stacked([Affine.constants([1.0]), originals]).padded(1 + len(units))
        is_unknown = np.arange(1 + len(units)) > 0

        def changed(rows: Affine) -> Affine:
            return Affine(rows.padded(1 + len(free)) @ change)

        blocks, factors = [], []
        for rows, breach in ((programme.equalities, np.abs), (programme.inequalities, np.positive)):
            block = changed(rows)
            kept = block.reads(is_unknown)
            if (breach(block.constant) > _MET * rows.terms_at(fixed))[~kept].any():
                return Failure.INFEASIBLE
            factors.append(kept / _power_of_two(_largest(block)))
            blocks.append((block * factors[-1])[kept])
        cones, largest = changed(programme.cones), np.zeros(len(programme.cone_sizes))
        np.maximum.at(largest, programme.cone_of_row, _largest(cones))
        factors.append(1 / _power_of_two(largest)[programme.cone_of_row])

        cost = changed(programme.cost) + programme.curvature @ fixed**2
        curvature = programme.curvature[free] * units**2
        unit = float(
            _power_of_two(np.maximum(_largest(cost.within(is_unknown)), curvature.max(initial=0)))[0]
        )
        scaled = ConeProgramme(
            cost=cost * (1 / unit),
            curvature=curvature / unit,
            equalities=blocks[0],
            inequalities=blocks[1],
            cones=cones * factors[2],
            cone_sizes=programme.cone_sizes,
            lower=programme.lower[free] / units,
            upper=programme.upper[free] / units,
            integer=programme.integer[free],
            sizes=programme.sizes[free] / units,
        )
        return Scaled(scaled, originals, unit, Prices(*factors))

    def suits(self, programme: ConeProgramme, values: np.ndarray) -> bool:
        """Returns whether the first programme's objective, at a point, is large enough for this unit."""
        terms = programme.cost.terms_at(values)[0] + programme.curvature @ values**2
        return bool(terms >= _LOST_DIGITS * self.unit)

    def values(self, values: np.ndarray) -> np.ndarray:
        """Returns a point of this programme as one of the first.

        What is nearly 0 or at a bound is put there.
        """
        lower, upper = self.programme.lower, self.programme.upper
        near = [values < lower + _NEGLIGIBLE, values > upper - _NEGLIGIBLE, np.abs(values) < _NEGLIGIBLE]
        return self.originals.at(np.select(near, [lower, upper, 0.0], values))

    def answer(self, found: Answer) -> Answer:
        """Returns an answer to this programme as one to the first."""
        prices = []
        for factors, own in zip(self.factors, found.prices, strict=True):
            prices.append(self.unit * factors)
            prices[-1][factors > 0] *= own
        value, bound = self.unit * found.value, self.unit * found.bound
        return Answer(self.values(found.values), value, bound, Prices(*prices))


def _largest(rows: Affine) -> np.ndarray:
    """Returns the size of each row's largest number."""
    largest = np.zeros(len(rows))
    filled = np.diff(rows.matrix.indptr) > 0
    largest[filled] = np.maximum.reduceat(np.abs(rows.matrix.data), rows.matrix.indptr[:-1][filled])
    return largest


def _power_of_two(sizes: np.ndarray) -> np.ndarray:
    return np.exp2(np.log2(np.where(sizes > 0, sizes, 1.0)).round())


def _lagrangian(programme: ConeProgramme, answer: Answer) -> np.ndarray:
    """Returns the constant and the slopes of the cost, with each row added at its price."""
    rows = Affine.stacked([programme.cost, programme.equalities, programme.inequalities, programme.cones])
    return np.concatenate([[1.0], *answer.prices]) @ rows.padded(1 + len(answer.values))


def _dual_bound(programme: ConeProgramme, answer: Answer) -> float:
    """Returns the Lagrangian's least value between the bounds.

    A solver's own bound trusts that small reduced costs are 0, which is far off for an unknown whose range is
    much wider than its unit. Only towards a side with no bound is that still taken on trust.
    """
    constant, reduced = np.split(_lagrangian(programme, answer), [1])
    curvature, ends = programme.curvature, np.where(reduced > 0, programme.lower, programme.upper)
    least = np.where(np.isfinite(ends), ends, answer.values)
    with np.errstate(all="ignore"):
        least = np.where(
            curvature > 0, (-reduced / (2 * curvature)).clip(programme.lower, programme.upper), least
        )
    return float(constant[0] + reduced @ least + curvature @ least**2)


def upper_prices(programme: ConeProgramme, answer: Answer) -> np.ndarray:
    """Returns the optimum's slope in each unknown's upper bound, as its reduced cost gives it."""
    return (_lagrangian(programme, answer)[1:] + 2 * programme.curvature * answer.values).clip(max=0)

"""Worst-case risks and global optima for whole and mixed parameters, by SciPy's linear programmes alone.

A programme has a column for every lattice point. A real parameter gives each a grid and the event's border,
and then the points at which the dual quadratic is least, until none could add risk. Where a variance is
about a ranged mean, the range is scanned by branch and bound, so that no peak hides between two means.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import combinations, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, linprog

if TYPE_CHECKING:
    from benchmarks.suites.random_steps import Facts, RandomSteps, Span

# A loss takes a row for each parameter. A scenario fails above 0, and the real parameter never lowers it.
Loss = Callable[[np.ndarray], np.ndarray]

RISK_ROUNDING = 1e-9  # A risk that is no more than this above δ is safe.
LOSS_ROUNDING = 1e-11  # NumPy and PyTorch may differ in the last digits of a loss in the thousands.
HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
INFEASIBLE = 2  # linprog's status
LEAST_GAIN = 3e-10  # of a new column: above HiGHS's tolerance, which is its least, and below RISK_ROUNDING
GRID = 17  # points only start the search, so their number decides its speed and not its answer
MOST_ROUNDS = 100  # A round about quarters the gain that is left, so this many mean that the search is stuck.
NARROWEST = 1e-6  # Means within this share of a range misstate a variance by less than HiGHS can see.
LEAST_SPLIT = 0.1  # of a range of means goes to each side, so that every split makes progress
BORDER_HALVINGS = 55  # These exhaust a double's digits.
RISK_HALVINGS = 32  # These leave less than RISK_ROUNDING.
LEVEL_ACCURACY = 1e-8  # as a share of the greatest level, which may be a hundred times the optimum


class Optimum(NamedTuple):
    objective: float
    plan: dict[str, float]


def lattice(facts: Facts) -> np.ndarray:
    """A column for each combination of the whole parameters, with a real one at its upper end."""
    axes = [
        np.arange(item.lower, item.upper + 1) if item.integer else [item.upper] for item in facts.parameters
    ]
    return np.array(list(product(*axes)), float).T


def _most_risk(fails: np.ndarray, rows: np.ndarray, sides: np.ndarray) -> OptimizeResult:
    """The simplex method can stall on columns that are nearly equal, so it has two to fall back on."""
    for method, presolve in ("highs-ds", False), ("highs-ipm", False), ("highs-ds", True):
        options = HIGHS | {"presolve": presolve}
        found = linprog(
            -1.0 * fails, rows, sides, np.ones((1, len(fails))), 1, method=method, options=options
        )
        if found.success or found.status == INFEASIBLE:
            break
    return found


class Event:
    """The failures of one loss. Each parameter is measured from 0 to 1 along its range."""

    def __init__(self, facts: Facts, loss: Loss) -> None:
        items = facts.parameters
        lower, width = np.array([(item.lower, item.upper - item.lower) for item in items], float).T[..., None]
        self.means = (np.array([item.mean for item in items]) - lower) / width
        self.variances = {
            at: np.array(item.variance) / width[at] ** 2 for at, item in enumerate(items) if item.variance
        }
        self.pairs = list(combinations(range(len(items)), 2)) if facts.uncorrelated else []
        self.scanned = [at for at in self.variances if items[at].mean[0] < items[at].mean[1]]
        if len(self.scanned) > 1 or not all(item.integer for item in items[:-1]):
            raise ValueError("Only the last parameter may be real, and only one mean can be scanned.")
        self.mixed = not items[-1].integer
        self.points = (lattice(facts) - lower) / width
        self.can_fail = loss(lattice(facts)) > LOSS_ROUNDING
        if self.mixed:
            # The border counts as failing: the risk is a supremum, and failures come as near as one likes.
            safe, self.border = np.zeros(len(self.can_fail)), np.ones(len(self.can_fail))
            for _ in range(BORDER_HALVINGS):
                middle = (safe + self.border) / 2
                fails = loss(np.vstack([lattice(facts)[:-1], lower[-1] + width[-1] * middle])) > LOSS_ROUNDING
                safe, self.border = np.where(fails, safe, middle), np.where(fails, middle, self.border)
            self.border[safe == 0] = 0

    def risk(self) -> float:
        low, high = 0.0, 1.0
        for _ in range(RISK_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.exceeds(middle) else (low, middle)
        return low

    def is_safe(self, delta: float) -> bool:
        return not self.exceeds(delta + RISK_ROUNDING)

    def exceeds(self, threshold: float) -> bool:
        """Whether some distribution in the set fails with a probability above the threshold."""
        if not self.scanned:
            return self._means_above(threshold, self.means) is not None
        (at,) = self.scanned

        def within(span: Span) -> np.ndarray | None:
            means = self.means.copy()
            means[at] = span
            return self._means_above(threshold, means)

        spans = [tuple(self.means[at])]
        while spans:
            low, high = spans.pop(0)
            if (found := within((low, high))) is None:
                continue
            if high - low < NARROWEST or within((found[at], found[at])) is not None:
                return True
            margin = LEAST_SPLIT * (high - low)
            split = np.clip(found[at], low + margin, high - margin)
            spans += [(low, split), (split, high)]
        return False

    def _features(self, points: np.ndarray) -> np.ndarray:
        return np.vstack([points, points**2, *(points[one] * points[other] for one, other in self.pairs)])

    def _limits(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Limits on the features' means. They are exact at a range's ends, and a relaxation between them."""
        size = len(means)
        feature, limits = np.eye(2 * size + len(self.pairs)), []
        for at, (low, high) in enumerate(means):
            limits += [(feature[at], high), (-feature[at], -low)]
        for at, (least, most) in self.variances.items():
            # The square of the mean lies below its chord and above its tangents.
            (low, high), first, second = means[at], feature[at], feature[size + at]
            limits.append((second - (low + high) * first, most - low * high))
            limits += [(2 * end * first - second, end**2 - least) for end in {low, high}]
        for row, (one, other) in zip(feature[2 * size :], self.pairs, strict=True):
            moment = means[one, 0] * means[other, 0]
            limits += [(row, moment), (-row, -moment)]
        rows, sides = zip(*limits, strict=True)
        return np.array(rows), np.array(sides)

    def _columns(self, real: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The features of each lattice point at a value of the real parameter, and whether it fails there."""
        points = self.points.copy()
        points[-1] = real
        return self._features(points), self.can_fail & (real >= self.border)

    def _best_columns(self, rows: np.ndarray, found: OptimizeResult) -> tuple[np.ndarray, ...]:
        """Each lattice point's column at the vertex of the dual quadratic, and the risk that it could add."""
        prices = -found.ineqlin.marginals @ rows
        left, middle, right = (prices @ self._columns(real)[0] for real in (-1, 0, 1))
        curvature = left - 2 * middle + right
        # A dual that is not convex is least at an end or at the border, and those are columns already.
        vertex = np.divide(left - right, 2 * curvature, out=np.zeros_like(left), where=curvature > 0)
        features, fails = self._columns(vertex.clip(0, 1))
        return features, fails, fails - prices @ features + found.eqlin.marginals[0]

    def _means_above(self, threshold: float, means: np.ndarray) -> np.ndarray | None:
        """The means of a distribution within `_limits` whose risk is above the threshold, if there is one."""
        rows, sides = self._limits(means)
        if self.mixed:
            # With the mean and both ends in the grid, every possible variance is within its reach.
            reals = (*np.linspace(0, 1, GRID), *means[-1], self.border)
            features, fails = map(np.hstack, zip(*map(self._columns, reals), strict=True))
        else:
            features, fails = self._features(self.points), self.can_fail
        for _ in range(MOST_ROUNDS):
            found = _most_risk(fails, rows @ features, sides)
            if (
                found.status == INFEASIBLE and self.scanned
            ):  # The variance may be impossible at some of the means.
                return None
            if not found.success:
                raise RuntimeError(f"The referee's programme failed: {found.message}")
            if -found.fun > threshold:
                return features[: len(means)] @ found.x
            if not self.mixed:
                return None
            more, also_fails, gains = self._best_columns(rows, found)
            if gains.max() <= max(LEAST_GAIN, threshold + found.fun):
                return None
            features, fails = np.c_[features, more[:, gains > 0]], np.r_[fails, also_fails[gains > 0]]
        raise RuntimeError("The referee's columns did not converge.")


def least_level(is_safe: Callable[[float], bool], most: float, steps: Sequence[float] | None = None) -> float:
    """The least safe level from 0 to `most`, or infinity. If steps are given, it is one of them."""
    if steps is not None:
        steps = [step for step in steps if step <= most]
        return [*steps, math.inf][bisect_left(steps, True, key=is_safe)]
    if not is_safe(most):
        return math.inf
    low, high = 0.0, most
    while high - low > LEVEL_ACCURACY * most:
        middle = (low + high) / 2
        low, high = (low, middle) if is_safe(middle) else (middle, high)
    return high


def shortage(problem: RandomSteps, stock: float, guards: float = 0, spare: float = math.inf) -> Event:
    def loss(w: np.ndarray) -> np.ndarray:
        return np.maximum(problem.demand(w, guards) - stock, problem.spare_demand(w) - spare)

    return Event(problem.facts, loss)


def overrun(problem: RandomSteps, level: float, stock: float, guards: float = 0) -> Event:
    """The event that the cost with its fine is above the level."""

    def loss(w: np.ndarray) -> np.ndarray:
        shortfall = (problem.demand(w, guards) - stock).clip(0)
        return problem.cost(stock, guards) + problem.fine(shortfall) - level

    return Event(problem.facts, loss)


def _best_stock(problem: RandomSteps, other: dict[str, float]) -> Optimum:
    """The optimum with the second variable fixed."""
    steps = None
    if problem.whole_stock and not problem.at_risk:
        steps = range(problem.most_stock + 1)
    elif problem.facts.parameters[-1].integer:
        steps = np.unique(np.r_[0, problem.demand(lattice(problem.facts), other.get("guards", 0))]).tolist()
    most = math.ceil(problem.peak) if problem.at_risk else min(problem.most_stock, math.ceil(problem.peak))
    needed = least_level(lambda level: shortage(problem, level, **other).is_safe(problem.delta), most, steps)
    if not problem.at_risk:
        return Optimum(problem.cost(needed, **other), {"stock": needed, **other})
    # The fine rises with the demand, so its value at risk is the fine at the demand's. What remains is convex
    # in the stock, and least where the fine's slope passes the stock's price of 1.
    ideal = needed - (problem.unit / (2 * problem.penalty) if problem.power == 2 else 0)
    ideal = min(max(ideal, 0), problem.most_stock)
    optima = (
        Optimum(
            problem.cost(stock, **other) + problem.fine(max(needed - stock, 0)), {"stock": stock, **other}
        )
        for stock in ((math.floor(ideal), math.ceil(ideal)) if problem.whole_stock else (ideal,))
    )
    return min(optima, key=lambda optimum: optimum.objective)


def global_optimum(problem: RandomSteps) -> Optimum | None:
    """The best plan, or None if no plan is safe."""
    others: list[dict[str, float]] = [{}]
    if problem.most_guards:
        others = [{"guards": guards} for guards in range(problem.most_guards + 1)]
    if problem.two_stocks:
        # A spare between two of its demands covers no more than one at the lower.
        others = [
            {"spare": spare} for spare in np.unique(problem.spare_demand(lattice(problem.facts))).tolist()
        ]
    best = min((_best_stock(problem, other) for other in others), key=lambda optimum: optimum.objective)
    return best if math.isfinite(best.objective) else None

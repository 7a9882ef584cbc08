"""Losses that are flat in most parameters, but for a sliver at one end, with an exact solver of their own.

The failing set is a union of half-spaces, one for each subset of the hinges. With every subset tried,
column generation is exact. Spare variance goes to atoms that do not fail, so it counts as an upper limit.
"""

import itertools

import numpy as np
import scipy.optimize
import torch

from torchrcc import MomentSet, Uncertain


def worst_probability(lower, upper, variances, slopes, levels):
    """Of w with mean 0 in a box, failing where some row of `slopes` @ w is at least its level."""
    reachable = np.where(slopes > 0, slopes * upper, slopes * lower).sum(1) >= levels
    slopes, levels, size = slopes[reachable], levels[reachable], len(lower)
    atoms, failing = np.zeros((1, size)), np.zeros(1)
    for _ in range(500):
        moments = np.vstack([np.ones(len(atoms)), atoms.T])
        terms = -failing, atoms.T**2, variances, moments, np.eye(size + 1)[0]
        programme = scipy.optimize.linprog(*terms)
        if programme.status:  # the simplex method can stall on atoms that are nearly alike
            programme = scipy.optimize.linprog(*terms, method="highs-ipm")
        constant, linear = -programme.eqlin.marginals[0], -programme.eqlin.marginals[1:]
        square = np.maximum(-programme.ineqlin.marginals, 1e-12)

        def cheapest(pulls, linear=linear, square=square):
            return ((pulls[:, None] * slopes - linear) / (2 * square)).clip(lower, upper)

        least, most = np.zeros(len(levels)), np.full(len(levels), 1e9)
        for _ in range(120):
            middle = (least + most) / 2
            enough = (cheapest(middle) * slopes).sum(1) >= levels
            least, most = np.where(enough, least, middle), np.where(enough, middle, most)
        new = np.vstack([cheapest(0 * most)[0], cheapest(most)])
        fails = np.r_[0.0, np.ones(len(levels))]
        gains = fails - (constant + new @ linear + new**2 @ square)
        if gains.max() < 2e-7:
            return -programme.fun
        atoms, failing = np.vstack([atoms, new[gains > 0]]), np.r_[failing, fails[gains > 0]]
    raise AssertionError("the reference did not converge")


class Slivers:
    """Shortfalls of several supplies, of which all but the first are remote, and 1 to 3 costs."""

    def __init__(self, seed, fewest_supplies=3, most_supplies=7):
        random = np.random.default_rng(seed)
        supplies, costs = random.integers(fewest_supplies, most_supplies + 1), random.integers(1, 4)
        self.description = f"{supplies} supplies, {costs} costs"
        self.variances = np.r_[random.uniform(0.04, 0.12, supplies) ** 2, np.full(costs, 0.03)]
        self.needs = np.r_[random.uniform(0.2, 0.3), random.uniform(0.005, 0.08, supplies - 1)] - 0.5
        self.fines, self.amounts = random.uniform(0.3, 1.5, supplies), random.uniform(0.02, 0.2, costs)
        self.level = self.amounts.sum() / 2 + self.fines[0] * random.uniform(0.02, 0.12)
        ends = np.full(supplies + costs, 0.5)
        self.uncertainty = MomentSet({"w": Uncertain(-ends, ends, mean=0 * ends, variance=self.variances)})

    def event(self, w):
        supplies, costs = w["w"][: len(self.needs)], w["w"][len(self.needs) :]
        needs, fines, amounts = map(torch.from_numpy, (self.needs, self.fines, self.amounts))
        return fines @ torch.relu(needs - supplies) + amounts @ costs - self.level

    def answer(self):
        fines = np.array([*itertools.product((0, 1), repeat=len(self.needs))]) * self.fines
        slopes = np.hstack([-fines, np.tile(self.amounts, (len(fines), 1))])
        ends = np.full(len(self.variances), 0.5)
        return worst_probability(-ends, ends, self.variances, slopes, self.level - fines @ self.needs)

"""The pooling example's worst cases, for plans that use no C, from a linear programme over the demands.

Below δ = 0.13 every failing atom can have the highest prices, so that each unit made costs 17.5.
"""

import numpy as np
import scipy.optimize

MEANS, VARIANCES = np.array([75, 150]), [5, 20]
PRICES, STORAGE, LEAST = np.array([100, 150]), np.array([5, 8]), np.array([50, 100])


def plan(q, r):
    flows = {"X_A": (q + r) / 4, "X_B": 3 * (q + r) / 4, "X_Q": q, "X_R": r, "Y_Q": q, "Y_R": r}
    return flows | {"X_C": 0, "X_CQ": 0, "X_CR": 0, "Z": 1.5}


def risk(q, r, profit):
    """From below: each failing atom has one demand on a grid, and the other as high as still fails."""
    made, failing = np.array([q, r]), []
    allowed = (PRICES - 17.5) @ made - profit
    for own, other in ((0, 1), (1, 0)):
        demands = np.r_[np.linspace(LEAST[own], made[own], 40), MEANS[own] + np.linspace(-1, 2, 61)]
        short = (made[own] - demands).clip(0)
        rest = allowed - PRICES[own] * short - STORAGE[own] * short**2
        price, storage = PRICES[other], STORAGE[other]
        needed = (np.sqrt(price**2 + 4 * storage * rest.clip(0)) - price) / (2 * storage)
        pairs = np.c_[demands, np.where(rest > 0, made[other] - needed, MEANS[other] + 0.6)]
        failing.append(pairs[pairs[:, 1] >= LEAST[other]][:, [own, other]])
    steps = np.linspace(-0.2, 1.2, 29)
    others = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    offsets = np.vstack([np.vstack(failing) - MEANS, others])
    gains = np.arange(len(offsets)) < len(offsets) - len(others)
    moments = np.vstack([np.ones(len(offsets)), offsets.T])
    return -scipy.optimize.linprog(-1.0 * gains, offsets.T**2, VARIANCES, moments, [1, 0, 0]).fun


def guarantee(q, r, delta):
    return scipy.optimize.bisect(
        lambda profit: risk(q, r, profit) - delta, 17_000, 82.5 * q + 132.5 * r - 1, xtol=0.01
    )

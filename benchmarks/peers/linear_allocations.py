"""The exact counterparts of benchmarks/suites/linear_allocations.py, for cvxpy or in closed form."""

import cvxpy as cp

from benchmarks.peers.linear_parts import arrays, minimum, multiplier
from benchmarks.suites.linear_allocations import Cover, Depots, Feeds, ProductMix


def cover(problem: Cover) -> float:
    return problem.claims * multiplier(problem) * problem.STD


def feeds(problem: Feeds) -> float:
    """No amount is negative, so every content is worst at the same end of its mean's range."""
    data = arrays(problem)
    recipes = cp.Variable((len(data.least), len(data.prices)), nonneg=True)
    margins = multiplier(problem) * data.std
    constraints = [
        recipes.sum(axis=1) == 1,
        recipes.sum(axis=0) <= problem.supply,
        recipes @ (data.lowest_mean - margins) >= data.least,
        recipes @ (data.highest_mean + margins) <= data.most,
    ]
    return minimum((recipes @ data.prices).sum(), constraints, "HIGHS")


def depots(problem: Depots) -> float:
    data = arrays(problem)
    opened, shares = cp.Variable(len(data.rents), boolean=True), cp.Variable(data.haulage.shape, nonneg=True)
    worst_surge = cp.sum_largest(cp.multiply(shares, data.extra[None]), problem.surges, axis=1)
    constraints = [
        shares.sum(axis=0) == 1,
        shares <= opened[:, None],
        shares @ data.demand + worst_surge <= cp.multiply(data.capacities, opened),
    ]
    return minimum(data.rents @ opened + cp.multiply(data.haulage, shares).sum(), constraints, "HIGHS")


def product_mix(problem: ProductMix) -> float:
    data = arrays(problem)
    resources, factors, products = data.exposure.shape
    amounts = cp.Variable(products, bounds=[0, 1])
    slopes = (data.exposure.reshape(-1, products) @ amounts).reshape((resources, factors), order="C")
    most_used = data.nominal @ amounts + cp.norm(slopes, axis=1)
    return -minimum(-data.profits @ amounts, [most_used <= 1], "CLARABEL")


PEERS = {Cover: cover, Feeds: feeds, Depots: depots, ProductMix: product_mix}

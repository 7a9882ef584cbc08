"""An upper bound on the probability of a union of half-spaces, from second moments and a box. NumPy only.

It is the programme of Vandenberghe, Boyd and Comanor (2007), with multipliers added for the box: the least
E q over quadratics q that are at least 0 on the box, and at least 1 on its part in each half-space.
A quadratic is a symmetric matrix Q, with q(z) = (1, z) Q (1, z). Each condition becomes

    Q − level − Σ multiplier × (a product of two linear terms that are at least 0 there)  ⪰  0,

and a barrier method solves that. Every iterate meets the conditions, so rounding can only loosen the bound.
"""

import numpy as np

GAP = 1e-7  # the most by which the result exceeds the programme's optimum
GROWTH = 20  # of the objective's weight against the barrier, between centrings
CENTRED = 0.1  # the squared Newton decrement that ends a centring
MOST_STEPS = 100  # in one centring
STEP_LENGTHS = 0.8 ** np.arange(80)


def least_quadratic(second_moments, known, lower, upper, half_spaces):
    """Q. E (1, z)(1, z)ᵀ is `second_moments` where `known`, and a half-space h is h · (1, z) ≥ 0."""
    size = len(known)
    one = np.eye(size)[0]
    pairs = zip(*np.nonzero(np.triu(known)), strict=True)
    basis = np.array([_product(*np.eye(size)[[row, column]]) for row, column in pairs])
    products = np.array([_nonnegative_products(side, lower, upper) for side in (one, *half_spaces)])
    levels = np.multiply.outer(np.arange(len(products)) > 0, np.outer(one, one))
    cost = np.tensordot(basis, second_moments, 2)

    coefficients = 3 * np.trace(basis, axis1=1, axis2=2)  # Q = 3 I, above the level and the products
    multipliers = np.full(products.shape[:2], 1 / products.shape[1])
    weight, terms = 1.0, multipliers.size + size * len(products)
    while weight < GROWTH * terms / GAP:
        for _ in range(MOST_STEPS):
            slacks = np.tensordot(coefficients, basis, 1) - levels - _combined(multipliers, products)
            step, multiplier_step, decrement = _newton_step(
                weight * cost, slacks, basis, products, multipliers
            )
            coefficients, multipliers = coefficients + step, multipliers + multiplier_step
            if decrement < CENTRED:
                break
        weight *= GROWTH
    return np.tensordot(coefficients, basis, 1)


def _product(first, second):
    matrix = np.outer(first, second) + np.outer(second, first)
    return matrix / np.linalg.norm(matrix)


def _nonnegative_products(side, lower, upper):
    above, below = np.c_[-lower, np.eye(len(lower))], np.c_[upper, -np.eye(len(upper))]
    return [*map(_product, above, below), *(_product(side, face) for face in (*above, *below))]


def _combined(multipliers, products):
    return np.einsum("km,kmij->kij", multipliers, products)


def _newton_step(cost, slacks, basis, products, multipliers):
    """For cost · coefficients − Σ log det slacks − Σ log multipliers, with a line search.

    It is a least-squares problem. QR removes each condition's own multipliers, and keeps the digits that
    the normal equations would lose near the optimum.
    """
    (conditions, own), size = multipliers.shape, slacks.shape[-1]
    whiten = np.linalg.inv(np.linalg.cholesky(slacks))[:, None]
    shared, scaled = (whiten @ part @ whiten.mT for part in (basis, -multipliers[..., None, None] * products))
    identity = np.broadcast_to(np.eye(size), (conditions, 1, size, size))
    rows, columns = np.triu_indices(size)
    of_slacks = np.concatenate([scaled, shared, identity], 1)[..., rows, columns]
    of_slacks = (of_slacks * np.where(rows == columns, 1, np.sqrt(2))).mT
    of_multipliers = np.c_[np.eye(own), np.zeros((own, len(basis))), np.ones(own)]
    first = np.linalg.qr(np.concatenate([of_slacks, np.tile(of_multipliers, (conditions, 1, 1))], 1), "r")
    second = np.linalg.qr(np.concatenate(first[:, own:, own:]), "r")[: len(basis)]
    triangle, right = second[:, :-1], second[:, -1]
    step = np.linalg.solve(triangle, right - np.linalg.solve(triangle.T, cost))
    remainder = first[:, :own, -1] - first[:, :own, own:-1] @ step
    relative = np.linalg.solve(first[:, :own, :own], remainder[..., None])[..., 0]

    change = np.einsum("p,kpij->kij", step, shared) + _combined(relative, scaled)
    rates = np.r_[np.linalg.eigvalsh(change).ravel(), relative.ravel()]
    lengths = STEP_LENGTHS[STEP_LENGTHS * rates.min() > -0.9]  # no slack falls to under a tenth
    length = lengths[np.argmin(lengths * (cost @ step) - np.log1p(np.outer(lengths, rates)).sum(1))]
    return length * step, length * relative * multipliers, rates @ rates

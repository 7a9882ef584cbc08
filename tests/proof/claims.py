"""Claims whose certificates owe nothing to the solver: closed forms, and the dual of a linear programme."""

import numpy as np
import torch
from scipy.optimize import linprog

from torchrcc.model.moment_system import moment_system
from torchrcc.model.traced import trace_event
from torchrcc.proof.claim import Certificate, Claim
from torchrcc.proof.prover import prove

NO_PLAN = torch.zeros(0, dtype=torch.float64)


def claim_of(event, uncertainty, constant, coefficients, bound, level=0.0):
    system = moment_system(uncertainty)
    certificate = Certificate(level, float(constant), tuple(map(float, coefficients)))
    return Claim(trace_event(event, system.layout), NO_PLAN, system, certificate, bound)


def cantelli_dual(direction, covariance, threshold):
    """q = ((direction · w + s) / (threshold + s))² with s = variance / threshold, and the risk that it gives.

    The parameters have mean 0. The coefficients are those of the means, then of the upper triangle.
    """
    direction = np.atleast_1d(direction).astype(float)
    variance = direction @ np.atleast_2d(covariance) @ direction
    shift = variance / threshold
    products = 2 * np.outer(direction, direction) - np.diag(direction**2)
    terms = np.r_[shift**2, 2 * shift * direction, products[np.triu_indices(len(direction))]]
    terms /= (threshold + shift) ** 2
    return terms[0], terms[1:], variance / (variance + threshold**2)


def grid_proof(event, uncertainty, slack=5e-4, points=512, seconds=60):
    """Fit q on a grid, and add the prover's counter-examples to it until the proof ends.

    Gives the risk on the last grid, which is a lower bound, and the verdict.
    """
    system = moment_system(uncertainty)
    loss, layout = trace_event(event, system.layout), system.layout
    fractions = torch.quasirandom.SobolEngine(layout.size).draw(points, dtype=torch.float64)
    grid = layout.lower + (layout.upper - layout.lower) * (1.2 * fractions - 0.1).clamp(0, 1)
    grid = torch.cat([grid, system.centre + (grid - system.centre) / 8])
    for _ in range(200):
        grid = grid[(torch.vmap(system.support)(grid)[0] <= 0).all(1)]
        fails = ~(torch.vmap(lambda w: loss(NO_PLAN, w)[0])(grid) <= 0).all(1)
        risk, constant, coefficients = _dual_on(system, grid, fails)
        certificate = Certificate(0.0, constant, coefficients)
        verdict = prove(Claim(loss, NO_PLAN, system, certificate, risk + slack), seconds=seconds)
        if not len(verdict.counterexamples):
            return risk, verdict
        grid = torch.cat([grid, verdict.counterexamples])
    raise AssertionError("the counter-examples never ended")


def _dual_on(system, grid, fails):
    features = torch.vmap(system.features)(grid).numpy().T
    rows, ends = np.vstack([features, -features]), np.r_[system.upper, -system.lower]
    finite = np.isfinite(ends)
    solution = linprog(-fails.double().numpy(), rows[finite], ends[finite], np.ones((1, len(grid))), [1])
    assert solution.success, solution.message
    multipliers = np.zeros(len(ends))
    multipliers[finite] = -solution.ineqlin.marginals.clip(max=0)
    above, below = np.split(multipliers, 2)
    return -solution.fun, -float(solution.eqlin.marginals[0]), tuple((above - below).tolist())

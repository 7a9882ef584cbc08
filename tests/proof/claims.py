"""Claims whose certificates owe nothing to the solver."""

import numpy as np
import torch

from torchrcc.ambiguity.moments.conditions import moment_system
from torchrcc.ambiguity.moments.proof.claim import Claim
from torchrcc.formulation.traced import trace_event
from torchrcc.results.result import Certificate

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

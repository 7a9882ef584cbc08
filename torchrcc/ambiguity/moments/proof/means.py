"""Prove a claim about a worst-case expectation or CVaR from its certificate.

Let q ≥ a and q − (loss − level) ≥ b on the support. Then q − a is at least 0, and at least loss − t for
t = level + a − b. The mean of the worst share s is at most t + E[(loss − t)⁺] / s for any t, and so at most
level + a − b + (E[q] − a) / s. For the expectation s = 1, and a drops out.
"""

from __future__ import annotations

import math
from fractions import Fraction

import torch

from torchrcc.ambiguity.moments.proof.claim import MeanClaim
from torchrcc.ambiguity.moments.proof.dual import bounder_for
from torchrcc.ambiguity.moments.proof.exact import ExactMoments, float_above
from torchrcc.ambiguity.moments.proof.refuting import lowest
from torchrcc.enclosure.bounding import Region
from torchrcc.enclosure.budget import Limits
from torchrcc.enclosure.search import Finding

# A bounder's heuristics expect q to be about this many times the slack, as it is for a probability.
_UNIT_IN_SLACKS = 1e5


def bound_mean(claim: MeanClaim, limits: Limits, device: torch.device) -> tuple[float, Finding]:
    """A rigorous bound, which may be infinite, and the finding that limits it. The share is above 0."""
    moments, nothing = ExactMoments(claim.moments), claim.plan.new_zeros(0, claim.moments.layout.size)
    mean, share = moments.expectation(claim.certificate), Fraction(claim.share)
    if mean is None:
        return math.inf, Finding(0.0, nothing, "the certificate uses a moment at an end that is infinite")
    bound = Fraction(claim.certificate.level) + mean / share
    slack = Fraction(claim.bound) - bound
    if slack < 0:
        return math.inf, Finding(0.0, nothing)
    # No mass may be given up: the loss on it would have no bound.
    domain, unit = moments.domain(Fraction(0)), _UNIT_IN_SLACKS * float_above(slack) or 1.0
    weights = {Region.OVER_LOSS: Fraction(1)} | ({Region.SUPPORT: 1 / share - 1} if share < 1 else {})
    findings = []
    for turn, (region, weight) in enumerate(weights.items(), 1):
        bounder = bounder_for(claim, region, device, limits.budget, unit)
        target = float_above(-slack / (len(weights) * weight))
        finding = lowest(claim, bounder, domain, target, limits, turn / len(weights), device)
        if finding.bound == math.inf:
            return math.inf, Finding(0.0, nothing, "the support is empty")
        if len(finding.counterexamples) or not math.isfinite(finding.bound):
            return math.inf, finding
        if region is Region.SUPPORT and finding.bound > mean:
            return math.inf, Finding(0.0, nothing, "no distribution on the support has these moments")
        bound -= weight * Fraction(finding.bound)
        findings.append(finding)
    return float_above(bound), max(findings, key=lambda each: bool(each.cause))

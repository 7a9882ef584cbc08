"""Search one region for a claim, with the scenarios in which its certificate is false."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchrcc.ambiguity.moments.proof.claim import Claim
from torchrcc.enclosure.bounding import Bounder, Region
from torchrcc.enclosure.budget import Limits
from torchrcc.enclosure.search import MOST_COUNTEREXAMPLES, Domain, Finding, minimise


def lowest(
    claim: Claim,
    bounder: Bounder,
    domain: Domain,
    target: float,
    limits: Limits,
    share_of_time: float,
    device: torch.device,
) -> Finding:
    def refute(scenarios: Tensor) -> Tensor:
        return _counterexamples(claim, bounder.region, domain, scenarios, target)

    return minimise(bounder, domain, target, refute, lambda: limits.reached(share_of_time), device)


def fails(claim: Claim, scenario: Tensor) -> Tensor:
    return ~(claim.loss(claim.plan, scenario)[0] <= claim.certificate.level).all()


def _counterexamples(
    claim: Claim, region: Region, domain: Domain, scenarios: Tensor, target: float
) -> Tensor:
    """The scenarios that count at which q is lowest, and below the target, in floating point."""
    system, certificate = claim.moments, claim.certificate
    coefficients = torch.tensor(certificate.coefficients, dtype=torch.float64)
    in_gap = (domain.gap_lower < scenarios) & (scenarios < domain.gap_upper)
    nearer_end = torch.where(scenarios - domain.lower < domain.upper - scenarios, domain.lower, domain.upper)
    scenarios = torch.where(in_gap, nearer_end, scenarios)
    scenarios = torch.where(domain.integer, scenarios.round() + 0.0, scenarios)

    def dual_where_it_counts(scenario: Tensor) -> Tensor:
        terms = torch.where(coefficients != 0, coefficients * system.features(scenario), 0.0)
        value, counts = certificate.constant + terms.sum(), (system.support(scenario)[0] <= 0).all()
        if region is Region.FAILING:
            counts = counts & fails(claim, scenario)
        if region is Region.OVER_LOSS:
            loss = claim.loss(claim.plan, scenario)[0][0]
            value = value - torch.where(loss.isnan(), math.inf, loss - certificate.level)
        return torch.where(counts, value, math.inf)

    values = torch.vmap(dual_where_it_counts)(scenarios)
    order = values.argsort()[:MOST_COUNTEREXAMPLES]
    worst = scenarios[order[values[order] < target]]
    return worst.unique(dim=0) if len(worst) else worst

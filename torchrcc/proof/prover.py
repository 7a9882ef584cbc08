"""Prove a claim about a risk from its certificate.

If q ≥ a on the support and q ≥ b > a where the plan fails, then E[q] ≥ a + (b − a) · risk. Two searches
find a and b, and share the slack between E[q] and the claimed bound.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import torch
from torch import Tensor

from torchrcc.proof.bounding import Bounder
from torchrcc.proof.claim import MOST_COUNTEREXAMPLES, Claim, Verdict
from torchrcc.proof.moments import ExactMoments, float_above, float_below
from torchrcc.proof.pointwise import UncoveredError
from torchrcc.proof.search import Finding, minimise

_CPU = torch.device("cpu")
_REFUTED = "the certificate is false in some scenarios"


def prove(
    claim: Claim,
    *,
    seconds: float,
    interrupted: Callable[[], bool] = lambda: False,
    device: torch.device = _CPU,
) -> Verdict:
    """Bound the risk rigorously, within `seconds`. The verdict's bound holds whether or not it closed."""
    nothing = torch.zeros(0, claim.moments.layout.size, dtype=torch.float64)
    if cause := _defect(claim):
        return Verdict(False, 1.0, nothing, cause)
    if claim.bound >= 1:
        return Verdict(True, 1.0, nothing)
    try:
        with torch.no_grad():
            bound, finding = _Proof(claim, seconds, interrupted, device).run()
    except UncoveredError as error:
        return Verdict(False, 1.0, nothing, f"the prover does not cover the operation {error}")
    except (MemoryError, torch.OutOfMemoryError):
        return Verdict(False, 1.0, nothing, "the proof ran out of memory")
    if bound <= claim.bound:
        return Verdict(True, bound, nothing)
    cause = _REFUTED if len(finding.counterexamples) else finding.cause
    return Verdict(False, bound, finding.counterexamples, cause or "the certificate gives too weak a bound")


def _defect(claim: Claim) -> str:
    certificate = claim.certificate
    if len(certificate.coefficients) != len(claim.moments.lower):
        return (
            f"the certificate has {len(certificate.coefficients)} coefficients, "
            f"but the problem has {len(claim.moments.lower)} moments"
        )
    numbers = (certificate.level, certificate.constant, *certificate.coefficients, *claim.plan.tolist())
    if not all(map(math.isfinite, numbers)) or not claim.bound >= 0:
        return "the plan, the certificate or the claimed bound holds a number that is not valid"
    if not (torch.tensor([sys.float_info.min], dtype=torch.float64) / 2).view(torch.int64).any():
        return "the processor flushes tiny numbers to zero; call torch.set_flush_denormal(False)"
    return ""


class _Proof:
    def __init__(
        self, claim: Claim, seconds: float, interrupted: Callable[[], bool], device: torch.device
    ) -> None:
        self.claim, self.seconds, self.interrupted, self.device = claim, seconds, interrupted, device
        self.start = time.monotonic()
        self.moments = ExactMoments(claim.moments)
        self.domain = self.moments.domain(Fraction(0))
        self.nothing = torch.zeros(0, claim.moments.layout.size, dtype=torch.float64)

    def run(self) -> tuple[float, Finding]:
        """The bound on the risk, and the finding that limits it."""
        claim = self.claim
        if claim.moments.layout.size == 0:
            fails = self._fails(claim.plan.new_zeros(0))
            return float(fails), Finding(0.0, self.nothing, "the plan fails, and nothing is uncertain")
        mean = self.moments.expectation(claim.certificate)
        if mean is None:
            return 1.0, Finding(0.0, self.nothing, "the certificate uses a moment at an end that is infinite")
        goal = Fraction(claim.bound)
        if goal <= mean and mean > 1e-9:
            goal = mean * Fraction(1001, 1000)  # the claim is out of reach, but a weaker bound may not be
        if goal >= 1:
            return 1.0, Finding(0.0, self.nothing)
        on_failing = Bounder(claim, True, self.device)
        if goal == 0 or goal <= mean:
            finding = self._search(on_failing, math.inf, 1.0)
            return (0.0 if finding.bound == math.inf else 1.0), finding
        return self._through_expectation(on_failing, mean, goal)

    def _through_expectation(
        self, on_failing: Bounder, mean: Fraction, goal: Fraction
    ) -> tuple[float, Finding]:
        on_support = Bounder(self.claim, False, self.device)
        slack = min(goal - mean, goal)
        deepest = self._keep_near_ends(on_support, slack / 16)
        first = self._search(on_support, float_below(min(mean, Fraction(0)) - slack / 4), 0.5)
        if len(first.counterexamples) or not math.isfinite(first.bound):
            return 1.0, replace(first, cause=first.cause or "the support is empty")
        floor, leak = Fraction(first.bound), self.domain.leak
        excess = mean - floor + leak * max(floor - deepest, Fraction(0))
        if excess < 0:
            return 1.0, replace(first, cause="no distribution on the support has these moments")
        needed = floor + max(excess, slack / 4) / (goal - leak)
        second = self._search(on_failing, float_above(min(needed, 1 - slack) if first.cause else needed), 1.0)
        second = replace(second, cause=first.cause or second.cause)
        if second.bound <= floor:
            return 1.0, second
        share = 0 if second.bound == math.inf else excess / (Fraction(second.bound) - floor)
        return min(1.0, float_above(share + leak)), second

    def _keep_near_ends(self, on_support: Bounder, allowance: Fraction) -> Fraction:
        """Cut out the middle of parameters with almost the largest variance. Gives q's least value."""
        if not self.moments.domain(allowance).leak:
            return Fraction(0)
        deepest = self._search(on_support, -math.inf, 0.5).bound
        if not math.isfinite(deepest):
            return Fraction(0)
        self.domain = self.moments.domain(allowance / (1 + abs(Fraction(deepest))))
        return Fraction(deepest)

    def _search(self, bounder: Bounder, target: float, share_of_time: float) -> Finding:
        def halt() -> str:
            if self.interrupted():
                return "the proof was interrupted"
            spent = time.monotonic() - self.start >= share_of_time * self.seconds
            return "the proof's time budget was spent" if spent else ""

        def refute(scenarios: Tensor) -> Tensor:
            return self._counterexamples(scenarios, target, bounder.loss is not None)

        return minimise(bounder, self.domain, target, refute, halt, self.device)

    def _fails(self, scenario: Tensor) -> Tensor:
        return ~(self.claim.loss(self.claim.plan, scenario)[0] <= self.claim.certificate.level).all()

    def _counterexamples(self, scenarios: Tensor, target: float, failing: bool) -> Tensor:
        """The scenarios that count at which q is lowest, and below the target, in floating point."""
        system, certificate, domain = self.claim.moments, self.claim.certificate, self.domain
        coefficients = torch.tensor(certificate.coefficients, dtype=torch.float64)
        in_gap = (domain.gap_lower < scenarios) & (scenarios < domain.gap_upper)
        nearer_end = torch.where(
            scenarios - domain.lower < domain.upper - scenarios, domain.lower, domain.upper
        )
        scenarios = torch.where(in_gap, nearer_end, scenarios)

        def dual_where_it_counts(scenario: Tensor) -> Tensor:
            terms = torch.where(coefficients != 0, coefficients * system.features(scenario), 0.0)
            counts = (system.support(scenario)[0] <= 0).all()
            counts = counts & self._fails(scenario) if failing else counts
            return torch.where(counts, certificate.constant + terms.sum(), math.inf)

        values = torch.vmap(dual_where_it_counts)(scenarios)
        order = values.argsort()[:MOST_COUNTEREXAMPLES]
        worst = scenarios[order[values[order] < target]]
        return worst.unique(dim=0) if len(worst) else worst

"""Prove a claim about a risk from its certificate.

If q ≥ a on the support and q ≥ b > a where the plan fails, then E[q] ≥ a + (b − a) · risk. Two searches
find a and b, and share the slack between E[q] and the claimed bound.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import torch

from torchrcc.ambiguity.moments.proof.claim import Claim, MeanClaim, Verdict
from torchrcc.ambiguity.moments.proof.dual import bounder_for
from torchrcc.ambiguity.moments.proof.exact import ExactMoments, float_above, float_below
from torchrcc.ambiguity.moments.proof.means import bound_mean
from torchrcc.ambiguity.moments.proof.refuting import fails, lowest
from torchrcc.enclosure.bounding import Bounder, Region
from torchrcc.enclosure.budget import Budget, Limits
from torchrcc.enclosure.pointwise import UncoveredError
from torchrcc.enclosure.search import Finding
from torchrcc.results.result import Certificate

_CPU = torch.device("cpu")
_REFUTED = "the certificate is false in some scenarios"


def prove(
    claim: Claim,
    *,
    seconds: float,
    interrupted: Callable[[], bool] = lambda: False,
    device: torch.device = _CPU,
    budget: Budget | None = None,
) -> Verdict:
    """Bound the risk, or the mean, rigorously. The verdict's bound holds whether or not it closed."""
    nothing = torch.zeros(0, claim.moments.layout.size, dtype=torch.float64)
    trivial = math.inf if isinstance(claim, MeanClaim) else 1.0
    if cause := _defect(claim):
        return Verdict(False, trivial, nothing, cause)
    if claim.bound >= trivial:
        return Verdict(True, trivial, nothing)
    limits = Limits(seconds, interrupted, budget)
    if cause := limits.reached(1.0):
        return Verdict(False, trivial, nothing, cause)
    try:
        # On the CPU, so many small operations are a fifth quicker in inference mode.
        with torch.inference_mode(device.type == "cpu"), torch.no_grad():
            bound, finding = _bound(claim, limits, device)
    except UncoveredError as error:
        return Verdict(False, trivial, nothing, f"the prover does not cover the operation {error}")
    except (MemoryError, torch.OutOfMemoryError):
        return Verdict(False, trivial, nothing, "the proof ran out of memory")
    if bound <= claim.bound:
        return Verdict(True, bound, nothing)
    cause = _REFUTED if len(finding.counterexamples) else finding.cause
    return Verdict(False, bound, finding.counterexamples, cause or "the certificate gives too weak a bound")


def _bound(claim: Claim, limits: Limits, device: torch.device) -> tuple[float, Finding]:
    if not isinstance(claim, MeanClaim):
        return _Proof(claim, limits, device).run()
    if claim.moments.tails:
        nothing = claim.plan.new_zeros(0, claim.moments.layout.size)
        return math.inf, Finding(0.0, nothing, "the loss has no bound beyond the box that is searched")
    if claim.share:
        return bound_mean(claim, limits, device)
    # The greatest value is at most the bound if no scenario lies above it, which needs no q.
    no_dual = Certificate(claim.bound, 0.0, (0.0,) * len(claim.moments.lower))
    risk, finding = _Proof(Claim(claim.loss, claim.plan, claim.moments, no_dual, 0.0), limits, device).run()
    return math.inf if risk else claim.bound, finding


def _defect(claim: Claim) -> str:
    certificate = claim.certificate
    if len(certificate.coefficients) != len(claim.moments.lower):
        return (
            f"the certificate has {len(certificate.coefficients)} coefficients, "
            f"but the problem has {len(claim.moments.lower)} moments"
        )
    numbers = (certificate.level, certificate.constant, *certificate.coefficients, *claim.plan.tolist())
    valid = claim.bound >= 0
    if isinstance(claim, MeanClaim):
        valid = math.isfinite(claim.bound) and 0 <= claim.share <= 1
    if not all(map(math.isfinite, numbers)) or not valid:
        return "the plan, the certificate or the claimed bound holds a number that is not valid"
    if not (torch.tensor([sys.float_info.min], dtype=torch.float64) / 2).view(torch.int64).any():
        return "the processor flushes tiny numbers to zero; call torch.set_flush_denormal(False)"
    return ""


class _Proof:
    def __init__(self, claim: Claim, limits: Limits, device: torch.device) -> None:
        self.claim, self.limits, self.device = claim, limits, device
        self.moments = ExactMoments(claim.moments)
        self.domain = self.moments.domain(Fraction(0))
        self.nothing = torch.zeros(0, claim.moments.layout.size, dtype=torch.float64)

    def run(self) -> tuple[float, Finding]:
        """The bound on the risk, and the finding that limits it."""
        claim = self.claim
        if claim.moments.layout.size == 0:
            failing = fails(claim, claim.plan.new_zeros(0))
            return float(failing), Finding(0.0, self.nothing, "the plan fails, and nothing is uncertain")
        mean = self.moments.expectation(claim.certificate)
        beyond, spill = self.moments.outside(claim.certificate, Fraction(0))
        if mean is None or spill is None:
            return 1.0, Finding(0.0, self.nothing, "the certificate uses a moment at an end that is infinite")
        goal, least = Fraction(claim.bound), mean + spill + beyond
        if goal <= least and least > 1e-9:
            goal = least * Fraction(1001, 1000)  # the claim is out of reach, but a weaker bound may not be
        if goal >= 1:
            return 1.0, Finding(0.0, self.nothing)
        on_failing = bounder_for(claim, Region.FAILING, self.device, self.limits.budget)
        if goal <= max(least, beyond):
            finding = self._search(on_failing, math.inf, 1.0)
            return (float_above(beyond) if finding.bound == math.inf else 1.0), finding
        return self._through_expectation(on_failing, mean, goal, min(goal - least, goal - beyond))

    def _through_expectation(
        self, on_failing: Bounder, mean: Fraction, goal: Fraction, slack: Fraction
    ) -> tuple[float, Finding]:
        on_support = bounder_for(self.claim, Region.SUPPORT, self.device, self.limits.budget)
        deepest = self._keep_near_ends(on_support, slack / 16)
        if any(self.claim.certificate.coefficients):
            first = self._search(on_support, float_below(min(mean, Fraction(0)) - slack / 4), 0.5)
        else:  # as for every constraint that never fails
            first = Finding(self.claim.certificate.constant, self.nothing)
        if len(first.counterexamples) or not math.isfinite(first.bound):
            return 1.0, replace(first, cause=first.cause or "the support is empty")
        floor, leak = Fraction(first.bound), self.domain.leak
        beyond, spill = self.moments.outside(self.claim.certificate, 2 * abs(floor) + abs(deepest))
        if spill is None or goal <= leak + beyond:
            return 1.0, first
        excess, leak = mean - floor + spill + leak * max(floor - deepest, Fraction(0)), leak + beyond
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
        return lowest(self.claim, bounder, self.domain, target, self.limits, share_of_time, self.device)

"""The prover alone, on certificates from closed forms and at random."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import torch

from tests.proof.claims import NO_PLAN, cantelli_dual, claim_of
from tests.proof.test_enclosures import composition
from tests.reference.models import single, standard
from torchrcc import Between, Moment
from torchrcc.ambiguity.moments.conditions import moment_system
from torchrcc.ambiguity.moments.proof.dual import bounder_for
from torchrcc.ambiguity.moments.proof.exact import ExactMoments
from torchrcc.ambiguity.moments.proof.prover import prove
from torchrcc.enclosure import budget, search
from torchrcc.enclosure.bounding import Region
from torchrcc.results.result import Certificate

CPU = torch.device("cpu")


def cantelli(event=lambda w: w["w"] - 2, bound=0.2001, uncertainty=None):
    """By default a true claim: P(w > 2) ≤ 0.2 for mean 0 and variance 1."""
    return claim_of(event, uncertainty or standard(), *cantelli_dual(1, 1, 2)[:2], bound)


def after(calls):
    counter = itertools.count()
    return lambda: next(counter) >= calls


@pytest.mark.parametrize("size", [1, 3, 12])
def test_cantellis_bound_is_proved_and_nothing_below_it(size):
    random = np.random.default_rng(size)
    direction, factor = random.normal(size=size), random.normal(size=(size, size)) / math.sqrt(size)
    covariance = factor @ factor.T
    threshold = 2 * math.sqrt(direction @ covariance @ direction)
    constant, coefficients, risk = cantelli_dual(direction, covariance, threshold)
    uncertainty = single(-30, 30, 0, shape=(size,), covariance=covariance)
    claim = claim_of(
        lambda w: torch.tensor(direction) @ w["w"] - threshold, uncertainty, constant, coefficients, 0
    )
    for room in (1e-4, -1e-12):
        verdict = prove(replace(claim, bound=risk + room), seconds=math.inf)
        assert verdict.closed == (room > 0) and risk - 1e-14 <= verdict.bound <= risk + 1e-3


@pytest.mark.parametrize(
    "change",
    [
        {"level": -0.01},
        {"constant": 0.039},
        {"coefficients": (0.159, 0.159)},
        {"coefficients": (0.0, 0.16)},
        {"coefficients": (0.16, -0.16)},
        {"constant": -5.0},
        {"constant": 0.0, "coefficients": (0.0, 0.0)},
        {"constant": 1e300, "coefficients": (0.0, -1e300)},
        {"constant": math.nan},
        {"level": math.inf},
        {"coefficients": (0.16, math.inf)},
        {"coefficients": (0.16,)},
    ],
    ids=str,
)
def test_no_changed_certificate_proves_a_false_claim(change):
    claim = cantelli(bound=0.2001 if "level" in change else 0.1999)
    verdict = prove(replace(claim, certificate=replace(claim.certificate, **change)), seconds=math.inf)
    assert not verdict.closed and verdict.cause and verdict.bound >= 0.2


@pytest.mark.parametrize(
    "undefined",
    [
        lambda w: 0 * (w + 1).sqrt(),
        lambda w: 0 * ((w - 0.7) ** 2 - 1e-14).log(),
        lambda w: 0 / (w - 0.625),
        lambda w: torch.relu(-(w + 1).sqrt()),
        lambda w: (w + 1).log().clamp(-1, 0) * 0,
    ],
)
def test_a_scenario_where_the_model_is_nan_counts_as_failing(undefined):
    claim = cantelli(lambda w: w["w"] - 2 + undefined(w["w"]))
    verdict = prove(claim, seconds=math.inf)
    assert not verdict.closed and verdict.bound > 0.3


def test_a_branch_that_is_not_taken_may_be_nan():
    claim = cantelli(lambda w: torch.where(w["w"] > 0, (2 * w["w"]).sqrt(), 0) - 2)
    assert prove(claim, seconds=math.inf).closed


def test_a_step_on_a_flat_part_is_decided():
    claim = cantelli(lambda w: w["w"] - 2 + 3 * torch.relu(w["w"] - 5).sign())
    assert prove(claim, seconds=math.inf).closed


@pytest.mark.parametrize(
    ("uncertainty", "truth"),
    [
        (single(-10, 10, Between(-0.5, 0.5), 1), 4 / 13),
        (single(-10, 10, 0, Between(1, 2)), 1 / 3),
        (single(-10, 10, 0, Between(1, math.inf)), 5 / 6),
    ],
)
def test_a_ranged_moment_counts_at_its_worst_end(uncertainty, truth):
    verdict = prove(cantelli(uncertainty=uncertainty, bound=truth - 1e-6), seconds=math.inf)
    assert not verdict.closed and verdict.bound >= truth


@pytest.mark.parametrize("seed", range(20))
def test_the_expectation_is_bounded_for_a_member_at_the_ends_of_the_ranges(seed):
    random = np.random.default_rng(seed)
    atoms = 1000 * random.normal(size=2) + np.round(random.normal(size=(4, 2)) * 64) / 64
    atoms = np.round(atoms * 64) / 64  # so that its moments are floats
    mean, covariance = atoms.mean(0), np.cov(atoms.T, bias=True)
    below, above = random.choice([0, 0.1], (2, 2))
    ranges = Between(covariance - random.choice([0, 0.3]), covariance + random.choice([0, 0.3]))
    system = moment_system(
        single(atoms.min(0) - 1, atoms.max(0) + 1, Between(mean - below, mean + above), covariance=ranges)
    )
    offsets = np.vectorize(Fraction)(atoms) - np.vectorize(Fraction)(system.centre.numpy())
    first, second = system.pairs.tolist()
    moments = np.c_[offsets[:, system.means.tolist()], offsets[:, first] * offsets[:, second]].sum(0) / 4
    for coefficients in np.r_[np.eye(5), -np.eye(5)]:
        bound = ExactMoments(system).expectation(Certificate(0, 0, tuple(coefficients)))
        assert bound >= moments @ coefficients.astype(int).astype(object)


def test_a_variance_just_short_of_the_largest_leaves_mass_inside():
    """With E w(1 − w) = 1e-10, a thousandth of the mass can lie at 1e-7, and 4e-10 of it at ½."""
    uncertainty = single(0, 1, 0.5, 0.25 - 1e-10)

    def verdict(margin, bound):
        claim = claim_of(lambda w: w["w"] * (1 - w["w"]) - margin, uncertainty, 0, (0, 0), bound)
        return prove(claim, seconds=math.inf)

    assert not verdict(1e-7, 9e-4).closed
    assert not verdict(0.2, 0.0).closed
    assert 4e-10 <= verdict(0.2, 1e-4).bound <= 1e-4


def bound_after_some_batches(claim, target):
    """No counter-example ends this search, so that a bound that is too high has nowhere to hide."""
    batches = []

    def refute(scenarios):
        batches.append(scenarios)
        return scenarios[:0]

    domain, bounder = ExactMoments(claim.moments).domain(Fraction(0)), bounder_for(claim, Region.FAILING, CPU)
    return search.minimise(bounder, domain, target, refute, lambda: "enough" * (len(batches) > 9), CPU).bound


@pytest.mark.parametrize("seed", range(4))
def test_branch_and_bound_never_passes_the_least_value_on_a_grid(seed, monkeypatch):
    monkeypatch.setattr(search, "_LARGEST_BATCH", 48)
    random, close = np.random.default_rng([8, seed]), 0
    grid = torch.cartesian_prod(*[torch.linspace(-1, 2, 193, dtype=torch.float64)] * 2)
    for _ in range(4):
        first, second, moment, outside = (composition(random, 2, depth)[0] for depth in (3, 2, 1, 1))
        levels = [torch.vmap(f)(grid).nanquantile(0.8).nan_to_num(0).item() for f in (first, second, outside)]
        claim = claim_of(
            lambda w, f=first, g=second, at=levels: torch.stack([f(w["w"]) - at[0], g(w["w"]) - at[1]]),
            single(
                *(-1, 2, 0.5, 0.1, (2,)),
                moments=[Moment(lambda w, f=moment: f(w["w"]).tanh(), 0)],
                support=lambda w, f=outside, at=levels: f(w["w"]) - at[2],
            ),
            *(0, random.normal(size=5), 0),
        )
        system, coefficients = claim.moments, grid.new_tensor(claim.certificate.coefficients)
        losses = torch.vmap(lambda w, loss=claim.loss: loss(NO_PLAN, w)[0])(grid)
        # The margins keep rounding from deciding which points count.
        counts = ~(losses <= 1e-9).all(1) & (torch.vmap(system.support)(grid)[0] < -1e-9).all(1)
        q = torch.vmap(system.features)(grid) @ coefficients
        least = torch.where(counts & ~q.isnan(), q, math.inf).min().item()
        if least < math.inf:
            bound = bound_after_some_batches(claim, least + 0.01)
            assert bound <= least + 1e-12
            close += bound > least - 0.1
    assert close


def test_an_operation_that_is_not_covered_is_named():
    verdict = prove(cantelli(lambda w: (w["w"] + 11).lgamma() - 100), seconds=math.inf)
    assert (verdict.closed, verdict.bound) == (False, 1.0) and "lgamma" in verdict.cause


def test_a_spent_budget_is_named_and_leaves_the_best_bound_so_far(monkeypatch):
    claim = cantelli(lambda w: (w["w"] - 2) * (2 + torch.sin(9 * w["w"])) + w["w"].sin() - w["w"].sin())
    assert "time budget" in prove(claim, seconds=0).cause
    monkeypatch.setattr(budget, "_MOST_FOR_LITTLE", 1)  # many batches, so that some end before half way
    asked = []
    whole = prove(claim, seconds=math.inf, interrupted=lambda: bool(asked.append(None)))
    part = prove(claim, seconds=math.inf, interrupted=after(len(asked) // 2))
    assert whole.closed and 0.2 <= whole.bound < part.bound < 1 and "interrupted" in part.cause
    monkeypatch.setattr(search, "MOST_WAITING_BYTES", 64)
    verdict = prove(claim, seconds=math.inf)
    assert not verdict.closed and "memory budget" in verdict.cause and verdict.bound >= 0.2


def test_a_processor_that_flushes_tiny_numbers_proves_nothing():
    claim = cantelli()
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush them")
    try:
        verdict = prove(claim, seconds=math.inf)
    finally:
        torch.set_flush_denormal(False)
    assert not verdict.closed and "set_flush_denormal" in verdict.cause


@pytest.mark.cuda
def test_a_proof_closes_on_a_gpu():
    claim = cantelli(lambda w: torch.relu(w["w"]).tanh() - math.tanh(2))
    assert prove(claim, seconds=math.inf, device=torch.device("cuda")).closed

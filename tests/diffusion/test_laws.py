"""The diffusion's statistics. A mean may miss its expectation by four Monte Carlo standard errors."""

import math

import pytest
import torch
from scipy import integrate, special

from tests.diffusion.landscapes import Formulas, diffuser_of, run, sphere, swarm_at

COUNT = 4000


def standard_error(samples):
    return float(samples.std()) / math.sqrt(len(samples))


def assert_mean(samples, expected):
    assert abs(float(samples.mean()) - expected) < 4 * standard_error(samples)


def at_fixed_step(diffuser, swarm, temperature, step_size, steps):
    """A search lengthens its steps as far as is stable. The laws are those of short, equal steps."""
    for _ in range(steps):
        swarm = run(
            diffuser, swarm._replace(step_size=torch.full_like(swarm.reach, step_size)), temperature, 1
        )
    return swarm.position


def tilted_wells(x):
    """The deeper well is near −1.06, the other near 0.93, and the ridge near 0.13."""
    return (x**2 - 1) ** 2 + 0.5 * x


@pytest.mark.parametrize("compile", [False, True])
def test_the_swarm_settles_into_the_gibbs_law(compile):
    temperature = 2.0

    def weighted(function):
        return integrate.quad(lambda x: function(x) * math.exp(-2 * tilted_wells(x) / temperature), -5, 5)[0]

    diffuser = diffuser_of(Formulas(1, lambda x: tilted_wells(x[0])), compile=compile)
    (x,) = at_fixed_step(diffuser, swarm_at([0.0], COUNT), temperature, 0.005, 1600)
    for function in (lambda x: x, lambda x: x**2, lambda x: 1.0 * (x > 0)):
        assert_mean(function(x), weighted(function) / weighted(lambda x: 1))


@pytest.mark.parametrize("trace", ["probe", "exact"])
def test_on_a_circle_the_gibbs_law_is_von_mises(trace):
    diffuser = diffuser_of(Formulas(2, lambda x: -x[0], [sphere]), trace=trace)
    x, y = at_fixed_step(diffuser, swarm_at([1.0, 0.0], COUNT), 1.0, 0.01, 700)
    assert_mean(x, special.iv(1, 2) / special.iv(0, 2))  # the density is exp(2 cos θ / T)
    assert_mean(x**2 - y**2, special.iv(2, 2) / special.iv(0, 2))


def violations(trace):
    diffuser = diffuser_of(Formulas(5, lambda x: 0 * x[0], [sphere]), trace=trace)
    return sphere(at_fixed_step(diffuser, swarm_at([1.0, 0, 0, 0, 0], COUNT), 1.0, 1e-4, 10))


def test_without_the_trace_term_a_curved_constraint_is_biased():
    assert_mean(violations("off"), 4e-4)  # T·dt for each of the four tangent directions


@pytest.mark.parametrize("trace", ["probe", "exact"])
def test_with_the_trace_term_it_is_not(trace):
    # The probe also cancels the scatter, so the yardstick is the error of the biased swarm's mean.
    assert abs(float(violations(trace).mean())) < 4 * standard_error(violations("off")) < 2e-5


def test_noise_escapes_a_minimum_that_traps_the_noiseless_flow():
    def share_in_the_deeper_well(hottest):
        diffuser, swarm = (
            diffuser_of(Formulas(1, lambda x: tilted_wells(x[0]), edge=3)),
            swarm_at([1.2], 500, 0.1),
        )
        for temperature in (*(hottest * 0.8**stage for stage in range(15)), 0.0):
            swarm = run(diffuser, swarm, temperature, 30)
        slopes = 4 * swarm.position * (swarm.position**2 - 1) + 0.5
        assert slopes.abs().max() < 1e-3
        return (swarm.position < 0).double().mean()

    assert share_in_the_deeper_well(0.0) == 0
    assert share_in_the_deeper_well(2.0) > 0.5

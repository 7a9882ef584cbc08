"""The referee of `benchmarks/random_steps.py` gives the closed forms, and catches each kind of miss."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytest
from pytest import approx

from benchmarks import random_steps
from benchmarks.peers.step_risks import Event, global_optimum, least_level
from benchmarks.suites.random_steps import Facts, Parameter, RandomSteps


def above(parameter: Parameter, level: float) -> Event:
    return Event(Facts((parameter,)), lambda w: w[0] - level)


@pytest.mark.parametrize(
    ("parameter", "level", "risk"),
    [
        pytest.param(Parameter(0, 10, (1, 2), integer=False), 7, 2 / 7, id="Markov"),
        pytest.param(Parameter(0, 10, (1, 2)), 7, 2 / 8, id="Markov, whole"),
        pytest.param(Parameter(0, 10, (1, 2), integer=False), 10, 0, id="the end of the range"),
        pytest.param(Parameter(0, 20, (5, 5), (2, 2), integer=False), 8, 2 / 11, id="Cantelli"),
        pytest.param(Parameter(0, 20, (3, 5), (0, 2), integer=False), 8, 2 / 11, id="Cantelli, ranged"),
        # Only a mean of 2 or more leaves room for this variance, and two atoms at 0 and 10 then have it.
        pytest.param(Parameter(0, 10, (1, 2), (16, 16)), 9, 0.2, id="means that the variance rules out"),
        # Markov's bound is reached by atoms at 0 and 10, whose variance is just allowed.
        pytest.param(Parameter(0, 10, (0.5, 1), (0, 9)), 9, 0.1, id="the largest variance"),
    ],
)
def test_a_risk_is_its_closed_form(parameter: Parameter, level: float, risk: float) -> None:
    event = above(parameter, level)
    assert event.exceeds(risk - 1e-8) and event.is_safe(risk)


def test_the_scan_finds_a_peak_between_the_ends_of_a_mean() -> None:
    """The variance is at most 25 times the mass away from 5, and that is reached only at a mean of 5."""

    def at_five(mean: tuple[float, float]) -> Event:
        return Event(Facts((Parameter(0, 10, mean, (1, 1)),)), lambda w: 0.5 - abs(w[0] - 5))

    assert at_five((4, 7)).risk() == approx(0.96, abs=1e-8)
    assert not at_five((4, 4)).exceeds(0.9) and not at_five((7, 7)).exceeds(0.9)


@pytest.mark.parametrize(
    ("parameter", "delta", "most", "least"),
    [
        pytest.param(Parameter(0, 1, (0.05, 0.05)), 0.05, 1, 0, id="a risk equal to δ"),
        pytest.param(Parameter(0, 1, (0.05, 0.05)), 0.05 - 1e-8, 1, 1, id="a risk just over δ"),
        pytest.param(Parameter(0, 20, (3, 3), (2, 2)), 0.10001, 20, 6, id="a step"),
        pytest.param(Parameter(0, 200, (90, 110), (25, 25), False), 0.1, 130, 125, id="a ranged mean"),
        pytest.param(Parameter(0, 200, (90, 110), (25, 25), False), 0.1, 124.9, math.inf, id="no plan"),
    ],
)
def test_the_least_safe_level(parameter: Parameter, delta: float, most: float, least: float) -> None:
    steps = range(int(most) + 1) if parameter.integer else None
    found = least_level(lambda level: above(parameter, level).is_safe(delta), most, steps)
    assert found == approx(least, rel=1e-7)


def test_outages_and_an_uncorrelated_load_need_200() -> None:
    outage = Parameter(0, 1, (0.04, 0.04), (0.04 * 0.96,) * 2)
    facts = Facts((outage,) * 6 + (Parameter(450, 750, (600, 600), (900, 900), False),), uncorrelated=True)
    sizes = np.array([200, 150, 150, 100, 100, 50])

    def is_safe(firm: float) -> bool:
        return Event(facts, lambda w: w[-1] - firm - sizes @ (1 - w[:-1])).is_safe(0.02)

    assert is_safe(200) and not is_safe(199.99)


@pytest.mark.parametrize(
    ("stock", "changes", "misses"),
    [
        (2.5, {}, []),
        (2.4999, {}, [random_steps.UNSAFE]),
        (2.51, {}, [random_steps.OFF_OPTIMUM]),
        (2.5, {"bound": 3.5001}, [random_steps.BOUND_BEATEN]),
        (2.5, {"bound": 3.5001, "bound_exact": False}, []),
        (2.4, {"status": "infeasible"}, [random_steps.FALSE_INFEASIBLE]),
        (2.4, {"status": "stopped"}, [random_steps.UNSAFE, random_steps.UNFINISHED]),
    ],
)
def test_each_kind_of_miss_is_caught(stock: float, changes: dict[str, Any], misses: list[str]) -> None:
    """The best stock of this seed is 2.5, on a step, and costs 3.5."""
    problem = RandomSteps(1)
    claims = {"status": "solved", "objective": problem.cost(stock), "bound": 3.5, "bound_exact": True}
    result = SimpleNamespace(
        x={"stock": stock}, risks={"cover": SimpleNamespace(upper=0)}, **claims | changes
    )
    assert random_steps.judge(problem, result, global_optimum(problem)) == misses

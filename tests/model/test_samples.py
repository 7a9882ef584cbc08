import math

import numpy as np
import pytest
import torch
from scipy.stats import binom, t

from torchrcc import InputError, MomentSet
from torchrcc.ambiguity.moments.conditions import moment_system
from torchrcc.model.confidence import _Bernstein


def bernoulli(chance):
    return lambda random, size: 1.0 * (random.random(size) < chance), chance, chance * (1 - chance)


def beta(a, b):
    return lambda random, size: random.beta(a, b, size), a / (a + b), a * b / (a + b) ** 2 / (a + b + 1)


# A sampler on [0, 1], its mean and its variance. Rare spikes defeat the usual t and chi-squared intervals.
LAWS = {"bell": beta(12, 12), "skewed": beta(0.5, 8), "coin": bernoulli(0.5), "spike": bernoulli(0.01)}


def holds(moments, mean, covariance):
    pairs = ((moments._mean, mean), (moments._covariance, covariance))
    return all(((ends.lower.numpy() <= true) & (true <= ends.upper.numpy())).all() for ends, true in pairs)


def coverage(law, count, confidence, trials):
    """Of two independent parameters and their average, so that covariances are not all 0."""
    draw, mean, variance = LAWS[law]
    mixing = np.array([[1, 0, 0.5], [0, 1, 0.5]])
    random, support = np.random.default_rng(count), {"w": (0, 1)}
    sets = (
        MomentSet.from_samples(
            {"w": draw(random, (count, 2)) @ mixing}, support=support, confidence=confidence, covariance=True
        )
        for _ in range(trials)
    )
    return np.mean([holds(moments, mean, variance * mixing.T @ mixing) for moments in sets])


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("count", [20, 200, 2000])
def test_all_moments_hold_together_at_the_stated_confidence(law, count):
    covered = coverage(law, count, 0.95, trials=150)
    print(f"{law}, {count} rows: {covered:.1%}")
    assert covered >= 0.95


def test_the_simulation_would_catch_the_textbook_interval():
    draw, mean, _ = LAWS["spike"]
    samples = draw(np.random.default_rng(0), (2000, 200))
    reach = t.ppf(0.975, 199) * samples.std(1, ddof=1) / math.sqrt(200)
    covered = np.mean(abs(samples.mean(1) - mean) <= reach)
    print(f"Student's interval for the mean alone; spike, 200 rows: {covered:.1%}")
    assert covered < 0.9  # 0.99²⁰⁰ = 13% of samples hold no spike at all


@pytest.mark.parametrize("count", [20, 100, 1000])
@pytest.mark.parametrize("risk", [0.2, 0.01])
def test_one_bound_fails_no_more_than_its_risk_under_exact_binomial_laws(count, risk):
    share = np.arange(count + 1) / count
    upper = share + _Bernstein(count, risk).margin(share * (1 - share), 1 - share)
    misses = [binom.pmf(range(count + 1), count, mean)[upper < mean].sum() for mean in np.linspace(0, 1, 201)]
    assert 0 < max(misses) <= risk


def test_ranges_close_in_on_the_truth():
    count = 100_000
    moments = MomentSet.from_samples({"w": np.random.default_rng(0).random(count)}, support={"w": (0, 1)})
    assert holds(moments, 1 / 2, 1 / 12)
    # Standard errors of the uniform law's mean and variance.
    for ends, error in ((moments._mean, math.sqrt(1 / 12)), (moments._covariance, math.sqrt(1 / 180))):
        assert (ends.upper - ends.lower).item() < 2 * 4 * error / math.sqrt(count)


def test_exact_moments_are_the_samples_own():
    moments = MomentSet.from_samples({"a": [1, 2, 6], "b": [0, 3, 0]}, confidence=None, covariance=True)
    a = moments.parameters["a"]
    assert (a.lower, a.upper, a.mean, a.variance) == pytest.approx((1, 6, 3, 14 / 3))
    assert moments.covariance == pytest.approx(np.array([[14 / 3, -1], [-1, 2]]))
    assert "taken as exact" in moments._notes[0]


@pytest.mark.parametrize("confidence", [None, 0.9])
@pytest.mark.parametrize("covariance", [False, True])
def test_the_set_holds_the_sample_itself_in_any_unit(confidence, covariance):
    random = np.random.default_rng(1)
    for _ in range(20):
        count = random.integers(2, 60)
        columns = [random.normal(size=count), random.integers(0, 2, count), np.full(count, 0.1)]
        table = (np.stack(columns, 1) + random.choice([0, 1e4])) * 10.0 ** random.integers(-6, 7)
        samples = dict(zip("abc", table.T, strict=True))
        system = moment_system(MomentSet.from_samples(samples, confidence=confidence, covariance=covariance))
        features = torch.vmap(system.features)(torch.from_numpy(table))
        slack = 1e-9 * features.abs().amax(0)
        assert ((system.lower - slack <= features.mean(0)) & (features.mean(0) <= system.upper + slack)).all()


def test_a_support_from_the_data_and_a_trend_are_mentioned():
    noise = np.random.default_rng(0).random(100)
    samples = {"given": noise, "half": noise, "trend": np.arange(100)}
    moments = MomentSet.from_samples(samples, support={"Given": (-1, 2), "half": (0, None)})
    assert [(item.lower, item.upper) for item in moments.parameters.values()] == [
        (-1, 2),
        (0, noise.max()),
        (0, 99),
    ]
    notes = " ".join(moment_system(moments).notes)
    assert "95% confidence" in notes
    assert "support of 'half', 'trend' was taken from the data" in notes
    assert "observations of 'trend' are alike" in notes


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        ({}, {}, "dict of observations"),
        ({"a": [1]}, {}, "'a' needs at least two"),
        ({"a": [1, 2], "b": [1, 2, 3]}, {}, "'b' has 3 observations"),
        ({"a": [1, math.nan]}, {}, "'a' is NaN"),
        ({"a": [1, math.inf]}, {}, "'a' is infinite"),
        ({"a": [1, 5]}, {"support": {"a": (0, 4)}}, "Observation 2 of 'a' is 5, outside"),
        ({"a": [1, 2]}, {"support": {"b": (0, 4)}}, "support names 'b'"),
        ({"a": [1, 2]}, {"support": {"a": (0, math.inf)}}, "support of 'a' is infinite"),
        ({"a": [1, 2]}, {"confidence": 95}, "confidence is 95"),
        ({"a": [1, 2]}, {"confidence": 0.05}, "confidence is 0.05"),
    ],
)
def test_mistakes_are_named(samples, options, cause):
    with pytest.raises(InputError, match=cause):
        MomentSet.from_samples(samples, **options)

import math

import pytest

from tests.app.results import result, risk, tensor
from tests.app.shop import Shop
from torchrcc import Status, solve
from torchrcc.results.advice import advice, slope_rows
from torchrcc.results.context import Context


def advised(maximize=True, kinks=(), context=None, **sensitivities):
    context = context or Context(deltas={"objective": 0.05, "spec": 0.002}, variances={"a": 25, "b": 1e-4})
    return result(sensitivities=sensitivities, kinks=kinks, context=context, maximize=maximize)


def test_a_point_of_risk_is_a_hundredth_of_the_slope_or_less_for_a_small_delta():
    assert advice(advised(delta={"objective": 1147.0, "spec": 50_000.0})) == [
        '0.1 of a point more of risk for "spec" (0.2% to 0.3%) would raise the objective by about 50.',
        "One point more of risk for the objective (5% to 6%) would raise the objective by about 11.5.",
    ]


@pytest.mark.parametrize(("maximize", "verb"), [(True, "raise"), (False, "lower")])
def test_variances_are_compared_by_a_share_of_each(maximize, verb):
    harm = -1 if maximize else 1
    (sentence,) = advice(advised(maximize, variance={"a": 2.0 * harm, "b": 1000.0 * harm}))
    assert (
        sentence == f'The variance of "a" costs most: 10% less of it would {verb} the objective by about 5.'
    )
    assert advice(advised(maximize, variance={"a": -2.0 * harm})) == []


def test_only_the_limits_that_bind_are_named():
    (sentence,) = advice(advised(constraint={"slack": 0.0, "tanks": tensor([1e-12, 3.25])}))
    assert (
        sentence == '"tanks[1]" binds: raising its right side would raise the objective by about 3.25 '
        "for each unit."
    )
    many = advice(advised(constraint={"tanks": tensor(range(1, 11))}))
    assert many[0].startswith('"tanks[9]"') and many[3:] == ["Further limits that bind: 7."]


def test_a_variables_bound_binds_like_any_limit():
    first, second = advice(advised(constraint={"shelf": 1.0}, upper={"order": 5.0, "price": 0.0}))
    assert first.startswith(
        'The upper bound of "order" binds: raising it would raise the objective by about 5 '
    )
    assert second.startswith('"shelf" binds')


def test_a_networks_advice_has_its_units():
    limit = "the greatest amount of Boiler"
    context = Context("profit", {"objective": "EUR/day", limit: "t/day"})
    made = result(sensitivities={"constraint": {limit: 61.0}}, flows={"a -> b": 1.0}, context=context)
    assert advice(made) == [
        "The greatest amount of Boiler binds: loosening it "
        "would raise the profit by about 61 EUR/day for each t/day."
    ]


def test_a_kink_is_said_to_have_two_sides_once():
    kinks = (("delta", "objective"), ("delta", "spec"))
    made = advised(kinks=kinks, delta={"objective": 100.0, "spec": 0.0})
    for text in (" ".join(str(made).split()), made._repr_html_()):
        assert text.count("the slope has two sides") == 1 and "about 1 (at a kink)" in text
        assert "a kink in the risk for the objective and the risk for" in text
    assert advice(advised(kinks=kinks, delta={"spec": 0.0})) == []  # its other side may earn something
    assert "kink" not in str(advised(delta={"objective": 100.0}))


def test_a_flat_slope_is_said_and_an_unknown_one_is_not():
    assert advice(advised(delta={"objective": 0.0})) == ["A little more risk would earn nothing."]
    assert advice(advised(delta={"objective": math.nan})) == []


@pytest.mark.parametrize("fault", [{"status": Status.INFEASIBLE}, {"risks": {"spec": risk(upper=0.3)}}])
def test_an_unsafe_plan_gets_no_advice(fault):
    assert "What would help" not in str(result(sensitivities={"delta": {"objective": 5.0}}, **fault))


def test_the_table_has_every_kind():
    made = advised(delta={"objective": 200.0}, mean={"a": -5.0}, variance={"a": -2.0}, constraint={"c": 7.0})
    assert slope_rows(made) == [
        ("One point more of risk for the objective (5% to 6%)", "+2"),
        ('A higher mean of "a"', "-5 for each unit"),
        ('10% less variance of "a"', "+5"),
        ('A higher right side of "c"', "+7 for each unit"),
    ]


def test_the_newsvendor_is_advised_as_cantellis_inequality_says():
    # The profit is 5 (100 - 5 k), where k is the root of (1 - delta) / delta.
    k = math.sqrt(19)
    for_a_point, for_less_variance = 0.01 * 25 / (2 * k * 0.05**2), 0.1 * 25 * k / 2
    text = " ".join(str(solve(Shop(), prove=False)).split())
    assert f"(5% to 6%) would raise the objective by about {for_a_point:.3g}." in text
    assert f"10% less of it would raise the objective by about {for_less_variance:.3g}." in text

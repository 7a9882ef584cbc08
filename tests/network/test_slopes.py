"""What loosening each of a network's limits earns, against plans that are worked out by hand."""

import pytest

from tests.network.test_series import CHAIN
from torchrcc import solve


def test_a_limit_that_sets_the_bound_on_a_flow_has_its_slope(load):
    # Both are parts of the bound on the one delivery, and have rows too.
    slopes = solve(load(CHAIN)).sensitivities["constraint"]
    assert {name: slope for name, slope in slopes.items() if abs(slope) > 1e-6} == pytest.approx(
        {
            "the greatest flow on first -> last": 9 - 1 - (2 + 2 * 6) / 3,
            "the greatest supply of mild": 9 - 5,
            "the upper limit on s in fuel": 75 * (6 - 2) / (4 - 1),
        },
        rel=1e-3,
    )


def test_limits_with_no_row_and_on_an_uncertain_quality(load):
    network = """
        qualities: [s]
        inputs:
          - {name: sour, cost: 2, quality: {s: {lower: 2, upper: 4, mean: 3, std: 0.1}}}
          - {name: sweet, cost: 6, quality: {s: 1}}
        pools: [{name: tank}]
        products: [{name: fuel, price: 9, max: 10, quality_max: {s: 2}, delta: 0.2}]
        arcs: [{from: sour, to: tank}, {from: sweet, to: tank}, {from: tank, to: fuel}]
        """
    result, span = solve(load(network)), 3 + 2 * 0.1 - 1  # by Cantelli's inequality
    assert result.sensitivities["constraint"] == pytest.approx(
        {"the upper limit on s in fuel": 10 * 4 / span, "the greatest amount of fuel": 3 + 4 / span}, rel=1e-3
    )
    assert "upper" not in result.sensitivities

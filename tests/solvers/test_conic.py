"""Cone programmes, against closed forms and enumeration."""

import itertools

import numpy as np
import pytest
from pytest import approx

from torchrcc.errors import Interrupted
from torchrcc.solvers import continuous, mixed_integer
from torchrcc.solvers.conic import Draft
from torchrcc.solvers.programmes import Failure
from torchrcc.solvers.watch import watching


def ball(cost, radius, reach, integer=False, mixing=None):
    """The least cost · v with ‖mixing v‖ ≤ radius, and that row's place."""
    draft, size = Draft(), len(cost)
    point = draft.unknowns(np.full(size, reach), -reach, reach, integer)
    vector = point if mixing is None else point.mapped(mixing)
    draft.cost = point.mapped(np.array([cost]))
    (row,) = draft.require(draft.lengths(vector, np.zeros(len(vector), dtype=int), 1) - radius)
    return draft.programme(), row


@pytest.mark.parametrize(("unit", "radius", "reach"), [(1, 2, 5), (1e-6, 1e4, 1e5), (1e6, 1e-3, 1e6)])
def test_a_cone_programme_and_its_price_in_any_units(unit, radius, reach):
    programme, row = ball([3 * unit, -4 * unit], radius, reach)
    found = continuous.minimise(programme)
    assert (found.value, found.bound) == approx((-5 * unit * radius,) * 2, rel=1e-6, abs=0)
    assert found.values[:2] == approx([-0.6 * radius, 0.8 * radius], rel=1e-4)
    assert found.prices.inequalities[row] == approx(5 * unit, rel=1e-5)


@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_prices_have_one_sign_for_both_solvers(curvature):
    """The least c y² + y + 3 z − u, with y + z = 5, y ≤ 0.5 and u ≤ 2."""
    draft = Draft()
    point = draft.unknowns(np.full(3, 10.0), 0.0, [10, 10, 2], curvature=[curvature, 0, 0])
    draft.cost = point.mapped(np.array([[1.0, 3, -1]]))
    draft.equate(point[:1] + point[1:2] - 5.0)
    draft.require(point[:1] - 0.5)
    found = continuous.minimise(draft.programme())
    assert found.value == approx(12 + curvature / 4) and found.values[2] == 2
    assert [*found.prices.equalities, *found.prices.inequalities] == approx([-3, 2 - curvature], abs=1e-6)
    assert continuous.upper_prices(draft.programme(), found) == approx([0, 0, -1], abs=1e-6)


def test_fixed_unknowns_leave_rows_that_are_only_tested():
    programme, _ = ball([1.0, 1.0], 5.0, 10.0)
    every = np.ones(3, dtype=bool)
    assert continuous.minimise(programme.holding(np.arange(3) < 2, np.array([3.0, 3, 0]))).value == 6
    assert continuous.minimise(programme.holding(every, np.array([3.0, 4, 6]))) is Failure.INFEASIBLE


@pytest.mark.parametrize("seed", range(6))
def test_integers_in_a_cone_match_enumeration(seed):
    random = np.random.default_rng(seed)
    cost, mixing = random.normal(size=4), random.normal(size=(4, 4))
    points = np.array([*itertools.product(range(-3, 4), repeat=4)])
    best = (points[np.linalg.norm(points @ mixing.T, axis=1) <= 2.5] @ cost).min()
    found = mixed_integer.minimise(ball(cost, 2.5, 3.0, True, mixing)[0], 1e-6)
    assert (found.value, found.bound) == approx((best, best), rel=1e-5, abs=1e-8)


def test_equal_and_opposite_expressions_share_their_size():
    draft = Draft()
    point = draft.unknowns(np.ones(2), -1.0, 1.0)
    rows = np.array([[1.0, 2], [-1, -2], [2, 1], [1, 2]])
    draft.cost = draft.magnitudes(point.mapped(rows)).mapped(np.ones((1, 4)))
    assert len(draft.sizes) == 2 + 2 * 2
    held = np.arange(6) < 2
    found = continuous.minimise(draft.programme().holding(held, np.r_[0.5, -1.0, np.zeros(4)]))
    assert found.value == approx(np.abs(rows @ [0.5, -1]).sum())


def test_a_long_cone_programme_ends_with_the_run():
    random = np.random.default_rng(0)
    programme, _ = ball(random.normal(size=200), 1.0, 1.0, mixing=random.normal(size=(200, 200)))
    with watching(lambda: True), pytest.raises(Interrupted):
        continuous.minimise(programme)

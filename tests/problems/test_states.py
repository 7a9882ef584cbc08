"""Whole runs on models with states, against closed forms and SciPy."""

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import optimize

from benchmarks.states import ROOTED, STATE_TOLERANCE, TOLERANCE, state_error
from benchmarks.suites.engineering import MODELS
from tests.reference.models import Formula, cantelli, single
from torchrcc import InputError, Outcome, Variable, audit, root, solve, worst_case_probability
from torchrcc.problems.reactor import Reactor

LOAD = single(0, 10, 5, 1)


@pytest.mark.parametrize("name", ROOTED)
def test_engineering_models(name):
    problem = ROOTED[name]()
    result = solve(problem, prove=False)
    assert result.status == "solved" and result.objective == approx(MODELS[name].known, rel=TOLERANCE)
    assert state_error(problem, result) <= STATE_TOLERANCE


def test_the_bundled_reactor():
    """Each limit must hold at the corners that can carry δ alone, so no plan beats SLSQP's on those."""

    def margins(plan, rate, transfer):
        volume, area, water = plan * [1, 1, 1000]
        effectiveness = 1 - np.exp(-transfer * area / (4.184 * water))

        def conversion(temperature):
            return 1 / (1 + 45.36 / (volume * 32.04 * rate * np.exp(-555.6 / temperature)))

        def heat(temperature):
            cooling = 4.184 * water * effectiveness * (temperature - 300)
            return 45.36 * (23260 * conversion(temperature) - 167.4 * (temperature - 333)) - cooling

        hot = optimize.brentq(heat, 290, 500, xtol=1e-13)
        return [100 * (conversion(hot) - 0.9), 389 - hot, 55 - effectiveness * (hot - 300)]

    corners = [10, 1635] + cantelli(0.05) * np.array([0.2, 33]) * [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    best = optimize.minimize(
        lambda plan: 0.6912 * plan[0] ** 0.7 + 0.8736 * plan[1] ** 0.6 + 1.76 * plan[2],
        [10, 10, 5],
        bounds=[(1, 20), (1, 30), (0.5, 10)],
        constraints={"type": "ineq", "fun": lambda plan: np.ravel([margins(plan, *at) for at in corners])},
        tol=1e-12,
    )
    result = solve(Reactor(), prove=True)
    assert result.status == "solved" and result.objective == approx(1000 * best.fun, rel=1e-4)
    assert all(risk.proved for risk in result.risks.values())


def test_beyond_a_fold_the_plan_fails_and_a_note_counts_it():
    def forward(x, w):
        speed = root(lambda y: y * y - (x["head"] - w["w"]), 1, lower=0)
        return Outcome(x["head"], chance={"flows": speed - 100, "other": w["w"] - 9})

    result = audit(Formula(forward, {"head": Variable(0, 20)}, LOAD, delta=0.15), {"head": 7}, prove=False)
    risk = result.risks["flows"]
    assert result.status == "infeasible" and (risk.lower, risk.upper) == approx((0.2, 0.2), abs=1e-5)
    (note,) = result.notes
    assert note == f"flows: {risk.notes[-1]}" and "probability 0.2." in note and "`lower` rests on it" in note
    assert f"in {int((risk.atoms['w'] > 7).sum())} of the worst distribution's {len(risk.weights)}" in note


def test_a_nan_from_elsewhere_is_not_blamed_on_the_root():
    risk = worst_case_probability(lambda w: root(lambda y: y - (8 - w["w"]).sqrt(), 1) - 9, LOAD, prove=False)
    assert risk.lower == approx(0.1, abs=1e-5) and not any("`root`" in note for note in risk.notes)


@pytest.mark.parametrize(
    ("start", "bounds", "level", "proved"),
    [(0, (-9, 9), 0.5, False), (5, (-9, 9), 4.2, False), (0, (3, 9), 4.2, True)],
)
def test_three_steady_states(start, bounds, level, proved):
    """16 y − y³ = 2 (w − 5) has roots near −4, 0 and 4. Only bounds that hold one allow a proof."""

    def event(w):
        return root(lambda y: 16 * y - y**3 - 2 * (w["w"] - 5), start, *bounds) - level

    risk = worst_case_probability(event, LOAD)
    expected = 1 / (1 + ((16 * level - level**3) / 2) ** 2)
    assert (risk.lower, risk.upper) == approx((expected, expected), abs=1e-5) and risk.proved == proved


def test_a_poor_start_in_far_units():
    unit = 1e-6  # of the state; the equation's is its inverse

    def forward(x, w):
        state = root(lambda y: (torch.atan(y / unit - w["w"] + x["t"]) - 0.5) / unit, 1e3 * unit)
        return Outcome(x["t"], chance={"below": state})

    result = solve(Formula(forward, {"t": Variable(0, 20)}, LOAD, delta=0.1), prove=False)
    assert result.status == "solved" and result.objective == approx(8 + np.tan(0.5), rel=1e-4)


def test_an_equality_that_depends_on_the_scenario_points_to_root():
    def forward(x, w):
        return Outcome(x["t"], equalities={"balance": x["t"] - w["w"]})

    with pytest.raises(
        InputError, match=r"equalities\['balance'\] depends on the uncertain w.*torchrcc.root"
    ):
        solve(Formula(forward, {"t": Variable(0, 20)}, LOAD))

"""Worst cases over a ball, against closed forms and a linear programme on a grid."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

from tests.ambiguity.samples.references import on_a_grid, problem_of, risk_at, upper_quantile
from torchrcc import Outcome, SampleSet, Variable, audit, worst_case_probability

ROWS = np.random.default_rng(0).normal(size=(60, 3))
NORMAL = torch.tensor([1.0, -2.0, 2.0], dtype=torch.float64)  # of length 3
CENTRES = torch.tensor([[3.0, 0, 0], [-2, 2, 1], [0, -3, -2]], dtype=torch.float64)
RADII = torch.tensor([0.5, 0.1, 1.0], dtype=torch.float64)
TO_PLANE = ((5 - ROWS @ NORMAL.numpy()) / 3).clip(0)
TO_DISCS = (cdist(ROWS, CENTRES) - RADII.numpy()).min(1).clip(0)
EVENTS = {
    "half-space": (lambda w: w @ NORMAL - 5, TO_PLANE),
    "two half-spaces in other units": (
        lambda w: torch.stack([1e-3 * (w @ NORMAL - 5), 1e4 * (-w[0] - 2)]),
        np.minimum(TO_PLANE, (ROWS[:, 0] + 2).clip(0)),
    ),
    "discs": (lambda w: RADII**2 - ((w - CENTRES) ** 2).sum(1), TO_DISCS),
    "discs in one entry": (lambda w: (RADII**2 - ((w - CENTRES) ** 2).sum(1)).max(), TO_DISCS),
    "inside a box": (
        lambda w: torch.minimum(w - 1, 2 - w).min(),
        np.linalg.norm((1 - ROWS).clip(0) + (ROWS - 2).clip(0), axis=1),
    ),
    "outside a box": (lambda w: w.abs().max() - 2.5, (2.5 - np.abs(ROWS).max(1)).clip(0)),
    "flat at every row": (lambda w: torch.relu(w @ NORMAL - 12) - 1, (13 - ROWS @ NORMAL.numpy()) / 3),
    "NaN": (lambda w: -1 - torch.sqrt(5 - w @ NORMAL), TO_PLANE),
    "a step": (lambda w: torch.where(w.norm() > 4, 1.0, -1.0), (4 - np.linalg.norm(ROWS, axis=1)).clip(0)),
}


def ball(rows, radius, ends=(-10, 10)):
    return SampleSet({"w": rows}, {"w": ends}, radius, {"w": 1})


def fixed(loss, uncertainty, **keywords):
    """The audit of a loss that has no plan."""
    problem = problem_of({"x": Variable(0, 1)}, uncertainty, lambda x, w: Outcome(loss(w["w"])), **keywords)
    return audit(problem, {"x": 0})


def transport_cost(rows, worst):
    """The Wasserstein distance from the rows, by HiGHS."""
    atoms, count = worst.atoms["w"].numpy().reshape(len(worst.weights), -1), len(rows)
    sums = np.vstack([np.eye(count).repeat(len(atoms), 1), np.tile(np.eye(len(atoms)), count)])
    totals = np.r_[np.full(count, 1 / count), worst.weights]
    return linprog(cdist(rows.reshape(count, -1), atoms).ravel(), A_eq=sums, b_eq=totals).fun


@pytest.mark.parametrize("name", EVENTS)
def test_a_probability_matches_its_closed_form_and_is_reached(name):
    event, distances = EVENTS[name]
    risk = worst_case_probability(lambda w: event(w["w"]), ball(ROWS, 0.1))
    assert (risk.lower, risk.upper) == pytest.approx((risk_at(distances, 0.1),) * 2, abs=1e-4)
    assert [not (event(atom) <= 0).all() for atom in risk.atoms["w"]] == risk.failing.tolist()
    assert risk.weights[risk.failing].sum().item() == pytest.approx(risk.lower, abs=1e-12)
    assert transport_cost(ROWS, risk) <= 0.1 + 1e-7
    assert not risk.proved


def random_event(kind, random):
    """An event in three parameters, whose nearest failing points are found by the route that `kind` names."""
    centre = torch.tensor(random.normal(size=3))
    centre *= 3.5 / centre.norm()
    axis, side = centre / 3.5, torch.linalg.cross(centre / 3.5, torch.tensor(random.normal(size=3)))
    radius = random.uniform(0.3, 1.2)
    return {
        "plane": lambda w: (w - centre) @ axis,
        "disc": lambda w: radius**2 - ((w - centre) ** 2).sum(),
        "corner": lambda w: (radius - (w - centre).abs()).min(),
        "wedge": lambda w: 0.3 * (w - centre) @ axis - ((w - centre) @ side).abs(),
        "step": lambda w: torch.where((w - centre).norm() < radius + 1, 1.0, -1.0),
        "sloping step": lambda w: torch.where((w - centre) @ axis > 0, 9.0, -9.0) + 0.1 * w @ side,
        "NaN": lambda w: -1 - torch.sqrt((centre - w) @ axis),
    }[kind]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["plane", "disc", "corner", "wedge", "step", "sloping step", "NaN"])
def test_a_failing_atom_fails_by_more_than_rounding(kind, seed):
    """Another way to evaluate the event errs as a tiny move of the atom would, so every such move fails."""
    random = np.random.default_rng(seed)
    event, origin = random_event(kind, random), [0.0, 100.0, 1e6][seed]
    rows = origin + random.normal(size=(40, 3))
    uncertainty = ball(rows, 0.5, (origin - 10, origin + 10))
    risk = worst_case_probability(lambda w: event(w["w"] - origin), uncertainty)
    atoms, hair = risk.atoms["w"][risk.failing], 1e-10 + 2 * np.spacing(origin)
    assert len(atoms) > 3 and risk.upper - risk.lower < 0.01 * risk.upper
    for nudge in hair * torch.cat([torch.eye(3), -torch.eye(3)]).double():
        assert not any(event(atom + nudge - origin) <= 0 for atom in atoms)


def test_a_failure_only_at_the_end_of_the_support_is_reached():
    uncertainty = ball(np.zeros(4), 0.1, (-1, 1))
    risk = worst_case_probability(lambda w: torch.where(w["w"] >= 1, 1.0, -1.0), uncertainty)
    assert (risk.lower, risk.upper) == pytest.approx((0.1, 0.1))


def test_the_support_and_the_scale_lengthen_the_way():
    # The row (0, 0) would go to (2.4, 0.6), but u is at most 1, so it goes to (1, 2).
    rows = {"u": [0.0, -50.0], "v": [0.0, -50.0]}
    support = {"u": (-50, 1), "v": (-50, 50)}
    risk = worst_case_probability(
        lambda w: w["u"] + w["v"] - 3, SampleSet(rows, support, 0.1, {"u": 4, "v": 2})
    )
    assert risk.upper == pytest.approx(0.1 / np.hypot(1 / 4, 2 / 2), rel=1e-6)


def test_equality_is_not_failure():
    rows = {"w": [1.0, 2.0, 3.0, 3.0]}
    assert worst_case_probability(lambda w: w["w"] - 3, SampleSet(rows, radius=0)).upper == 0
    assert worst_case_probability(lambda w: w["w"] - 3, SampleSet(rows, {"w": (0, 3)}, 5)).upper == 0
    assert worst_case_probability(lambda w: w["w"] - 3, SampleSet(rows, radius=1e-4)).lower > 0.5


@pytest.mark.parametrize("radius", [0, 0.003, 0.2])
def test_each_measure_of_a_linear_loss(radius):
    """Mohajerin Esfahani and Kuhn (2018): a mean grows by the radius times the slope's length, over δ."""
    losses, uncertainty = np.sort(ROWS @ NORMAL.numpy()), ball(ROWS, radius, (-100, 100))
    expected = {
        "var": 3 * upper_quantile(losses / 3, radius, 0.125),
        "cvar": (losses[-7:].sum() + losses[-8] / 2) / 7.5 + 3 * radius / 0.125,
        "expectation": losses.mean() + 3 * radius,
    }
    for measure, value in expected.items():
        result = fixed(lambda w: w @ NORMAL, uncertainty, delta=0.125, measure=measure)
        assert result.objective == pytest.approx(value, abs=1e-5)
        assert result.objective_proved == (radius == 0 or measure != "var")
        assert transport_cost(ROWS, result.distribution) <= radius + 1e-7


def test_a_large_ball_or_no_risk_gives_the_worst_of_the_support():
    for radius, delta, measure in [
        (50, 0.1, "var"),
        (50, 0.1, "cvar"),
        (50, 0.1, "expectation"),
        (1e-3, 0, "var"),
    ]:
        result = fixed(lambda w: w[0] - (w[1] - 1) ** 2, ball(ROWS, radius), delta=delta, measure=measure)
        assert result.objective == pytest.approx(10, abs=1e-5)


def test_a_mean_is_infinite_if_the_ball_reaches_nan():
    result = fixed(lambda w: torch.log(w[0] + 5), ball(ROWS, 1e-3), measure="expectation")
    assert (result.status, result.objective) == ("infeasible", np.inf)


def test_a_capped_loss_is_moved_only_up_to_its_cap():
    """Below the cap a unit of distance gains 3, and there is room for all of the budget."""
    result = fixed(lambda w: (w @ NORMAL).clamp(max=1), ball(ROWS, 0.2), measure="expectation")
    assert result.objective == pytest.approx((ROWS @ NORMAL.numpy()).clip(max=1).mean() + 0.6, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_rugged_loss_against_a_grid(seed):
    """A grid can only fall short, and by no more than its spacing allows."""
    random, size = np.random.default_rng(seed), 1 + seed % 2
    waves, phases = torch.tensor(random.normal(size=(4, size)) * 1.5), torch.tensor(random.random(4) * 6)
    rows, radius = random.uniform(-1.5, 1.5, (6, size)), random.uniform(0.02, 0.3)

    def loss(w):
        return torch.sin(w @ waves.T + phases).sum(-1) + 0.3 * w.abs().sum(-1)

    axis = np.linspace(-2, 2, (2001, 61)[size - 1])
    grid = np.vstack([rows, np.stack(np.meshgrid(*[axis] * size), -1).reshape(-1, size)])
    values, uncertainty = loss(torch.tensor(grid)).numpy(), ball(rows, radius, (-2, 2))
    slack = (1e-3, 3e-2)[size - 1]
    for measure, delta in [("expectation", 1.0), ("cvar", 0.3)]:
        result = fixed(loss, uncertainty, measure=measure, delta=0.3)
        assert -1e-7 <= result.objective - on_a_grid(rows, grid, values, radius, delta) <= slack
    level = fixed(loss, uncertainty, delta=0.3).objective
    assert on_a_grid(rows, grid, 1.0 * (values > level), radius) <= 0.3 + 1e-7
    assert on_a_grid(rows, grid, 1.0 * (values > level - 5 * slack), radius) > 0.3

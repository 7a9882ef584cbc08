"""Regions that no slope leads to, which only enclosures of the model find."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.ambiguity.samples.references import problem_of, risk_at
from torchrcc import Outcome, SampleSet, Variable, audit, solve, worst_case_probability
from torchrcc.ambiguity.samples.cones import ConeDual, Cones
from torchrcc.enclosure.enclosure import Enclosure

HALF = 1e-6  # of the hidden box's side


def ball(size, radius=0.02, count=200):
    rows = np.random.default_rng(3).normal(size=(count, size))
    return rows, SampleSet({"w": rows}, {"w": (-6, 6)}, radius, {"w": 1})


def in_box(w):
    return ((w["w"] - 1.2).abs() < HALF).all()


def to_box(rows):
    return np.linalg.norm((np.abs(rows - 1.2) - HALF).clip(0), axis=1)


@pytest.mark.parametrize("size", [2, 5])
def test_a_small_failing_box_is_found(size):
    rows, samples = ball(size)
    risk = worst_case_probability(lambda w: torch.where(in_box(w), 1.0, -1.0), samples)
    exact = risk_at(to_box(rows), 0.02)
    assert risk.lower == pytest.approx(exact, rel=1e-3) and exact <= risk.upper


def test_a_mean_counts_a_narrow_spike():
    """Each row that is moved into the box gains 10."""
    rows, samples = ball(2)
    problem = problem_of(
        {"x": Variable(0, 1)},
        samples,
        lambda x, w: Outcome(x["x"] + torch.where(in_box(w), 10.0, 0.0)),
        measure="expectation",
    )
    assert audit(problem, {"x": 0}).objective == pytest.approx(10 * risk_at(to_box(rows), 0.02), rel=0.01)


@pytest.mark.parametrize("radius", [0.05, None])
def test_a_plan_covers_a_spike_that_the_ball_reaches(radius):
    """With a radius of 0.05 the risk of the box is over δ, so the reserve must be its height."""
    rows, samples = ball(1, radius, 600)
    problem = problem_of(
        {"reserve": Variable(0, 20)},
        samples,
        lambda x, w: Outcome(
            x["reserve"], chance={"short": torch.where(in_box(w), 10.0, 1.0) - x["reserve"]}
        ),
        delta=0.03,
    )
    result = solve(problem)
    used = radius or result.samples.radius
    risk = risk_at(to_box(rows[: None if radius else 300]), used) * (result.objective < 10)
    assert result.status == "solved" and risk <= min(result.risks["short"].upper, 0.03)
    assert radius is None or result.objective == pytest.approx(10, rel=1e-4)


def test_the_dual_function_lies_within_its_enclosure():
    random = np.random.default_rng(0)
    table = SimpleNamespace(
        rows=random.normal(size=(40, 3)),
        scale=np.array([0.5, 1, 3]),
        count=40,
        engine=SimpleNamespace(device="cpu"),
    )
    cones = Cones(random.normal(size=40), 1.7)
    middles, halves = (
        torch.tensor(random.normal(size=(50, 3))),
        torch.tensor(10 ** random.uniform(-3, 1, (50, 3))),
    )
    enclosure = ConeDual(cones, table)(Enclosure.of_boxes(middles - halves, middles + halves), None)
    for shares in torch.tensor(random.uniform(-1.3, 1.3, (100, 50, 3))).clamp(-1, 1):
        points = (middles + shares * halves).numpy()
        distances = np.linalg.norm((points[:, None] - table.rows) / table.scale, axis=-1)
        values = torch.tensor((cones.heights + cones.price * distances).min(1))
        model, span = enclosure.model, enclosure.span
        plane = model.constant[0] + (model.linear * shares.T).sum(0)
        assert ((values - plane).abs() <= model.error[0] + 1e-12).all()
        assert ((span.lower[0] - 1e-12 <= values) & (values <= span.upper[0] + 1e-12)).all()

"""One step against arithmetic on paper."""

import pytest
import torch
from torch.testing import assert_close

from tests.diffusion.landscapes import Formulas, doubles
from torchrcc.diffusion import step as langevin


def stepped(landscape, position, noise, temperature, step_size, trace="probe"):
    particles = langevin.start(landscape, doubles(*position)[:, None], doubles(5.0), ())
    particles = particles._replace(step_size=doubles(step_size))
    return langevin.step(landscape, particles, doubles(*noise)[:, None], doubles(temperature), (), trace)


def assert_at(particles, *position):
    assert_close(particles.position[:, 0], doubles(*position), rtol=0, atol=1e-7)


def test_without_constraints_it_is_euler_maruyama():
    # x − dt·∇f + √(T·dt)·noise = (1, 2) − 0.01·(2, 12) + 0.2·(1, −0.5)
    after = stepped(Formulas(2, lambda x: x[0] ** 2 + 3 * x[1] ** 2), (1, 2), (1, -0.5), 4, 0.01)
    assert_at(after, 1.18, 1.78)
    assert_close(after.values[:, 0], doubles(1.18**2 + 3 * 1.78**2))
    assert_close(after.jacobian[0, :, 0], doubles(2.36, 10.68))


# At (3, 4), g = x² + y² − 24 is 1 and ∇g = (6, 8). With f = x, T = 4 and dt = 0.01 the free move is
# (0.19, −0.1), so λ·dt = (g + ∇g·move + Itô term) / |∇g|² = (1.34 + Itô term) / 100.
@pytest.mark.parametrize(
    ("trace", "ito_term"),
    [
        ("off", 0.0),
        ("exact", 0.5 * 4 * 0.01 * 2),  # ½·T·dt times the Hessian's trace along the circle
        ("probe", 0.1096**2 + 0.2072**2),  # ½ vᵀHv for the move v of "off"
    ],
)
def test_on_a_circle_the_multiplier_is_the_papers(trace, ito_term):
    landscape = Formulas(2, lambda x: x[0], [lambda x: x[0] ** 2 + x[1] ** 2 - 24])
    multiplier = (1.34 + ito_term) / 100
    after = stepped(landscape, (3, 4), (1, -0.5), 4, 0.01, trace)
    assert_at(after, 3.19 - 6 * multiplier, 3.9 - 8 * multiplier)


@pytest.mark.parametrize(("limit", "expected"), [(1.0, (0.2, 0.1)), (0.1, (0.1, 0.0))])
def test_an_inequality_acts_only_when_the_move_would_break_it(limit, expected):
    landscape = Formulas(2, lambda x: -2 * x[0] - x[1], inequalities=[lambda x: x[0] + x[1] - limit])
    assert_at(stepped(landscape, (0, 0), (0, 0), 0, 0.1), *expected)


def test_a_bound_stops_one_coordinate_and_no_other():
    assert_at(stepped(Formulas(2, lambda x: -x[0] - x[1], edge=1), (0.95, 0), (0, 0), 0, 0.1), 1, 0.1)


@pytest.mark.parametrize("rows", [3, 14])  # by elimination, and by conjugate gradients
def test_linear_equalities_give_the_orthogonal_projection(rows):
    generator = torch.Generator().manual_seed(rows)
    basis = torch.linalg.qr(torch.randn(20, rows, generator=generator, dtype=torch.float64)).Q.T
    noise = torch.randn(20, generator=generator, dtype=torch.float64)
    offset = torch.full((rows,), 0.01, dtype=torch.float64)
    landscape = Formulas(20, lambda x: x.sum(0), linear=(basis, offset, torch.ones(rows, dtype=torch.bool)))
    free = 0.1 * noise - 0.01
    expected = free - basis.T @ (basis @ free + offset)
    assert_at(stepped(landscape, [0] * 20, noise.tolist(), 1, 0.01), *expected.tolist())


def test_a_repeated_constraint_does_no_harm():
    landscape = Formulas(2, lambda x: -x[0], [lambda x: x[0] - x[1], lambda x: 2 * x[1] - 2 * x[0]])
    assert_at(stepped(landscape, (0, 0), (0, 0), 0, 0.2), 0.1, 0.1)


def test_an_unstable_move_is_refused_and_the_step_shrinks():
    after = stepped(Formulas(1, lambda x: 5 * x[0] ** 2), (0.1,), (0,), 0, 0.25)  # dt·f″ = 2.5
    assert_at(after, 0.1)
    assert after.step_size < 0.2

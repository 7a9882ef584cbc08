"""The local solvers on problems with closed forms: where each ends, why, and which takes over."""

import numpy as np
import pytest
from pytest import approx
from scipy.sparse import csr_array

from torchrcc.solvers import refinement
from torchrcc.solvers.augmented_lagrangian import Settings as LagrangianSettings
from torchrcc.solvers.augmented_lagrangian import augmented_lagrangian
from torchrcc.solvers.cutting_planes import cutting_planes
from torchrcc.solvers.highs import LinearProgramme
from torchrcc.solvers.kelley import kelley
from torchrcc.solvers.local_problem import Ending, Refined, Rows
from torchrcc.solvers.programmes import Failure
from torchrcc.solvers.refinement import refine, refine_holding
from torchrcc.solvers.slsqp import Settings as SlsqpSettings
from torchrcc.solvers.slsqp import slsqp
from torchrcc.solvers.successive import Effort, Structure, SuccessiveProgrammes

START = np.array([0.1, 0.35])
CORNER = np.array([0.3, 0.6])


def rows_of(*pairs, pieces=1):
    values, slopes = zip(*pairs, strict=True)
    return Rows(np.array(values, dtype=float), np.array(slopes, dtype=float), pieces, 0)


def disc(x):
    """The most of x + y within a radius of 1 is √2."""
    return rows_of((-x.sum(), [-1, -1]), (x @ x - 1, 2 * x))


def two_bowls(x):
    """The higher of the two is least midway, where it is ½."""
    return rows_of((x @ x, 2 * x), ((x - 1) @ (x - 1), 2 * (x - 1)), pieces=2)


def kinked(x):
    """It is least at `CORNER`, where no slope is near 0."""
    weights = np.array([1.0, 0.3])
    return rows_of((weights @ np.abs(x - CORNER), np.where(x < CORNER, -weights, weights)))


def cliff(x):
    """It falls towards x = ½, and is NaN beyond."""
    return rows_of((-x[0] if x[0] <= 0.5 else np.nan, [-1, 0]))


def conflicting(x):
    return rows_of((x[1], [0, 1]), (0.8 - x[0], [-1, 0]), (x[0] - 0.2, [1, 0]))


def planes(problem, start, iterations=150):
    return cutting_planes(problem, start, iterations)


def sparse_solver(problem):
    def sparse(x):
        rows = problem(x)
        return rows._replace(jacobian=csr_array(rows.jacobian))

    like = sparse(START)
    count = len(like.values) - like.pieces
    structure = Structure(np.zeros(count, bool), csr_array(np.ones((count, 2))), np.ones(2, bool), ())
    return SuccessiveProgrammes(sparse, like, structure, lambda: None)


def successive(problem, start, steps=200):
    solver = sparse_solver(problem)
    return solver.refine(solver.at(start.point), np.ones(2, bool), Effort(steps, 1e-10))


def run(solver, problem, *more):
    return solver(problem, Refined.at(problem, START), *more)


@pytest.mark.parametrize("solver", [slsqp, augmented_lagrangian])
def test_a_smooth_solver_shows_its_optimum_to_be_stationary(solver):
    """The point of x + y ≥ 1 that is nearest to the origin is (½, ½)."""
    found = run(solver, lambda x: rows_of((x @ x, 2 * x), (1 - x.sum(), [-1, -1])))
    assert found.ending is Ending.STATIONARY
    assert found.point == approx([0.5, 0.5]) and found.multipliers == approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("solver", [slsqp, augmented_lagrangian, planes, successive])
def test_an_optimum_on_a_curved_constraint(solver):
    found = run(solver, disc)
    assert found.feasible and found.rows.objective == approx(-(2**0.5))


@pytest.mark.parametrize("solver", [planes, kelley, successive])
def test_a_solver_on_linear_programmes_settles_at_the_optimum(solver):
    found = run(solver, kinked)
    assert found.ending is Ending.SETTLED and found.point == approx(CORNER, abs=1e-8)


@pytest.mark.parametrize("solver", [slsqp, augmented_lagrangian, planes, successive])
def test_an_objective_in_pieces(solver):
    assert run(solver, two_bowls).rows.objective == approx(0.5, abs=1e-7)


@pytest.mark.parametrize("solver", [slsqp, augmented_lagrangian])
def test_a_smooth_solver_stalls_at_a_kink(solver):
    assert run(solver, kinked).ending is Ending.STALLED


def test_slsqp_says_that_it_has_met_nan():
    assert run(slsqp, cliff).ending is Ending.UNDEFINED


@pytest.mark.parametrize("solver", [slsqp, augmented_lagrangian, planes, kelley, successive])
def test_constraints_that_conflict_are_named(solver):
    assert run(solver, conflicting).ending is Ending.INCOMPATIBLE


@pytest.mark.parametrize(
    ("solver", "limit"),
    [
        (slsqp, SlsqpSettings(iterations=1, iterations_a_variable=0)),
        (augmented_lagrangian, LagrangianSettings(rounds=1)),
        (planes, 1),
        (successive, 1),
    ],
)
def test_a_solver_says_that_it_is_out_of_iterations(solver, limit):
    assert run(solver, disc, limit).ending is Ending.OUT_OF_ITERATIONS


@pytest.mark.parametrize("solver", [planes, kelley])
def test_a_failed_programme_leaves_the_start(monkeypatch, solver):
    monkeypatch.setattr(LinearProgramme, "minimise", lambda self, cost: Failure.NUMERICAL_TROUBLE)
    found = run(solver, disc)
    assert found.ending is Ending.NO_STEP and (found.point == START).all()


def test_a_descent_gives_up_on_a_cutoff_that_it_cannot_reach():
    solver = sparse_solver(disc)
    found = solver.descend(solver.at(START), np.full(2, 0.05), np.ones(1), Effort(50, 1e-9), cutoff=-10)
    assert found.ending is Ending.HOPELESS


def test_a_start_that_is_undefined_is_not_refined():
    assert refine(cliff, np.array([0.9, 0.5])).ending is Ending.UNDEFINED


def test_a_held_coordinate_stays():
    found = refine_holding(np.array([True, False]), disc, np.array([0.6, 0.1]), thorough=True, linear=False)
    assert found.point == approx([0.6, 0.8])


@pytest.mark.parametrize(
    ("ending", "thorough", "taken_over"),
    [
        (Ending.STATIONARY, True, False),
        (Ending.STALLED, True, True),
        (Ending.STALLED, False, False),
        (Ending.OUT_OF_ITERATIONS, False, False),
        (Ending.INCOMPATIBLE, False, True),
    ],
)
def test_the_next_solver_is_chosen_by_the_reason(monkeypatch, ending, thorough, taken_over):
    end = Refined.at(kinked, CORNER + 0.01)._replace(ending=ending)
    monkeypatch.setattr(refinement, "slsqp", lambda problem, start: end)
    assert refine(kinked, START, thorough).point == approx(CORNER if taken_over else end.point)


def ripples(load):
    """Two outputs must sum to `load`. Each costs a ripple with a kink at every quarter, and the first more.

    Just above a load of 1, the basin at (¾, ¼) has its optimum where the second takes all the rise. That at
    (1, 0) is worse.
    """
    prices = np.array([0.3, 0.1])

    def problem(x):
        angles = 4 * np.pi * x
        cost = prices @ x + 0.05 * np.abs(np.sin(angles)).sum()
        slope = prices + 0.2 * np.pi * np.sign(np.sin(angles)) * np.cos(angles)
        return rows_of((cost, slope), (load - x.sum(), [-1, -1]))

    return problem


@pytest.mark.parametrize("thorough", [False, True])
def test_a_leap_to_a_worse_basin_is_undone_and_the_start_is_still_refined(monkeypatch, thorough):
    leapt = Refined.at(ripples(1.001), np.array([1, 0.001]))._replace(ending=Ending.STATIONARY)
    monkeypatch.setattr(refinement, "slsqp", lambda problem, start: leapt)
    assert refine(ripples(1.001), np.array([0.75, 0.25]), thorough).point == approx([0.75, 0.251])


@pytest.mark.parametrize("seed", range(20))
def test_backing_off_from_a_kink_is_no_worse_than_its_basin_whatever_the_rounding(seed):
    random = np.random.default_rng(seed)
    margin, rounding = 10 ** random.uniform(-8, -3), 1e-15 * random.normal(size=2)
    problem = ripples(1 + margin)
    found = refine(problem, np.array([0.75, 0.25]) + rounding)
    assert found.feasible
    assert found.rows.objective <= problem(np.array([0.75, 0.25 + margin])).objective + 1e-9

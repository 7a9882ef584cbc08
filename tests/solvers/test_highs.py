"""The adapter for HiGHS: its answers, its reasons for having none, its clock and its threads."""

import ast
import multiprocessing
import os
import signal
import threading
from pathlib import Path

import highspy
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array

import torchrcc
from torchrcc.errors import Interrupted
from torchrcc.solvers import highs
from torchrcc.solvers.highs import LinearProgramme, SparseProgrammes
from torchrcc.solvers.programmes import Failure, Settings
from torchrcc.solvers.watch import watching


def dense(cost, matrix, rows, columns):
    return LinearProgramme(matrix, rows, columns).minimise(cost)


def sparse(cost, matrix, rows, columns):
    return SparseProgrammes().minimise(cost, csr_array(matrix), rows, columns)


def once(cost, matrix, rows, columns, **settings):
    return highs.minimise(cost, csr_array(matrix), rows, columns, Settings(**settings))


def in_integers(cost, matrix, rows, columns, **settings):
    integer = np.ones(len(cost), dtype=bool)
    return highs.minimise(cost, csr_array(matrix), rows, columns, Settings(**settings), integer)


LINEAR = [dense, sparse, once]
EVERY = [*LINEAR, in_integers]


def programme(cost=-1.0, entry=2.0, limit=4.0, most=10.0):
    """Minimise cost · x − y, with entry · x + y ≤ limit, x ≤ most and y ≤ 3."""
    rows, columns = (np.array([-np.inf]), np.array([limit])), (np.zeros(2), np.array([most, 3.0]))
    return np.array([cost, -1.0]), np.array([[entry, 1.0]]), rows, columns


def packing(count=150):
    """A programme that takes the simplex method some hundreds of iterations."""
    random = np.random.default_rng(0)
    matrix = random.random((count, 2 * count)) * (random.random((count, 2 * count)) < 0.1)
    rows, columns = (np.full(count, -np.inf), np.ones(count)), (np.zeros(2 * count), np.ones(2 * count))
    return -random.random(2 * count), matrix, rows, columns


def market_split(exactly=True):
    """Cornuéjols and Dawande's problem, which at this size takes branch and bound many hours."""
    matrix = 1.0 * np.random.default_rng(0).integers(0, 100, (7, 60))
    halves = matrix.sum(1) // 2
    return -matrix.sum(0), matrix, (halves * exactly, halves), (np.zeros(60), np.ones(60))


@pytest.mark.parametrize("solve", LINEAR)
def test_the_optimum_and_its_prices(solve):
    solution = solve(*programme())
    assert solution.columns == pytest.approx([0.5, 3])
    assert solution.row_duals == pytest.approx([-0.5])
    assert solution.column_duals == pytest.approx([0, -0.5])


def test_the_optimum_in_integers():
    assert in_integers(*programme(cost=-1.5)).columns == pytest.approx([1, 2])


@pytest.mark.parametrize("solve", EVERY)
@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"entry": 1e16}, Failure.REFUSED),
        ({"entry": np.nan}, Failure.REFUSED),
        ({"cost": np.nan}, Failure.REFUSED),
        ({"limit": np.nan}, Failure.REFUSED),
        ({"limit": -1e25}, Failure.REFUSED),
        ({"limit": -1.0}, Failure.INFEASIBLE),
        ({"most": -1.0}, Failure.INFEASIBLE),
    ],
    ids=str,
)
def test_a_faulty_programme_says_why_it_has_no_solution(solve, fault, reason):
    assert solve(*programme(**fault)) is reason


def test_an_unbounded_programme_says_so():
    unbounded = programme(entry=-1.0, most=np.inf)
    assert {solve(*unbounded) for solve in LINEAR} == {Failure.UNBOUNDED}
    assert in_integers(*unbounded) in (Failure.UNBOUNDED, Failure.INFEASIBLE_OR_UNBOUNDED)


def test_a_row_that_is_refused_is_not_ignored():
    cost, *rest = programme()
    handle = LinearProgramme(*rest)
    handle.add_rows(np.array([[1e16, 1e16]]), np.zeros(1))
    assert handle.minimise(cost) is Failure.REFUSED


def test_a_setting_that_is_refused_is_an_error():
    with pytest.raises(RuntimeError, match="primal_feasibility_tolerance"):
        once(*programme(), primal_tolerance=-1.0)


def test_a_limit_gives_the_best_point_so_far_if_there_is_one():
    assert once(*packing(), most_seconds=0) is Failure.LIMIT
    assert in_integers(*market_split(), most_nodes=1) is Failure.LIMIT
    _, matrix, (_, halves), _ = loose = market_split(exactly=False)
    chosen = in_integers(*loose, most_nodes=1).columns
    assert chosen == pytest.approx(chosen.round()) and (matrix @ chosen.round() <= halves).all()


@pytest.fixture
def tolerances(monkeypatch):
    """The primal tolerance of each of HiGHS's runs."""
    seen, run = [], highspy.Highs.run

    def noting(self):
        seen.append(self.getOptionValue("primal_feasibility_tolerance")[1])
        return run(self)

    monkeypatch.setattr(highspy.Highs, "run", noting)
    return seen


def test_numerical_trouble_earns_one_looser_attempt_and_the_next_programme_is_tight(monkeypatch, tolerances):
    cost, *rest = packing()
    handle = LinearProgramme(*rest)
    with monkeypatch.context() as cycling:
        cycling.setattr(highs, "_CYCLING", 1)
        cycling.setattr(highs, "_CYCLING_A_ROW", 0)
        assert handle.minimise(cost) is Failure.NUMERICAL_TROUBLE
    assert not isinstance(handle.minimise(cost), Failure)
    first, second, afterwards = tolerances
    assert first == afterwards < second


def test_an_infeasible_programme_is_solved_only_once(tolerances):
    assert dense(*programme(limit=-1.0)) is Failure.INFEASIBLE
    assert len(tolerances) == 1


def test_a_sparse_programme_starts_from_the_last_basis():
    cost, matrix, rows, columns = packing()
    programmes, works = SparseProgrammes(), []
    best = linprog(cost, matrix, rows[1], bounds=(0, 1)).fun
    for _ in range(2):
        assert cost @ programmes.minimise(cost, csr_array(matrix), rows, columns).columns == pytest.approx(
            best
        )
        works.append(programmes.work)
    assert works[1] - works[0] < works[0] / 50


@pytest.mark.parametrize("solve", [dense, sparse])
def test_the_simplex_method_looks_at_the_clock_and_goes_on(monkeypatch, solve):
    monkeypatch.setattr(highs, "_WORK_BETWEEN_LOOKS", 1)
    cost, matrix, rows, _ = long = packing()
    looks = []
    with watching(lambda: bool(looks.append(1))):
        value = cost @ solve(*long).columns
    assert looks and value == pytest.approx(linprog(cost, matrix, rows[1], bounds=(0, 1)).fun)


@pytest.mark.parametrize("solve", [dense, sparse])
def test_an_overdue_run_ends_a_long_simplex_but_not_a_short_one(monkeypatch, solve):
    monkeypatch.setattr(highs, "_WORK_BETWEEN_LOOKS", 1)
    with watching(lambda: True):
        assert solve(*programme()).columns == pytest.approx([0.5, 3])
        with pytest.raises(Interrupted):
            solve(*packing())
    assert not isinstance(solve(*packing()), Failure)


def test_an_overdue_run_ends_an_integer_programme():
    answers, threads = iter([False, False, True]), threading.active_count()
    with watching(lambda: next(answers)), pytest.raises(Interrupted):
        in_integers(*market_split())
    assert threading.active_count() == threads


@pytest.mark.parametrize("method", ["simplex", "ipm"])
def test_an_overdue_run_ends_a_linear_programme(monkeypatch, method):
    """HiGHS is held back until the caller has given up and waits for it, so no race decides the test."""
    run, join, given_up, statuses = highs._run, threading.Thread.join, threading.Event(), []

    def held_back(solver):
        given_up.wait()
        run(solver)
        statuses.append(solver.getModelStatus())

    def releasing(thread):
        given_up.set()
        join(thread)

    monkeypatch.setattr(highs, "_run", held_back)
    monkeypatch.setattr(threading.Thread, "join", releasing)
    with watching(lambda: True), pytest.raises(Interrupted):
        once(*packing(), method=method)
    assert statuses == [highspy.HighsModelStatus.kInterrupt]


def test_what_a_signal_raises_is_not_lost():
    with watching(lambda: bool(signal.raise_signal(signal.SIGINT))), pytest.raises(KeyboardInterrupt):
        in_integers(*market_split())


def users_own_solve(threads):
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("threads", threads)
    solver.maximize(solver.addVariable(0, 2))
    return solver.getObjectiveValue()


@pytest.fixture
def no_workers_left():
    yield
    highspy.Highs.resetGlobalScheduler(True)


@pytest.mark.parametrize("solve", EVERY)
def test_the_users_own_highs_works_before_and_after(solve, no_workers_left):
    assert users_own_solve(threads=3) == 2
    assert solve(*programme(limit=5.0)).columns == pytest.approx([1, 3])
    assert users_own_solve(threads=3) == 2
    assert linprog([-1.0], bounds=(0, 2)).fun == -2


@pytest.mark.parametrize("solve", EVERY)
def test_highs_is_given_one_thread(monkeypatch, solve):
    counts = []
    monkeypatch.setattr(highs, "_run", lambda solver: counts.append(solver.getOptionValue("threads")[1]))
    solve(*programme())
    assert set(counts) == {1}


def solve_by_every_route():
    for solve in EVERY:
        assert solve(*programme(limit=5.0)).columns == pytest.approx([1, 3])
    assert in_integers(*market_split(), most_nodes=1) is Failure.LIMIT


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_solve_after_us_and_after_the_user(no_workers_left):
    solve_by_every_route()
    users_own_solve(threads=3)
    child = multiprocessing.get_context("fork").Process(target=solve_by_every_route)
    child.start()
    child.join(120)
    child.kill()
    assert child.exitcode == 0


def test_nothing_else_in_the_package_reaches_highs():
    def names(path):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield from (getattr(node, field, None) for field in ("module", "name", "attr"))

    files = Path(torchrcc.__file__).parent.rglob("*.py")
    assert [path.name for path in files if {"highspy", "linprog", "milp"} & {*names(path)}] == ["highs.py"]

"""What HiGHS refuses or cannot solve is never taken for a solution."""

import highspy
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array

from torchrcc.solvers import linear_programme
from torchrcc.solvers.linear_programme import LinearProgramme, SparseProgrammes, configure


def dense(cost, matrix, rows, columns):
    return LinearProgramme(matrix, rows, columns).minimise(cost)


def sparse(cost, matrix, rows, columns):
    return SparseProgrammes(lambda: None).minimise(cost, csr_array(matrix), rows, columns)


def programme(cost=-1.0, entry=2.0, limit=4.0, most=10.0):
    """Minimise cost · x − y, with entry · x + y ≤ limit."""
    rows, columns = (np.array([-np.inf]), np.array([limit])), (np.zeros(2), np.array([most, 3.0]))
    return np.array([cost, -1.0]), np.array([[entry, 1.0]]), rows, columns


@pytest.mark.parametrize("solve", [dense, sparse])
def test_the_optimum_and_its_price(solve):
    solution = solve(*programme())
    assert [*solution.columns, *solution.row_duals] == pytest.approx([0.5, 3, -0.5])


@pytest.mark.parametrize("solve", [dense, sparse])
@pytest.mark.parametrize(
    "fault",
    [
        {"entry": 1e16},
        {"entry": np.nan},
        {"cost": np.nan},
        {"limit": np.nan},
        {"limit": -1e25},
        {"limit": -1.0},
        {"most": -1.0},
        {"entry": -1.0, "most": np.inf},
    ],
    ids=str,
)
def test_a_faulty_programme_has_no_solution(solve, fault):
    assert solve(*programme(**fault)) is None


def test_a_row_that_is_refused_is_not_ignored():
    cost, *rest = programme()
    handle = LinearProgramme(*rest)
    handle.add_rows(np.array([[1e16, 1e16]]), np.zeros(1))
    assert handle.minimise(cost) is None


def test_an_unknown_setting_is_an_error():
    highs = highspy.Highs()
    with pytest.raises(RuntimeError, match="no_such_setting"):
        configure(highs, {"output_flag": False, "no_such_setting": 1})


def test_a_long_programme_looks_at_the_clock_and_the_next_starts_from_its_basis(monkeypatch):
    monkeypatch.setattr(linear_programme, "_SLICE", 1)
    draws, looks = np.random.default_rng(0), []
    matrix, cost = draws.random((150, 300)) * (draws.random((150, 300)) < 0.1), -draws.random(300)
    given = cost, csr_array(matrix), (np.full(150, -np.inf), np.ones(150)), (np.zeros(300), np.ones(300))
    programmes = SparseProgrammes(lambda: looks.append(1))
    best = linprog(cost, matrix, np.ones(150), bounds=(0, 1)).fun
    assert cost @ programmes.minimise(*given).columns == pytest.approx(best)
    first = programmes.work
    assert len(looks) > 1
    assert cost @ programmes.minimise(*given).columns == pytest.approx(best)
    assert programmes.work - first < first / 50

"""A mixed-integer linear programme, solved by HiGHS."""

from __future__ import annotations

import highspy
import numpy as np
import scipy.sparse

from torchrcc.solvers.linear_programme import configure

# Counted work, not seconds, so that a seed repeats. Beyond it, the best solution so far serves.
_MOST_NODES = 20_000
_SETTINGS: dict[str, bool | float] = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-8,
    "mip_feasibility_tolerance": 1e-8,
    "mip_max_nodes": _MOST_NODES,
    "small_matrix_value": 1e-12,
}


def minimise_mixed(
    cost: np.ndarray,
    matrix: scipy.sparse.csr_array,
    rows: tuple[np.ndarray, np.ndarray],
    columns: tuple[np.ndarray, np.ndarray],
    integer: np.ndarray,
) -> np.ndarray | None:
    """The best v found, with bounds on matrix · v and on v. None if HiGHS has no feasible one to give."""
    highs = highspy.Highs()
    configure(highs, _SETTINGS)
    indices = np.arange(len(cost), dtype=np.int32)
    starts, places = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    statuses = [
        highs.addVars(len(cost), *columns),
        highs.changeColsCost(len(cost), indices, cost),
        highs.changeColsIntegrality(len(cost), indices, integer.astype(np.uint8)),
        highs.addRows(matrix.shape[0], *rows, matrix.nnz, starts, places, matrix.data),
    ]
    if highspy.HighsStatus.kError in statuses or highs.run() == highspy.HighsStatus.kError:
        return None
    if highs.getInfo().primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        return None
    return np.array(highs.getSolution().col_value)

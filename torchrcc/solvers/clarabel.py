"""The one adapter for Clarabel, which solves quadratic and cone programmes with no integers."""

from __future__ import annotations

import clarabel
import numpy as np
import scipy.sparse

from torchrcc.errors import Interrupted
from torchrcc.solvers.affine import Affine
from torchrcc.solvers.conic import Answer, ConeProgramme, Prices
from torchrcc.solvers.programmes import Failure
from torchrcc.solvers.watch import is_overdue

# The caller has scaled the programme. The first is aimed for, since plans keep margins of only 1e-9 of a
# row's terms. The second is accepted where rounding stops the method short of that.
_TOLERANCE, _ACCEPTED = 1e-10, 1e-6
_SHORT = 20_000  # non-zeros. So small a programme takes a few hundredths of a second, and always finishes.

_Status = clarabel.SolverStatus
_FAILURES = [
    (Failure.INFEASIBLE, (_Status.PrimalInfeasible, _Status.AlmostPrimalInfeasible)),
    (Failure.UNBOUNDED, (_Status.DualInfeasible, _Status.AlmostDualInfeasible)),
]


def minimise(programme: ConeProgramme) -> Answer | Failure:
    """Returns the optimum. A long solve raises `Interrupted` once the run is overdue."""
    count = len(programme.lower)
    unknowns = Affine.of_columns(1 + np.arange(count))
    bounds = []
    for sign, ends in ((-1.0, programme.lower), (1.0, programme.upper)):
        # Tolerances are relative to the largest constant, so a far bound must not bring a large one.
        finite = np.isfinite(ends)
        bounds.append((unknowns[finite] - ends[finite]) * (sign / np.abs(ends[finite]).clip(1)))
    inequalities = Affine.stacked([programme.inequalities, *bounds])
    # Clarabel keeps b − A v in its cones, so the rows of the second-order ones change their sign.
    rows = Affine.stacked([programme.equalities, inequalities, -programme.cones])
    cones = [clarabel.ZeroConeT(len(programme.equalities)), clarabel.NonnegativeConeT(len(inequalities))]
    cones += map(clarabel.SecondOrderConeT, programme.cone_sizes.tolist())
    constant, *cost = programme.cost.padded(1 + count).toarray()[0]
    matrix = scipy.sparse.csc_matrix(rows.padded(1 + count))[:, 1:]
    matrix.sort_indices()
    hessian = scipy.sparse.diags(2 * programme.curvature, format="csc")
    solver = clarabel.DefaultSolver(hessian, np.array(cost), matrix, -rows.constant, cones, _settings())
    if matrix.nnz > _SHORT:
        solver.set_termination_callback(lambda progress: is_overdue())
    found = solver.solve()

    if found.status == _Status.CallbackTerminated:
        raise Interrupted
    if found.status not in (_Status.Solved, _Status.AlmostSolved):
        return next((cause for cause, own in _FAILURES if found.status in own), Failure.NUMERICAL_TROUBLE)
    duals, first = np.array(found.z), len(programme.equalities)
    prices = Prices(
        duals[:first], duals[first : first + len(programme.inequalities)], -duals[first + len(inequalities) :]
    )
    return Answer(np.array(found.x), constant + found.obj_val, constant + found.obj_val_dual, prices)


def _settings() -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1  # Workers do not survive a fork.
    settings.input_sparse_dropzeros = True
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
    settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = _ACCEPTED
    return settings

"""SCIP on a problem of `suites/mixed_integer.py`, with each chance constraint in closed form."""

from types import SimpleNamespace

import numpy as np
import pyscipopt

from torchrcc.model.declarations import Variable
from torchrcc.model.layout import Layout


def _each(function):
    return lambda item: (
        np.frompyfunc(function, 1, 1)(item) if isinstance(item, np.ndarray) else function(item)
    )


_OPS = SimpleNamespace(
    array=np.array,
    sqrt=pyscipopt.sqrt,
    sin=_each(pyscipopt.sin),
    abs=_each(abs),
)


def solve_case(case, seconds):
    """The best value found, and whether SCIP has shown it to be optimal."""
    model, layout = pyscipopt.Model(), Layout("variable", case.variables, Variable)
    model.hideOutput()
    model.setParams({"limits/time": seconds, "limits/gap": 1e-6})
    columns = iter(
        model.addVar(lb=low, ub=high, vtype="I" if whole else "C")
        for low, high, whole in zip(
            *(part.tolist() for part in (layout.lower, layout.upper, layout.integer)), strict=True
        )
    )
    x = {}
    for name, shape in layout.shapes.items():
        array = np.empty(shape, dtype=object)
        for index in np.ndindex(shape):
            array[index] = next(columns)
        x[name] = array if shape else array[()]
    objective, equalities, inequalities = case.certain(x, _OPS)
    level = model.addVar(lb=None)
    inequalities = [objective - level, *inequalities, *(case.closed_form(x, _OPS) if case.chance else [])]
    for rows, is_equality in ((equalities, True), (inequalities, False)):
        for group in rows:
            for row in group.flat if isinstance(group, np.ndarray) else [group]:
                model.addCons(row == 0 if is_equality else row <= 0)
    model.setObjective(level)
    model.optimize()
    return model.getPrimalbound(), model.getStatus() in ("optimal", "gaplimit")

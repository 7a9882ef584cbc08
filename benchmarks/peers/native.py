"""A task's functions and exact derivatives in CasADi's native evaluator."""

import functools
from types import SimpleNamespace

import casadi
import numpy as np

from benchmarks.suites.task import EQUALITY_SLACK, INEQUALITY_SLACK, Task

CASADI = SimpleNamespace(
    **{name: getattr(casadi, name) for name in ("sin", "cos", "exp", "log", "sqrt", "floor")},
    abs=casadi.fabs,
    sum=casadi.sum1,
    prod=lambda x: functools.reduce(casadi.times, casadi.vertsplit(x)),
    clip=lambda x, lower, upper: casadi.fmin(casadi.fmax(x, lower), upper),
    where=casadi.if_else,
    entries=casadi.vertsplit,
    constant=lambda numbers: casadi.DM(np.asarray(numbers, float)),
)


def ipopt(programme: dict, **settings: object) -> casadi.Function:
    quiet = {
        "print_level": 0,
        "sb": "yes",
        "mu_strategy": "adaptive",
        "max_iter": 300,
        "bound_relax_factor": 0,
    }
    options = {
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "ipopt": quiet | settings,
    }
    return casadi.nlpsol("ipopt", "ipopt", programme, options)


class Buffered:
    """A function of one array that skips CasADi's conversions, and does not repeat its last call."""

    def __init__(self, function: casadi.Function) -> None:
        self.argument = np.full(function.size_in(0)[::-1], np.nan)
        self.result = np.zeros(function.size_out(0)[::-1])
        self.buffer, self.run = function.buffer()
        self.buffer.set_arg(0, memoryview(self.argument.reshape(-1)))
        self.buffer.set_res(0, memoryview(self.result.reshape(-1)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if (self.argument != x).any():
            self.argument[:] = x
            self.run()
        return self.result.copy()


class Native:
    """Each row of values holds the objective, then the inequalities, then the equalities."""

    def __init__(self, task: Task) -> None:
        self.task, self.size = task, len(task.lower)
        x = (casadi.MX if task.dense else casadi.SX).sym("x", self.size)
        objective, inequalities, equalities = task.formula(x, CASADI)
        values = casadi.densify(casadi.vertcat(objective, *inequalities, *equalities))
        border = 1 + casadi.vertcat(*inequalities).numel()
        self.inequalities, self.equalities = slice(1, border), slice(border, values.numel())
        self.programme = {"x": x, "f": objective, "g": casadi.vertcat(*inequalities, *equalities)}
        self._function = casadi.Function("values", [x], [values])
        self.jacobian = Buffered(
            casadi.Function("jacobian", [x], [casadi.densify(casadi.jacobian(values, x).T)])
        )
        self._batches: dict[int, Buffered] = {}

    def values(self, points: np.ndarray) -> np.ndarray:
        points = np.atleast_2d(points)
        if len(points) not in self._batches:
            self._batches[len(points)] = Buffered(self._function.map(len(points)))
        return self._batches[len(points)](points)

    def breaches(self, values: np.ndarray) -> np.ndarray:
        """How far each constraint is beyond its slack, where positive."""
        return np.hstack(
            [
                values[:, self.inequalities] - INEQUALITY_SLACK,
                np.abs(values[:, self.equalities]) - EQUALITY_SLACK,
            ]
        )

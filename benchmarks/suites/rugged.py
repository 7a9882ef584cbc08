"""Rastrigin's and Ackley's functions, rotated and shifted to a point s, on the sphere |x| = |s|."""

from collections.abc import Callable
from math import e, pi

import numpy as np
from scipy.stats import ortho_group

from benchmarks.suites.task import Task


def rastrigin(z, size, m):
    return m.sum(z**2 + 10 - 10 * m.cos(2 * pi * z))


def ackley(z, size, m):
    return 20 + e - 20 * m.exp(-0.2 * m.sqrt(m.sum(z**2) / size)) - m.exp(m.sum(m.cos(2 * pi * z)) / size)


def on_sphere(function: Callable, size: int, reach: float) -> Task:
    random = np.random.default_rng(size)
    rotation, shift = ortho_group.rvs(size, random_state=random), reach * random.uniform(-0.5, 0.5, size)

    def formula(x, m):
        z = m.constant(rotation) @ (x - m.constant(shift))
        return function(z, size, m), [], [m.sum(x**2) / float(shift @ shift) - 1]

    return Task(formula, np.full(size, -reach), np.full(size, reach), 0, dense=True)


RUGGED = {
    f"{function.__name__}{size}": on_sphere(function, size, reach)
    for size in (10, 50)
    for function, reach in ((rastrigin, 5.12), (ackley, 32.768))
}

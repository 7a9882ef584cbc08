"""`root` on classic hard systems, from scattered starts and in mixed units, beside SciPy's `root` (MINPACK).

The systems are from Moré, Garbow and Hillstrom (1981). Each start is the published one, scattered by a tenth
and multiplied by 1, 10 or 100. Each equation is multiplied by 1e-6, 1 or 1e6. SciPy is given the exact
Jacobian. A point counts if the equations hold there in their published units; a false root is any other
point that a solver calls a root. The exit code is 1 if `root` gives one.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize
from torch import Tensor
from torch.nn.functional import pad

from benchmarks.harness import begin, header, parser_for, row
from torchrcc import root
from torchrcc.graph.columns import OverColumns
from torchrcc.graph.newton import linearised
from torchrcc.model.recording import record

System = Callable[[Tensor], Tensor]
TOLERANCE = 1e-7


def rosenbrock(y: Tensor) -> Tensor:
    return torch.stack([10 * (y[1] - y[0] ** 2), 1 - y[0]])


def freudenstein_roth(y: Tensor) -> Tensor:
    a, b = y
    return torch.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def badly_scaled(y: Tensor) -> Tensor:
    return torch.stack([1e4 * y[0] * y[1] - 1, (-y).exp().sum() - 1.0001])


def helical_valley(y: Tensor) -> Tensor:
    turns = torch.atan(y[1] / y[0]) / (2 * math.pi) + 0.5 * (y[0] < 0)
    return torch.stack([10 * (y[2] - 10 * turns), 10 * (torch.hypot(y[0], y[1]) - 1), y[2]])


def singular(y: Tensor) -> Tensor:
    a, b, c, d = y
    return torch.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def almost_linear(y: Tensor) -> Tensor:
    return torch.cat([(y + y.sum() - len(y) - 1)[:-1], math.prod(y)[None] - 1])


def boundary_value(y: Tensor) -> Tensor:
    step = 1 / (len(y) + 1)
    places = step * torch.arange(1, len(y) + 1, dtype=y.dtype)
    return 2 * y - pad(y[:-1], (1, 0)) - pad(y[1:], (0, 1)) + step**2 * (y + places + 1) ** 3 / 2


def trigonometric(y: Tensor) -> Tensor:
    return len(y) - y.cos().sum() + torch.arange(1, len(y) + 1) * (1 - y.cos()) - y.sin()


def tridiagonal(y: Tensor) -> Tensor:
    return (3 - 2 * y) * y - pad(y[:-1], (1, 0)) - 2 * pad(y[1:], (0, 1)) + 1


SYSTEMS: dict[System, list[float]] = {
    rosenbrock: [-1.2, 1],
    freudenstein_roth: [0.5, -2],
    badly_scaled: [0, 1],
    helical_valley: [-1, 0, 0],
    singular: [3, -1, 0, 1],
    almost_linear: [0.5] * 10,
    boundary_value: [k / 11 * (k / 11 - 1) for k in range(1, 11)],
    trigonometric: [0.1] * 10,
    tridiagonal: [-1] * 10,
}


def by_root(system: System, starts: Tensor, units: Tensor) -> Tensor:
    """Compiled, for all the rows together."""

    def refuse(reason: Exception) -> None:
        raise reason

    box = (torch.ones_like(starts[0]), 2 * torch.ones_like(starts[0]))
    graph = record("system", lambda start, unit: [root(lambda y: unit * system(y), start)], box, box)
    with torch.no_grad():
        return OverColumns(graph, [True, True], refuse)(starts.T, units.T)[0].T


def by_scipy(system: System, start: Tensor, unit: Tensor) -> Tensor:
    found = optimize.root(
        lambda y: (unit * system(torch.tensor(y))).numpy(),
        start.numpy(),
        jac=lambda y: linearised(lambda at: unit * system(at), torch.tensor(y))[1].numpy(),
        tol=1e-10,
    )
    return (
        torch.tensor(found.x) if found.success or holds(system, torch.tensor(found.x)) else start * math.nan
    )


def holds(system: System, point: Tensor) -> bool:
    return bool(system(point).abs().max() <= TOLERANCE)


def counts(system: System, points: list[Tensor]) -> tuple[int, int]:
    """Of true roots and of false ones."""
    right = [holds(system, point) for point in points if not point.isnan().any()]
    return sum(right), len(right) - sum(right)


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--starts", type=int, default=30, help="for each system")
    arguments, totals = parser.parse_args(), np.zeros(4, dtype=int)
    begin(arguments)
    header("System", "Unknowns", "`root` found", "false", "SciPy found", "false")
    for system, start in SYSTEMS.items():
        random, shape = np.random.default_rng(0), (arguments.starts, len(start))
        far = 10.0 ** (np.arange(arguments.starts) % 3)[:, None]
        starts = torch.tensor(far * (start + 0.1 * random.normal(size=shape)))
        units = torch.tensor(random.choice([1e-6, 1, 1e6], shape))
        theirs = [by_scipy(system, *pair) for pair in zip(starts, units, strict=True)]
        cells = [*counts(system, list(by_root(system, starts, units))), *counts(system, theirs)]
        totals += cells
        row(system.__name__, len(start), *cells)
    row(f"All {len(SYSTEMS) * arguments.starts}", "", *totals)
    return int(totals[1] > 0)


if __name__ == "__main__":
    raise SystemExit(main())

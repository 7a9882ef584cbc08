"""Global searches against the clock. Each restarts until its time is up or it has hit the optimum."""

import time
import warnings
from collections.abc import Callable

import numpy as np
from cbx.dynamics import CBO
from scipy.optimize import Bounds, NonlinearConstraint, differential_evolution, minimize

from benchmarks.peers.native import Native, ipopt

POPULATION_SHARE = 0.85  # of the time left; the rest is for the polish


class Race:
    """The clock, the random numbers and the best feasible point of one run."""

    def __init__(self, native: Native, seed: int, seconds: float) -> None:
        self.native, self.task, self.random = native, native.task, np.random.default_rng(seed)
        self.best, self.best_value = None, np.inf
        self.deadline = time.perf_counter() + seconds
        self.polish_at = seconds  # the time left at which a population's best is next polished
        self.pause = 0.02
        self.solver = None

    def left(self) -> float:
        return 0 if self.best_value <= self.task.target else max(self.deadline - time.perf_counter(), 0)

    def uniform(self, *shape: int) -> np.ndarray:
        return self.random.uniform(self.task.lower, self.task.upper, (*shape, self.native.size))

    def offer(self, x: np.ndarray) -> None:
        x = np.clip(x, self.task.lower, self.task.upper)
        values = self.native.values(x)
        if values[0, 0] < self.best_value and (self.native.breaches(values) <= 0).all():
            self.best, self.best_value = x, values[0, 0]


def _descend(race: Race, start: np.ndarray) -> None:
    native = race.native

    def rows(kind: str, part: slice) -> dict:
        return {
            "type": kind,
            "fun": lambda x: -native.values(x)[0, part],
            "jac": lambda x: -native.jacobian(x)[part],
        }

    def watch(intermediate_result) -> None:
        if intermediate_result.fun <= race.task.target:  # at a jump, the last iterate need not be the best
            race.offer(intermediate_result.x)
        if not race.left():
            raise StopIteration

    parts = {"ineq": native.inequalities, "eq": native.equalities}
    found = minimize(
        lambda x: native.values(x)[0, 0],
        start,
        jac=lambda x: native.jacobian(x)[0],
        method="SLSQP",
        bounds=Bounds(race.task.lower, race.task.upper),
        constraints=[rows(kind, part) for kind, part in parts.items() if part.stop > part.start],
        callback=watch,
        options={"maxiter": 200, "ftol": 1e-9},
    )
    race.offer(found.x)


def _report(race: Race, best: np.ndarray) -> None:
    """Offer a population's best member, and polish it at doubling intervals."""
    race.offer(best)
    if 0 < race.left() <= race.polish_at:
        _descend(race, best)
        race.polish_at, race.pause = race.left() - race.pause, 2 * race.pause


def slsqp(race: Race) -> None:
    _descend(race, race.uniform())


def interior_point(race: Race) -> None:
    native = race.native
    if race.solver is None:  # building it is not charged to the deadline
        left = race.left()
        race.solver = ipopt(native.programme, max_wall_time=max(left, 1e-3))
        race.deadline = time.perf_counter() + left
    floor = np.where(np.arange(1, native.equalities.stop) < native.equalities.start, -np.inf, 0)
    found = race.solver(x0=race.uniform(), lbx=race.task.lower, ubx=race.task.upper, lbg=floor, ubg=0)
    race.offer(found["x"].full()[:, 0])


def evolution(race: Race) -> None:
    """SciPy's differential evolution, vectorised, with its own ranking of infeasible members."""
    native, reserve = race.native, (1 - POPULATION_SHARE) * race.left()

    def watch(intermediate_result) -> bool:
        _report(race, intermediate_result.x)
        return race.left() <= reserve

    def breaches(columns: np.ndarray) -> np.ndarray:
        return native.breaches(native.values(columns.T)).T.reshape(-1, *columns.shape[1:])

    found = differential_evolution(
        lambda columns: native.values(columns.T)[:, 0] if columns.size else np.zeros(0),
        Bounds(race.task.lower, race.task.upper),
        constraints=NonlinearConstraint(breaches, -np.inf, 0),
        popsize=max(1, min(15, 300 // native.size)),
        maxiter=10**9,
        callback=watch,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=race.random,
    )
    _descend(race, found.x)


def consensus(race: Race) -> None:
    """CBXpy's anisotropic consensus-based optimisation in the unit box, with an exact penalty."""
    native, reserve = race.native, (1 - POPULATION_SHARE) * race.left()
    lower, width, count = race.task.lower, race.task.upper - race.task.lower, 200
    sample = native.values(race.uniform(count))
    scales = np.nanmedian(np.abs(sample - np.nanmedian(sample, 0)), 0) + 1e-12
    # The best penalty and noise depend on the problem, so each restart draws its own.
    penalty, noise = 10 ** race.random.uniform(1, 3), race.random.uniform(3, 9)

    def energy(unit: np.ndarray) -> np.ndarray:
        values = native.values(lower + width * unit[0])
        breach = (np.maximum(native.breaches(values), 0) / scales[1:].clip(max=1)).sum(1)
        return np.nan_to_num(np.arcsinh(values[:, 0] / scales[0]) + penalty * breach, nan=1e12, posinf=1e12)[
            None
        ]

    swarm = CBO(
        energy,
        f_dim="3D",
        check_f_dims=False,
        x=race.random.uniform(size=(1, count, native.size)),
        noise="anisotropic",
        sigma=noise,
        alpha=30.0,
        post_process=lambda swarm: np.clip(swarm.x, 0, 1, out=swarm.x),
        seed=int(race.random.integers(2**31)),
        verbosity=0,
    )
    schedule = swarm.default_sched()
    for _ in range(1000):
        swarm.step()
        schedule.update(swarm)
        best = lower + width * swarm.best_particle[0]
        _report(race, best)
        if race.left() <= reserve:
            break
    _descend(race, best)


SEARCHES: dict[str, Callable[[Race], None]] = {
    "slsqp": slsqp,
    "ipopt": interior_point,
    "de": evolution,
    "cbx": consensus,
}


def search(name: str, native: Native, seed: int, seconds: float) -> np.ndarray | None:
    race = Race(native, seed, seconds)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while race.left():
            SEARCHES[name](race)
    return race.best

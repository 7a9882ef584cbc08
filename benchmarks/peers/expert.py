"""The outer loop as an expert would write it by hand, on CasADi and IPOPT.

The audit is the paper's (2.3) with the level γ as its objective, so one local solve gives a value at risk.
The multipliers of "this atom's loss is γ" are the weights of the next cut.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import casadi
import numpy as np

from benchmarks.peers.native import ipopt

GAP = 2e-5  # as torchrcc's default


@dataclass(frozen=True)
class Job:
    """A problem of least value at risk, with the expert's knowledge of it. Atoms are in standard units z."""

    lower: np.ndarray  # of the plan
    upper: np.ndarray
    constraints: Callable  # x ↦ (inequalities, equalities)
    loss: Callable  # (x, z, part, minimum) ↦ the loss on one part of the failing set
    parts: int  # each gets one failing atom
    reach: tuple[np.ndarray, np.ndarray]  # the range of z, which has mean 0 and variances 1
    uncorrelated: bool  # whether the covariances of z are known to be 0
    failing_start: Callable  # (x, random) ↦ one row for each part, inside the failing set
    first_plan: np.ndarray
    audit_starts: int  # for a plan that seems the best so far
    scale: float = 1.0  # the usual size of the loss
    delta: float = 0.05


class Audit:
    def __init__(self, job: Job) -> None:
        self.job, size = job, len(job.reach[0])
        self.safe = size + 1 if job.uncorrelated else 2
        count = job.parts + self.safe
        x, level = casadi.SX.sym("x", len(job.lower)), casadi.SX.sym("level")
        atoms, masses = casadi.SX.sym("z", size, count), casadi.SX.sym("p", count)
        losses = casadi.vertcat(
            *(job.loss(x, atoms[:, part], part, casadi.fmin) for part in range(job.parts))
        )
        second = atoms @ casadi.diag(masses) @ atoms.T - casadi.DM.eye(size)
        known = [second[i, j] for i in range(size) for j in range(0 if job.uncorrelated else i, i + 1)]
        equalities = [
            casadi.sum1(masses) - 1,
            casadi.sum1(masses[: job.parts]) / job.delta - 1,
            atoms @ masses,
            *known,
        ]
        # On the edge of its part, a failing atom that has lost its mass is best placed to regain it.
        rows = casadi.vertcat(level - losses / job.scale, *equalities)
        self.losses = casadi.Function("losses", [x, atoms], [losses / job.scale])
        unknowns = casadi.vertcat(casadi.vec(atoms), masses, level)
        self.solver = ipopt({"x": unknowns, "p": x, "f": -level, "g": rows}, tol=1e-7, max_iter=150)
        self.bounds = {
            "lbx": np.concatenate([np.tile(job.reach[0], count), np.zeros(count), [-np.inf]]),
            "ubx": np.concatenate([np.tile(job.reach[1], count), np.ones(count), [np.inf]]),
            "lbg": 0,
            "ubg": 0,
        }

    def _start(self, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Failing atoms where the expert expects them, and safe ones that make up the moments."""
        job, failing = self.job, self.job.failing_start(x, random)
        masses = np.repeat([job.delta / job.parts, (1 - job.delta) / self.safe], [job.parts, self.safe])
        mean = -job.delta * failing.mean(0) / (1 - job.delta)
        rest = (np.eye(len(mean)) - job.delta * failing.T @ failing / job.parts) / (1 - job.delta)
        values, vectors = np.linalg.eigh(rest - np.outer(mean, mean))
        noise = random.normal(size=(self.safe, len(mean)))
        noise -= noise.mean(0)
        if job.uncorrelated:
            noise = np.linalg.qr(noise)[0] * np.sqrt(self.safe)
        atoms = np.clip(
            np.vstack([failing, mean + noise * np.sqrt(values.clip(0.01)) @ vectors.T]), *job.reach
        )
        return np.concatenate([atoms.ravel(), masses, [self.losses(x, atoms.T).full().min()]])

    def __call__(self, x: np.ndarray, random: np.random.Generator) -> tuple | None:
        """The value at risk, the failing atoms and their weights in the cut."""
        found = self.solver(x0=self._start(x, random), p=x, **self.bounds)
        if not self.solver.stats()["success"]:
            return None
        parts, size = self.job.parts, len(self.job.reach[0])
        weights = found["lam_g"].full()[:parts, 0].clip(0)
        return (
            -float(found["f"]),
            found["x"].full()[: parts * size, 0].reshape(parts, size),
            weights / weights.sum(),
        )


class Master:
    """D_k. Each `minimum` in a loss becomes a variable below both its arguments, so IPOPT sees no kink."""

    def __init__(self, job: Job) -> None:
        self.job, self.x, self.level = job, casadi.SX.sym("x", len(job.lower)), casadi.SX.sym("level")
        self.inequalities, self.equalities = map(list, job.constraints(self.x))
        self.lifted: list[casadi.SX] = []

    def _minimum(self, first: casadi.SX, second: casadi.SX) -> casadi.SX:
        self.lifted.append(casadi.SX.sym("least"))
        self.inequalities += [self.lifted[-1] - first, self.lifted[-1] - second]
        return self.lifted[-1]

    def cut(self, atoms: np.ndarray, weights: np.ndarray) -> None:
        kept = np.flatnonzero(weights > 1e-6)
        terms = [
            weights[part] * self.job.loss(self.x, casadi.DM(atoms[part]), part, self._minimum)
            for part in kept
        ]
        self.inequalities.append(sum(terms) / weights[kept].sum() / self.job.scale - self.level)

    def solve(self, last: np.ndarray) -> tuple[np.ndarray, float] | None:
        job, free = self.job, np.full(len(self.lifted) + 1, np.inf)
        rows = casadi.vertcat(*self.inequalities, *self.equalities)
        floor = [-np.inf] * len(self.inequalities) + [0] * len(self.equalities)
        solver = ipopt({"x": casadi.vertcat(self.x, *self.lifted, self.level), "f": self.level, "g": rows})
        start = np.concatenate([last, np.zeros(len(free))])
        found = solver(x0=start, lbx=[*job.lower, *-free], ubx=[*job.upper, *free], lbg=floor, ubg=0)
        return (found["x"].full()[: len(last), 0], float(found["f"])) if solver.stats()["success"] else None


def expert_loop(job: Job, seed: int, seconds: float, starts: int | None = None) -> float:
    """The least value at risk that the loop finds in the time."""
    deadline, random = time.perf_counter() + seconds, np.random.default_rng(seed)
    audit, master = Audit(job), Master(job)
    plan, best = job.first_plan, np.inf
    while time.perf_counter() < deadline:
        if (worst := audit(plan, random)) is None:
            continue
        # A local audit errs low, so only a plan that seems the best so far needs more starts.
        for _ in range((starts or job.audit_starts) - 1):
            if worst[0] < best and (other := audit(plan, random)) and other[0] > worst[0]:
                worst = other
        best = min(best, worst[0])
        master.cut(*worst[1:])
        if (proposal := master.solve(plan)) is None:
            continue
        plan, bound = proposal
        if best - bound <= GAP * abs(best):
            break
    return best * job.scale

"""Worst-case probabilities with mystic: differential evolution over atoms and weights."""

import time

import numpy as np
from mystic.solvers import DifferentialEvolutionSolver2
from mystic.termination import ChangeOverGeneration
from mystic.tools import random_seed

from tests.reference.cases import NEIGHBOURS, PROBABILITIES, TOLERANCE

_NEIGHBOURS = np.array(NEIGHBOURS)

# The range, the mean, the standard deviation, the number of atoms, and which of some atoms fail.
STATEMENTS = {
    "A4": ((0, 5), [1.0], 0.5, 3, lambda atoms: atoms[:, 0] > 4),
    "A7": (
        (-10, 10),
        [0.0, 0.0],
        1.0,
        6,
        lambda atoms: (atoms @ _NEIGHBOURS.T > (_NEIGHBOURS**2).sum(1) / 2).any(1),
    ),
}


def mystic_probability(name: str, seed: int, seconds: float) -> float:
    """The largest probability found. It restarts until its time is up or it has reached the known value."""
    (lower, upper), mean, spread, count, fails = STATEMENTS[name]
    deadline, target, best = time.perf_counter() + seconds, PROBABILITIES[name].value - TOLERANCE, 0.0

    def split(flat: list[float]) -> tuple[np.ndarray, np.ndarray]:
        return np.array(flat[:count]), np.reshape(flat[count:], (count, -1))

    def impose_moments(flat: list[float]) -> list[float]:
        """As mystic's own examples shift and scale a measure, but in any dimension."""
        weights, atoms = split(flat)
        weights = (np.abs(weights) + 1e-12) / (np.abs(weights) + 1e-12).sum()
        atoms = atoms - weights @ atoms
        values, vectors = np.linalg.eigh(atoms.T * weights @ atoms)
        atoms = mean + spread * atoms @ vectors / np.sqrt(values.clip(1e-300)) @ vectors.T
        return [*weights, *atoms.ravel()]

    def cost(flat: list[float]) -> float:
        weights, atoms = split(flat)
        offsets = atoms - mean
        matches = np.abs(offsets.T * weights @ offsets - spread**2 * np.eye(len(mean))).max() < 1e-8
        inside = lower <= atoms.min() and atoms.max() <= upper
        return -weights[fails(atoms)].sum() if matches and inside else np.inf

    random_seed(seed)
    size = count * len(mean)
    while best < target and time.perf_counter() < deadline:
        solver = DifferentialEvolutionSolver2(count + size, 40)
        solver.SetRandomInitialPoints([0] * count + [lower] * size, [1] * count + [upper] * size)
        solver.SetEvaluationLimits(10**9, 10**9)
        solver.SetConstraints(impose_moments)
        solver.SetTermination(ChangeOverGeneration(1e-6, 100))
        solver.SetObjective(cost)
        while not solver.Step(CrossProbability=0.9, ScalingFactor=0.7):
            if -solver.bestEnergy >= target or time.perf_counter() > deadline:
                break
        best = max(best, -solver.bestEnergy)
    return best

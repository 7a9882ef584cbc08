"""Fit the network of the bundled surrogate problem to a synthetic reactor, and store its weights."""

import json
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

from torchrcc.problems import surrogate

CENTRE, RADIUS = np.array([350, 2.25, 1]), np.array([42, 1.75, 0.3])
HIDDEN = 10


def reactor_yield(temperature: np.ndarray, time: np.ndarray, activity: np.ndarray) -> np.ndarray:
    """The share of B in a batch of A → B → C, with first-order Arrhenius rates."""
    coldness = 1 / temperature - 1 / 350
    forming, degrading = 1.2 * activity * np.exp(-5000 * coldness), 0.15 * np.exp(-8000 * coldness)
    return forming / (forming - degrading) * (np.exp(-degrading * time) - np.exp(-forming * time))


def main() -> None:
    points = 2 * qmc.Sobol(3, scramble=False).random(1024) - 1
    wanted = reactor_yield(*(CENTRE + RADIUS * points).T)

    def layers(flat: np.ndarray) -> tuple[np.ndarray, ...]:
        inner, inner_bias, outer, outer_bias = np.split(flat, [3 * HIDDEN, 4 * HIDDEN, 5 * HIDDEN])
        return inner.reshape(HIDDEN, 3), inner_bias, outer[None], outer_bias

    def misfit(flat: np.ndarray) -> np.ndarray:
        inner, inner_bias, outer, outer_bias = layers(flat)
        errors = np.tanh(points @ inner.T + inner_bias) @ outer[0] + outer_bias - wanted
        return np.concatenate([errors, 0.02 * flat])  # small weights keep the network smooth

    fit = least_squares(misfit, np.random.default_rng(0).normal(0, 0.5, 5 * HIDDEN + 1), max_nfev=150)
    inner, inner_bias, outer, outer_bias = layers(fit.x)
    inner = inner / RADIUS
    weights = {
        "0.weight": inner,
        "0.bias": inner_bias - inner @ CENTRE,
        "2.weight": outer,
        "2.bias": outer_bias,
    }
    lines = [f' "{name}": {json.dumps(values.round(7).tolist())}' for name, values in weights.items()]
    Path(surrogate.__file__).with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(f"Root-mean-square error in yield: {np.sqrt(np.mean(fit.fun[: len(points)] ** 2)):.4f}")


if __name__ == "__main__":
    main()

"""The worst-case risk of each product of a pooling network, by a cone programme on ECOS.

A distribution is cut into a piece for each limit that can fail, and the rest. A piece has a mass p, and for
each assay the moments m = E[z; piece] and s = E[z²; piece], with m² ≤ p s and E[(z − low)(high − z)] ≥ 0.
Every distribution with the stated ranges, means and deviations gives such pieces, so the greatest failing
mass is an upper bound. It is reached if the rest can take up any variance that is left.
"""

import ecos
import numpy as np
from scipy.sparse import csc_matrix

from benchmarks.peers.blending import Blending, Flows

ROUNDING = 1e-11  # relative to a limit; a blend that reaches it and no further does not fail


def product_risks(network: Blending, flows: Flows) -> dict[str, float]:
    assays = [
        (at, key, value)
        for at, item in enumerate(network.inputs.values())
        for key, value in item["quality"].items()
        if isinstance(value, dict)
    ]
    low, high = (
        np.array([(value[end] - value["mean"]) / value["std"] for _, _, value in assays])
        for end in ("lower", "upper")
    )
    recipes, risks = network.recipes(flows), {}
    for name in network.products:
        recipe, failures = recipes[name], []
        for key, sign, limit in network.limits(name) if recipe.any() else ():
            slopes = np.array([sign * recipe[at] * value["std"] * (of == key) for at, of, value in assays])
            room = sign * (limit - recipe @ network.assays[key])
            if slopes.any() and np.maximum(slopes * low, slopes * high).sum() > room + ROUNDING * abs(limit):
                failures.append((slopes / np.abs(slopes).sum(), room / np.abs(slopes).sum()))
        risks[name] = _greatest_mass(failures, low, high) if failures else 0.0
    return risks


def _greatest_mass(failures: list[tuple[np.ndarray, float]], low: np.ndarray, high: np.ndarray) -> float:
    """Of the union of the half-spaces slopes · z ≥ room, for z of mean 0 and variance 1."""
    size, pieces = len(low), len(failures) + 1
    unit = np.eye(pieces * (1 + 2 * size)).reshape(pieces, 1 + 2 * size, -1)
    mass, first, second = unit[:, :1], unit[:, 1 : 1 + size], unit[:, 1 + size :]
    within = (low + high)[:, None] * first - (low * high)[:, None] * mass - second
    beyond = [slopes @ first[at] - room * mass[at, 0] for at, (slopes, room) in enumerate(failures)]
    positive = np.vstack([*within, *beyond])
    cones = np.stack([second + mass, second - mass, 2 * first], 2).reshape(-1, unit.shape[-1])
    solution = ecos.solve(
        -mass[:-1].sum((0, 1)),
        csc_matrix(-np.vstack([positive, cones])),
        np.zeros(len(positive) + len(cones)),
        {"l": len(positive), "q": [3] * (pieces * size)},
        csc_matrix(unit.sum(0)),
        np.concatenate([[1.0], np.zeros(size), np.ones(size)]),
        verbose=False,
    )
    if solution["info"]["exitFlag"] not in (0, 10):  # optimal, or so to a lower accuracy
        raise RuntimeError(f"ECOS: {solution['info']['infostring']}")
    return -solution["info"]["dcost"]

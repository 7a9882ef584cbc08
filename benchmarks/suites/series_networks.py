"""Invented pooling networks in which pools feed other pools."""

import copy

import numpy as np

from tests.reference.models import cantelli

# Inputs, the pools in each stage, products and qualities.
SHAPES = (
    (4, (1, 1), 3, 1),
    (5, (2, 1), 3, 2),
    (5, (1, 1, 1), 4, 2),
    (6, (2, 2), 4, 3),
    (7, (2, 1, 2), 5, 2),
    (8, (3, 2), 5, 3),
)
DELTA, SPREAD, REACH = 0.05, 0.03, 0.3


def series_network(index: int) -> dict:
    """Most inputs enter at the first stage, and most products leave at the last, so the series is used."""
    random = np.random.default_rng(index)
    count, stages, products, qualities = SHAPES[index % len(SHAPES)]
    keys = [f"q{number}" for number in range(1, qualities + 1)]
    assays = random.uniform(0.5, 4, (count, qualities))
    limits = (
        random.dirichlet(np.ones(count), products) @ assays * random.uniform(0.85, 1.2, (products, qualities))
    )
    inputs, outputs = [f"c{at}" for at in range(count)], [f"p{at}" for at in range(products)]
    pools = [[f"o{stage}{chr(ord('a') + at)}" for at in range(size)] for stage, size in enumerate(stages)]
    first, later = pools[0], [name for stage in pools[1:] for name in stage]
    entries = [*first, *first, *later]
    pairs = [(name, entries[at % len(entries)]) for at, name in enumerate(inputs)]
    pairs += [(name, pool) for name in inputs for pool in first if random.random() < 0.3]
    for before, after in zip(pools, pools[1:], strict=False):
        pairs += [(source, target) for source in before for target in after]
    pairs += [(source, target) for source in first for stage in pools[2:] for target in stage[:1]]
    pairs += [(source, target) for source in pools[-1] for target in outputs]
    for source in (*(name for stage in pools[:-1] for name in stage), *inputs[:2]):
        pairs.append((source, outputs[random.integers(products)]))

    def by_quality(values: np.ndarray) -> dict[str, float]:
        return dict(zip(keys, values.round(2).tolist(), strict=True))

    return {
        "qualities": keys,
        "inputs": [
            {
                "name": name,
                "cost": round(20 - 4 * row.mean() + random.normal(0, 1), 1),
                "max": int(random.integers(30, 150)),
                "quality": by_quality(row),
            }
            for name, row in zip(inputs, assays, strict=True)
        ],
        "pools": [{"name": name, "capacity": int(random.integers(60, 200))} for name in (*first, *later)],
        "products": [
            {
                "name": name,
                "price": round(24 - 4 * row.mean() + random.normal(0, 2), 1),
                "max": int(random.integers(20, 80)),
                "quality_max": by_quality(row),
            }
            for name, row in zip(outputs, limits, strict=True)
        ],
        "arcs": [
            {
                "from": source,
                "to": target,
                "cost": round(random.uniform(0, 0.5), 2),
                "capacity": int(random.integers(30, 90)) if random.random() < 0.3 else None,
            }
            for source, target in dict.fromkeys(pairs)
        ],
    }


def _with_assays(document: dict, replacement) -> dict:
    document = copy.deepcopy(document)
    for item in document["inputs"][::2]:
        item["quality"]["q1"] = replacement(item["quality"]["q1"])
    return document


def uncertain(document: dict) -> dict:
    """The first quality of every other input is known only by its range, mean and deviation."""

    def declared(mean: float) -> dict:
        return {"lower": mean - REACH, "upper": mean + REACH, "mean": mean, "std": SPREAD}

    return _with_assays(document, declared) | {"delta": DELTA}


def equivalent(document: dict) -> dict:
    """The certain network with the same safe plans: all the assays can be at Cantelli's point together."""
    return _with_assays(document, lambda mean: mean + cantelli(DELTA) * SPREAD)

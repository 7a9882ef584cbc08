"""Invented pooling networks, of the sizes of the classical ones."""

import numpy as np

# Inputs, pools, products and qualities.
SHAPES = (
    (5, 2, 4, 4),
    (8, 2, 5, 4),
    (6, 2, 4, 1),
    (4, 2, 3, 3),
    (10, 3, 5, 3),
    (13, 4, 8, 2),
    (24, 6, 12, 1),
)


def random_network(index: int) -> dict:
    """Clean inputs cost more and strict products pay more, so that every limit may bind."""
    random = np.random.default_rng(index)
    inputs, pools, products, qualities = SHAPES[index % len(SHAPES)]
    keys = [f"q{number}" for number in range(1, qualities + 1)]
    assays = random.uniform(0.5, 4, (inputs, qualities))
    limits = (
        random.dirichlet(np.ones(inputs) / 2, products)
        @ assays
        * random.uniform(0.9, 1.2, (products, qualities))
    )
    costs = 20 - 4 * assays.mean(1) + random.normal(0, 2, inputs)
    prices = 24 - 4 * limits.mean(1) + random.normal(0, 3, products)

    def by_quality(values: np.ndarray) -> dict[str, float]:
        return dict(zip(keys, values.round(2).tolist(), strict=True))

    def arc(start: str, end: str) -> dict:
        return {"from": start, "to": end, "capacity": None, "cost": 0}

    arcs = [
        arc(f"c{i}", f"o{j}")
        for i in range(inputs)
        for j in range(pools)
        if i % pools == j or random.random() < 0.6 / pools
    ]
    arcs += [arc(f"o{j}", f"p{k}") for j in range(pools) for k in range(products)]
    arcs += [
        arc(f"c{i}", f"p{k}")
        for i in range(inputs)
        for k in range(products)
        if random.random() < 0.5 / inputs
    ]
    return {
        "qualities": keys,
        "inputs": [
            {
                "name": f"c{i}",
                "cost": round(costs[i], 1),
                "max": int(random.integers(30, 150)),
                "quality": by_quality(assays[i]),
            }
            for i in range(inputs)
        ],
        "pools": [{"name": f"o{j}", "capacity": int(random.integers(50, 200))} for j in range(pools)],
        "products": [
            {
                "name": f"p{k}",
                "price": round(prices[k], 1),
                "max": int(random.integers(10, 80)),
                "quality_max": by_quality(limits[k]),
                "quality_min": {},
            }
            for k in range(products)
        ],
        "arcs": arcs,
    }

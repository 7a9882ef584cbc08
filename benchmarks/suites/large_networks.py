"""Invented pooling networks of industrial size, with eight qualities."""

import copy

import numpy as np

QUALITIES = 8
# By the number of arcs: inputs, pools and products.
SHAPES = {100: (10, 6, 10), 400: (25, 18, 25), 1000: (45, 30, 45), 5000: (200, 125, 200)}
DIRECT = 0.04  # the part of the arcs that pass no pool

UNCERTAIN_QUALITIES, UNCERTAIN_VALUES, DELTA = 2, 20, 0.05
SPREAD, REACH = 0.02, 0.3  # the deviation and half the range, relative to the mean


def _pairs(random: np.random.Generator, sources: list, targets: list, count: int) -> list[tuple]:
    """So many distinct pairs, in which every source and every target appears."""
    cover = {(at % len(sources), at % len(targets)) for at in range(max(len(sources), len(targets)))}
    others = [pair for pair in np.ndindex(len(sources), len(targets)) if pair not in cover]
    chosen = [*cover, *(others[at] for at in random.choice(len(others), count - len(cover), replace=False))]
    return [(sources[source], targets[target]) for source, target in sorted(chosen)]


def large_network(arcs: int, seed: int = 0) -> dict:
    """Each product has a narrow window on every quality, round a blend of inputs that can reach it."""
    random = np.random.default_rng([arcs, seed])
    inputs, pools, products = (
        [f"{kind}{at}" for at in range(count)] for kind, count in zip("cop", SHAPES[arcs], strict=True)
    )
    keys = [f"q{number}" for number in range(1, QUALITIES + 1)]
    direct = round(DIRECT * arcs)
    pairs = _pairs(random, inputs, pools, (arcs - direct) // 2)
    pairs += _pairs(random, pools, products, arcs - direct - len(pairs))
    for at in random.choice(len(inputs) * len(products), direct, replace=False):
        pairs.append((inputs[at // len(products)], products[at % len(products)]))
    sources = {name: [source for source, target in pairs if target == name] for name in pools + products}
    assays = dict(zip(inputs, random.uniform(10, 80, (len(inputs), QUALITIES)), strict=True))

    def by_quality(values: np.ndarray) -> dict[str, float]:
        return dict(zip(keys, values.round(2).tolist(), strict=True))

    def product(name: str) -> dict:
        reaching = sorted({item for source in sources[name] for item in sources.get(source, [source])})
        recipe = random.dirichlet(np.full(len(reaching), 5 / len(reaching)))
        blend = recipe @ np.array([assays[item] for item in reaching])
        return {
            "name": name,
            "price": int(random.integers(35, 80)),
            "max": int(random.integers(60, 220)),
            "quality_min": by_quality(blend - random.uniform(1, 5, QUALITIES)),
            "quality_max": by_quality(blend + random.uniform(1, 5, QUALITIES)),
        }

    return {
        "qualities": keys,
        "inputs": [
            {
                "name": name,
                "cost": int(random.integers(10, 45)),
                "max": int(random.integers(40, 200)),
                "quality": by_quality(assays[name]),
            }
            for name in inputs
        ],
        "pools": [{"name": name, "capacity": int(random.integers(50, 200))} for name in pools],
        "products": list(map(product, products)),
        "arcs": [
            {"from": source, "to": target, "capacity": None, "cost": int(random.integers(0, 4))}
            for source, target in pairs
        ],
    }


def uncertain_network(seed: int = 0, arcs: int = 400) -> dict:
    """Twenty assays, of the first two qualities, are known only by range, mean and deviation.

    Each product's two limits on each of those qualities form its joint chance constraint.
    """
    document, random = large_network(arcs, seed), np.random.default_rng([arcs, seed, 1])
    for key in document["qualities"][:UNCERTAIN_QUALITIES]:
        chosen = random.choice(
            len(document["inputs"]), UNCERTAIN_VALUES // UNCERTAIN_QUALITIES, replace=False
        )
        for quality in (document["inputs"][at]["quality"] for at in chosen):
            mean = quality[key]
            quality[key] = {
                "lower": mean * (1 - REACH),
                "upper": mean * (1 + REACH),
                "mean": mean,
                "std": mean * SPREAD,
            }
    return document | {"delta": DELTA}


def safe_on_whole_range(document: dict) -> dict:
    """The network with no risk at all: an uncertain quality becomes two, one for each side's limits."""
    document = copy.deepcopy(document)
    for key in list(document["qualities"]):
        if not any(isinstance(item["quality"][key], dict) for item in document["inputs"]):
            continue
        low = f"{key} at its least"
        document["qualities"].append(low)
        for quality in (item["quality"] for item in document["inputs"]):
            ends = (
                quality[key]
                if isinstance(quality[key], dict)
                else dict.fromkeys(("lower", "upper"), quality[key])
            )
            quality[low], quality[key] = ends["lower"], ends["upper"]
        for limits in (product["quality_min"] for product in document["products"]):
            if key in limits:
                limits[low] = limits.pop(key)
    return document

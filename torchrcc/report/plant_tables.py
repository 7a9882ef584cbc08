"""A network's plan in figures: the flows, and what each product is made of."""

from __future__ import annotations

from collections import defaultdict

from torchrcc.network.plant import Network, Product, Value
from torchrcc.report.flow_diagram import flow_diagram
from torchrcc.results.formatting import exact, number
from torchrcc.results.markup import Markup, joined, table, tag

MOST_INGREDIENTS = 6


def network_plan(network: Network, flows: dict[str, float]) -> Markup:
    arcs = [(arc.name, exact(flows[arc.name])) for arc in network.arcs if flows[arc.name]]
    idle = len(network.arcs) - len(arcs)
    recipes = _recipes(network, flows)
    pools, products = (
        [(name, number(sum(recipes[name].values())), _described(recipes[name])) for name in names]
        for names in (network.pools, network.products)
    )
    qualities = [
        row
        for name, product in network.products.items()
        if recipes[name]
        for row in _qualities(network, product, recipes[name])
    ]
    flow, amount = (_with_unit(heading, network.units.flow) for heading in ("flow", "amount"))
    carried = [tag("h3", "Flows"), tag("div", table(("Arc", flow), arcs), class_="exact")]
    if idle:
        carried.append(tag("p", f"Idle arcs, not listed: {idle:,}.", class_="aside"))
    parts = [tag("h3", "Products"), table(("Product", amount, "made of"), products)]
    if any(network.levels.values()):  # in series, the flows do not show at a glance what a pool holds
        parts += [tag("h3", "Pools"), table(("Pool", amount, "made of"), pools)]
    if qualities:
        parts.append(tag("h3", "Qualities"))
        parts.append(table(("Quality", "lower limit", "in the blend", "upper limit"), qualities))
        if any(isinstance(value, str) for item in network.inputs.values() for value in item.quality.values()):
            parts.append(tag("p", "With each uncertain assay at its mean.", class_="aside"))
    tables = tag("div", tag("div", *carried), tag("div", *parts), class_="side-by-side")
    return joined([flow_diagram(network, flows), tables])


def _with_unit(heading: str, unit: str) -> str:
    return f"{heading} ({unit})" if unit else heading


def _recipes(network: Network, flows: dict[str, float]) -> dict[str, dict[str, float]]:
    """How much of each input passes through each pool, and ends in each product."""
    recipes = {name: {name: 1.0} for name in network.inputs}
    for name in (*network.levels, *network.products):
        recipes[name] = defaultdict(float)
        for arc in network.arcs_into[name]:
            total = sum(recipes[arc.source].values())
            for origin, amount in recipes[arc.source].items() if flows[arc.name] > 0 else ():
                recipes[name][origin] += flows[arc.name] * amount / total
    return recipes


def _described(recipe: dict[str, float]) -> str:
    names = sorted(recipe, key=recipe.__getitem__, reverse=True)
    parts = [
        f"{name} {number(100 * recipe[name] / sum(recipe.values()), 3)}%" for name in names[:MOST_INGREDIENTS]
    ]
    return ", ".join(parts + ["…"] * (len(names) > MOST_INGREDIENTS)) or "-"


def _typical(network: Network, value: Value) -> float:
    if not isinstance(value, str):
        return value
    assert network.uncertainty is not None
    at = network.uncertainty._layout.names.index(value)
    low, high = network.range_of(value)
    return sum(min(max(end[at].item(), low), high) for end in network.uncertainty._mean) / 2


def _qualities(network: Network, product: Product, recipe: dict[str, float]) -> list[tuple[str, ...]]:
    limits = {(limit.quality, limit.sign): number(limit.limit) for limit in product.specifications}
    rows: list[tuple[str, ...]] = []
    for quality in dict.fromkeys(limit.quality for limit in product.specifications):
        content = sum(
            amount * _typical(network, network.inputs[name].quality[quality])
            for name, amount in recipe.items()
        )
        blend = number(content / sum(recipe.values()), 5)
        rows.append(
            (
                _with_unit(f"{quality} in {product.name}", network.units.quality.get(quality, "")),
                limits.get((quality, -1), "-"),
                blend,
                limits.get((quality, 1), "-"),
            )
        )
    return rows

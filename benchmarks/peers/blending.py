"""A pooling network's rules, from its file's dict and the flow on each arc. It uses nothing of torchrcc."""

from graphlib import TopologicalSorter

import numpy as np

Flows = dict[tuple[str, str], float]


class Blending:
    """A quality that is uncertain counts at its mean."""

    def __init__(self, document: dict) -> None:
        self.inputs, self.pools, self.products = (
            {node["name"]: node for node in document[kind]} for kind in ("inputs", "pools", "products")
        )
        self.arcs = {(arc["from"], arc["to"]): arc for arc in document["arcs"]}
        self.nodes = self.inputs | self.pools | self.products
        self.entering = {name: [] for name in self.nodes}
        self.leaving = {name: [] for name in self.nodes}
        for arc in self.arcs:
            self.leaving[arc[0]].append(arc)
            self.entering[arc[1]].append(arc)
        sources = {name: [arc[0] for arc in arcs] for name, arcs in self.entering.items()}
        self.order = [name for name in TopologicalSorter(sources).static_order() if name not in self.inputs]
        self.assays = {
            key: np.array([_mean(item["quality"][key]) for item in self.inputs.values()])
            for key in document["qualities"]
        }

    def through(self, node: str) -> list[tuple[str, str]]:
        return self.leaving[node] if node in self.inputs else self.entering[node]

    def most(self, place: str | tuple[str, str]) -> float:
        item = self.nodes[place] if isinstance(place, str) else self.arcs[place]
        most = item.get("max", item.get("capacity"))
        return np.inf if most is None else most

    def margin(self, arc: tuple[str, str]) -> float:
        """What a unit on this arc earns."""
        cost = self.arcs[arc].get("cost", 0) + self.inputs.get(arc[0], {}).get("cost", 0)
        return self.products.get(arc[1], {}).get("price", 0) - cost

    def limits(self, product: str) -> list[tuple[str, int, float]]:
        """Each (quality, sign, limit) says that sign · (quality − limit) ≤ 0."""
        return [
            (key, sign, limit)
            for side, sign in (("quality_max", 1), ("quality_min", -1))
            for key, limit in self.products[product].get(side, {}).items()
            if limit is not None
        ]

    def profit(self, flows: Flows) -> float:
        return sum(self.margin(arc) * flow for arc, flow in flows.items())

    def recipes(self, flows: Flows) -> dict[str, np.ndarray]:
        """Each node's part of each input; zeros where nothing flows."""
        recipes = dict(zip(self.inputs, np.eye(len(self.inputs)), strict=True))
        for name in self.order:
            mixed = sum(
                (flows[arc] * recipes[arc[0]] for arc in self.entering[name]), np.zeros(len(self.inputs))
            )
            recipes[name] = mixed / (mixed.sum() or 1.0)
        return recipes

    def breach(self, flows: Flows) -> float:
        """The greatest breach of any rule, relative to the largest flow and to a quality's size."""
        total = {name: sum(flows[arc] for arc in self.through(name)) for name in self.nodes}
        excess = [max(-flow, flow - self.most(arc)) for arc, flow in flows.items()]
        for name, amount in total.items():
            excess += [amount - self.most(name), self.nodes[name].get("min", 0) - amount]
        excess += [abs(total[name] - sum(flows[arc] for arc in self.leaving[name])) for name in self.pools]
        recipes = self.recipes(flows)
        for name in self.products:
            for key, sign, limit in self.limits(name):
                size = np.abs(self.assays[key]).max() or 1.0
                excess.append(total[name] * sign * (recipes[name] @ self.assays[key] - limit) / size)
        return max(excess) / (max(flows.values()) or 1.0)


def by_ends(named: dict[str, float]) -> Flows:
    """From the names that torchrcc gives, such as "A -> pool"."""
    return {tuple(name.split(" -> ")): flow for name, flow in named.items()}


def _mean(quality: float | dict) -> float:
    return quality["mean"] if isinstance(quality, dict) else quality

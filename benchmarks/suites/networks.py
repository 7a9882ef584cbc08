"""The classical pooling networks, read from the bundled files without torchrcc's own reader."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import torchrcc.problems
from benchmarks.suites.task import Task
from tests.reference.cases import NETWORKS as PROFITS
from torchrcc.network.problem import NetworkProblem

FOLDER = Path(torchrcc.problems.__file__).parent / "networks"


class Plant:
    """The proportion formulation: a share for each arc into a pool, and a flow for each arc to a product."""

    def __init__(self, document: dict) -> None:
        self.inputs, self.pools, self.products = (
            {node["name"]: node for node in document[kind]} for kind in ("inputs", "pools", "products")
        )
        self.arcs = {(arc["from"], arc["to"]): arc for arc in document["arcs"]}
        self.feeds = [arc for arc in self.arcs if arc[1] in self.pools]
        self.deliveries = [arc for arc in self.arcs if arc[1] in self.products]
        self.upper = [1.0] * len(self.feeds) + [
            min(self.arcs[arc]["capacity"] or np.inf, self.products[arc[1]]["max"]) for arc in self.deliveries
        ]

    def split(self, entries: list) -> tuple[dict, dict]:
        count = len(self.feeds)
        return dict(zip(self.feeds, entries[:count], strict=True)), dict(
            zip(self.deliveries, entries[count:], strict=True)
        )

    def paths(self, shares: dict, flows: dict) -> dict:
        """The amount on each route from an input to a product, by the nodes along it."""
        direct = {arc: flow for arc, flow in flows.items() if arc[0] in self.inputs}
        return direct | {
            (source, pool, product): share * flow
            for (source, pool), share in shares.items()
            for (start, product), flow in flows.items()
            if start == pool
        }

    def model(self, shares: dict, paths: dict) -> tuple:
        """The loss, inequalities and equalities. Each limit is divided by its own size."""
        through, carried, loss, limits = {}, {}, 0, []
        for route, amount in paths.items():
            legs = list(zip(route, route[1:], strict=False))
            cost = self.inputs[route[0]]["cost"] + sum(self.arcs[leg]["cost"] for leg in legs)
            loss = loss + (cost - self.products[route[-1]]["price"]) * amount
            carried.setdefault(route[-1], []).append((self.inputs[route[0]]["quality"], amount))
            for place in (*route, *legs):
                through.setdefault(place, []).append(amount)
        for place, item in (self.inputs | self.pools | self.products | self.arcs).items():
            total = sum(through[place])
            if most := item.get("max") or item.get("capacity"):
                limits.append(total / most - 1)
            if item.get("min"):
                limits.append(1 - total / item["min"])
        for name, product in self.products.items():
            for key, sign in (("quality_max", 1), ("quality_min", -1)):
                for quality, limit in product[key].items():
                    if limit is not None:
                        excess = sum((values[quality] - limit) * amount for values, amount in carried[name])
                        limits.append(sign * excess / (product["max"] * (abs(limit) or 1)))
        wholes = [sum(share for arc, share in shares.items() if arc[1] == pool) - 1 for pool in self.pools]
        return loss, limits, wholes

    def formula(self, x, m):
        return self.evaluated(m.entries(x))

    def evaluated(self, entries) -> tuple:
        shares, flows = self.split(list(entries))
        return self.model(shares, self.paths(shares, flows))

    def point(self, named_flows: dict[str, float]) -> np.ndarray:
        """The shares and flows of a plan that gives the flow on every arc. An idle pool has equal shares."""
        flows = {arc: named_flows[" -> ".join(arc)] for arc in self.arcs}
        shares = []
        for feed in self.feeds:
            rivals = [flows[arc] for arc in self.feeds if arc[1] == feed[1]]
            shares.append(flows[feed] / sum(rivals) if sum(rivals) else 1 / len(rivals))
        return np.array(shares + [flows[arc] for arc in self.deliveries])


@dataclass(frozen=True, kw_only=True)
class NetworkTask(Task):
    """torchrcc solves the file as a user would. Its plan is judged by the formulas here."""

    file: Path
    plant: Plant

    def problem(self) -> NetworkProblem:
        return NetworkProblem(self.file)

    def point(self, problem, plan) -> np.ndarray:
        return self.plant.point(problem.flows(plan))


def read_document(name: str) -> dict:
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def network_task(name: str) -> NetworkTask:
    plant = Plant(read_document(name))
    upper = np.array(plant.upper)
    return NetworkTask(
        plant.formula, 0 * upper, upper, -PROFITS[name], file=FOLDER / f"{name}.json", plant=plant
    )


NETWORKS = {name: network_task(name) for name in PROFITS}

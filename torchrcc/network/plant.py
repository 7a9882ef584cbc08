"""A pooling network, as read from its file."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from pathlib import Path

from torchrcc.ambiguity.sets import Uncertainty
from torchrcc.tables.history import History

# A number, or the name of the uncertain parameter that stands in its place.
Value = float | str


@dataclass(frozen=True)
class Input:
    name: str
    cost: Value
    least: float
    most: float
    quality: dict[str, Value]


@dataclass(frozen=True)
class Pool:
    name: str
    capacity: float


@dataclass(frozen=True)
class Specification:
    """One limit on one quality of a product: sign · (quality − limit) ≤ 0."""

    quality: str
    sign: int
    limit: float

    def label(self, product: str) -> str:
        return f"the {'upper' if self.sign > 0 else 'lower'} limit on {self.quality} in {product}"


@dataclass(frozen=True)
class Product:
    name: str
    price: Value
    least: float
    most: float
    specifications: tuple[Specification, ...]
    demand: Value | None  # None: all that is made is sold
    storage_cost: Value
    quadratic_storage_cost: Value
    delta: float


@dataclass(frozen=True)
class Arc:
    source: str
    target: str
    capacity: float
    cost: Value

    @property
    def name(self) -> str:
        return f"{self.source} -> {self.target}"


@dataclass(frozen=True)
class Units:
    """Labels for the report; nothing is converted. One that is not given is empty."""

    flow: str
    money: str  # of the profit
    price: str  # of costs and prices
    quality: dict[str, str]


@dataclass(frozen=True)
class Network:
    """A missing upper limit is infinite."""

    path: Path
    name: str
    inputs: dict[str, Input]
    pools: dict[str, Pool]
    products: dict[str, Product]
    arcs: tuple[Arc, ...]
    delta: float
    units: Units
    uncertainty: Uncertainty | None
    ranges: dict[str, tuple[float, float]]  # of the uncertain parameters
    history: Path | None  # None too for a table given in memory
    table: History | None  # the history's columns
    # How to read the history: the keywords of `read_history`, and the column of each parameter that has one.
    history_options: dict[str, str]
    columns: dict[str, str]

    @cached_property
    def feeds(self) -> list[Arc]:
        """The arcs to pools, from inputs or from other pools."""
        return [arc for arc in self.arcs if arc.target in self.pools]

    @cached_property
    def deliveries(self) -> list[Arc]:
        """The arcs to products, from pools or straight from inputs."""
        return [arc for arc in self.arcs if arc.target in self.products]

    @cached_property
    def arcs_into(self) -> dict[str, list[Arc]]:
        arcs: dict[str, list[Arc]] = {name: [] for name in (*self.pools, *self.products)}
        for arc in self.arcs:
            arcs[arc.target].append(arc)
        return arcs

    @cached_property
    def arcs_from(self) -> dict[str, list[Arc]]:
        arcs: dict[str, list[Arc]] = {name: [] for name in (*self.inputs, *self.pools)}
        for arc in self.arcs:
            arcs[arc.source].append(arc)
        return arcs

    def arcs_at(self, node: str) -> list[Arc]:
        """The arcs whose flows add up to a node's amount."""
        return self.arcs_into[node] if node in self.products else self.arcs_from[node]

    @cached_property
    def least_at(self) -> dict[str, float]:
        """The nodes that have a least amount."""
        return {name: node.least for name, node in (self.inputs | self.products).items() if node.least > 0}

    @cached_property
    def most_at(self) -> dict[str, float]:
        most = {name: node.most for name, node in (self.inputs | self.products).items()}
        return most | {name: pool.capacity for name, pool in self.pools.items()}

    @cached_property
    def levels(self) -> dict[str, int]:
        """For each pool, the most pools in series before it; lower levels come first.

        Raises graphlib's CycleError if pools feed each other.
        """
        before = {
            name: [arc.source for arc in self.arcs_into[name] if arc.source in self.pools]
            for name in self.pools
        }
        levels: dict[str, int] = {}
        for name in TopologicalSorter(before).static_order():
            levels[name] = max((levels[source] + 1 for source in before[name]), default=0)
        return {name: levels[name] for name in sorted(self.pools, key=levels.__getitem__)}

    @cached_property
    def origins(self) -> dict[str, list[str]]:
        """The inputs that can reach each node, in the file's order."""
        place = {name: at for at, name in enumerate(self.inputs)}
        origins = {name: [name] for name in self.inputs}
        for name in (*self.levels, *self.products):
            reaching = set().union(*(origins[arc.source] for arc in self.arcs_into[name]))
            origins[name] = sorted(reaching, key=place.__getitem__)
        return origins

    @cached_property
    def ingredients(self) -> dict[str, list[Input]]:
        """The inputs that can reach each product."""
        return {name: [self.inputs[origin] for origin in self.origins[name]] for name in self.products}

    def upstream_of(self, product: str) -> Network:
        """The part of the network that can supply one product."""
        nodes, waiting = {product}, [product]
        arcs: list[Arc] = []
        while waiting:
            for arc in self.arcs_into[waiting.pop()]:
                arcs.append(arc)
                if arc.source in self.pools and arc.source not in nodes:
                    nodes.add(arc.source)
                    waiting.append(arc.source)
        return replace(
            self,
            inputs={item.name: item for item in self.ingredients[product]},
            pools={name: pool for name, pool in self.pools.items() if name in nodes},
            products={product: self.products[product]},
            arcs=tuple(arcs),
        )

    def range_of(self, value: Value) -> tuple[float, float]:
        return self.ranges[value] if isinstance(value, str) else (value, value)

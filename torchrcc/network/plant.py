"""A pooling network, as read from its file."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from torchrcc.model.moment_set import MomentSet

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
class Network:
    """A missing upper limit is infinite."""

    path: Path
    name: str
    inputs: dict[str, Input]
    pools: dict[str, Pool]
    products: dict[str, Product]
    arcs: tuple[Arc, ...]
    delta: float
    uncertainty: MomentSet | None
    history: Path | None
    # How to read the history: the keywords of `read_history`, and the column of each parameter that has one.
    history_options: dict[str, str]
    columns: dict[str, str]

    @cached_property
    def feeds(self) -> list[Arc]:
        """The arcs from inputs to pools."""
        return [arc for arc in self.arcs if arc.target in self.pools]

    @cached_property
    def deliveries(self) -> list[Arc]:
        """The arcs to products, from pools or straight from inputs."""
        return [arc for arc in self.arcs if arc.target in self.products]

    @cached_property
    def arcs_into(self) -> dict[str, list[Arc]]:
        return {
            name: [arc for arc in self.arcs if arc.target == name] for name in (*self.pools, *self.products)
        }

    @cached_property
    def arcs_from(self) -> dict[str, list[Arc]]:
        return {
            name: [arc for arc in self.arcs if arc.source == name] for name in (*self.inputs, *self.pools)
        }

    @cached_property
    def ingredients(self) -> dict[str, list[Input]]:
        """The inputs that can reach each product."""
        reaching = {name: {name} for name in self.inputs}
        reaching |= {name: {arc.source for arc in self.arcs_into[name]} for name in self.pools}
        found = {}
        for product in self.products:
            names = set().union(*(reaching[arc.source] for arc in self.arcs_into[product]))
            found[product] = [item for name, item in self.inputs.items() if name in names]
        return found

    @cached_property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        if self.uncertainty is None:
            return {}
        layout = self.uncertainty._layout
        return dict(
            zip(layout.names, zip(layout.lower.tolist(), layout.upper.tolist(), strict=True), strict=True)
        )

    def range_of(self, value: Value) -> tuple[float, float]:
        return self._ranges[value] if isinstance(value, str) else (value, value)

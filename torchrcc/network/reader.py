"""Read a network file. docs/networks.md describes the format."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from graphlib import CycleError
from pathlib import Path
from typing import Any

from torchrcc.errors import InputError
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.network.fields import Fields, checked_name
from torchrcc.network.plant import Arc, Input, Network, Pool, Product, Specification, Units
from torchrcc.network.uncertainty import Parameters
from torchrcc.tables.document import read_document
from torchrcc.tables.names import find, listed, quoted, suggestion
from torchrcc.tables.text import FilePath

FORMAT_VERSION = 1
MAX_NODES = 500  # of each kind
MAX_ARCS = 5000
MAX_QUALITIES = 100
MOST_NAMED = 12  # pools of a cycle, in a message
BUNDLED = Path(__file__).parent.parent / "problems" / "networks"

_STORAGE_COSTS = ("storage_cost", "quadratic_storage_cost")
_LIMITS = (("quality_min", -1), ("quality_max", 1))
_KEYS = {
    "network": "format_version name source description delta history units "
    "qualities inputs pools products arcs",
    "units": "flow money price quality",
    "input": "name description cost min max quality",
    "pool": "name description capacity",
    "product": "name description price min max quality_min quality_max delta demand "
    + " ".join(_STORAGE_COSTS),
    "arc": "from to description capacity cost",
}


def read_network(file: FilePath | None, history: Any = None) -> Network:
    """The network in a JSON or YAML file, or the bundled one of that name. `history` replaces its table."""
    path = _located(file)
    document = read_document(path)
    _check_version(path, document)
    network = _Reader(path, Fields(str(path), document, _KEYS["network"].split()), history).network()
    _check_pools(network)
    return network


def _located(file: FilePath | None) -> Path:
    bundled = {path.stem: path for path in sorted(BUNDLED.iterdir()) if path.suffix in (".json", ".yaml")}
    if not isinstance(file, str | os.PathLike) or not str(file):
        raise InputError(
            f"Name a network with problem.file=plant.json, or one that is bundled: {listed(bundled)}."
        )
    return bundled[str(file)] if str(file) in bundled and not os.path.isfile(file) else Path(file)


def _check_version(path: Path, document: Any) -> None:
    # Before the keys are checked, since a later version may have others.
    if isinstance(document, dict) and "format_version" in document:
        version = Fields(str(path), {"format_version": document["format_version"]}, ["format_version"])
        if (number := version.number("format_version")) != FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version {number:g}, and this torchrcc reads version {FORMAT_VERSION}."
            )


def _check_pools(network: Network) -> None:
    try:
        pools = network.levels
    except CycleError as error:
        cycle = list(map(quoted, error.args[1]))
        shown = cycle if len(cycle) <= MOST_NAMED else [*cycle[: MOST_NAMED - 2], "...", *cycle[-2:]]
        raise InputError(
            f"{network.path}: the pools {' -> '.join(shown)} form a cycle, which is not supported. "
            "Remove one of its arcs, or merge these pools."
        ) from None
    for name in pools:
        for arcs, side in ((network.arcs_into[name], "into"), (network.arcs_from[name], "out of")):
            if not arcs:
                raise InputError(f"{network.path}, pool {quoted(name)}: no arc runs {side} it; add one.")


class _Reader:
    def __init__(self, path: Path, top: Fields, history: Any) -> None:
        self.path, self.top = path, top
        self.delta = top.probability("delta", 0.05)
        self.parameters = Parameters(path, top.values.get("history"), history)
        self.kinds: dict[str, str] = {}
        self.spellings: dict[str, str | None] = {}  # since a search for a name reads every node
        self.qualities: list[str] = []
        for entry in top.items("qualities", MAX_QUALITIES, required=False):
            if (name := checked_name(f"{path}: a quality", entry)) in self.qualities:
                raise InputError(f"{path}: the quality {quoted(name)} is listed twice.")
            self.qualities.append(name)

    def network(self) -> Network:
        entries = self.top.items("arcs", MAX_ARCS)
        inputs = {name: self._input(name, fields) for name, fields in self._nodes("input")}
        pools = {
            name: Pool(name, fields.amount("capacity", math.inf)) for name, fields in self._nodes("pool")
        }
        products = {name: self._product(name, fields) for name, fields in self._nodes("product")}
        arcs: dict[str, Arc] = {}
        for number, entry in enumerate(entries, 1):
            arc = self._arc(Fields(f"{self.path}, arc {number}", entry, _KEYS["arc"].split()), arcs)
            arcs[arc.name] = arc
        uncertainty = self.parameters.uncertainty()
        return Network(
            path=self.path,
            name=self.top.name("name") if "name" in self.top else self.path.stem,
            inputs=inputs,
            pools=pools,
            products=products,
            arcs=tuple(arcs.values()),
            delta=self.delta,
            units=self._units(),
            uncertainty=uncertainty,
            ranges=self.parameters.ranges(uncertainty),
            history=self.parameters.source if isinstance(self.parameters.source, Path) else None,
            table=self.parameters.table,
            history_options=self.parameters.history_options,
            columns=self.parameters.columns,
        )

    def _units(self) -> Units:
        fields = Fields(f"{self.path}, units", self.top.values.get("units") or {}, _KEYS["units"].split())
        flow, money, price = (fields.name(key) if key in fields else "" for key in ("flow", "money", "price"))
        given = self._by_quality(fields, "quality")
        return Units(flow, money, price, {key: given.name(key) for key in self.qualities if key in given})

    def _nodes(self, kind: str) -> Iterator[tuple[str, Fields]]:
        for number, entry in enumerate(self.top.items(f"{kind}s", MAX_NODES, required=kind != "pool"), 1):
            given = entry.get("name") if isinstance(entry, dict) else None
            label = f"{self.path}, {kind} {quoted(given) if isinstance(given, str) else number}"
            fields = Fields(label, entry, _KEYS[kind].split())
            if (name := fields.name("name")) in self.kinds:
                raise InputError(
                    f"{label}: the name is already used among the {self.kinds[name]}s; rename one."
                )
            self.kinds[name] = kind
            yield name, fields

    def _by_quality(self, fields: Fields, key: str) -> Fields:
        return Fields(f"{fields.label}, {key}", fields.values.get(key) or {}, self.qualities, "quality")

    def _input(self, name: str, fields: Fields) -> Input:
        cost = self.parameters.value(fields, "cost", f"cost of {name}")
        given = self._by_quality(fields, "quality")
        quality = {key: self.parameters.value(given, key, f"{key} of {name}") for key in self.qualities}
        return Input(name, cost, *_least_and_most(fields), quality)

    def _product(self, name: str, fields: Fields) -> Product:
        if name == OBJECTIVE:
            raise InputError(f"{fields.label}: that name is reserved for the profit; rename the product.")
        for key in _STORAGE_COSTS:
            if key in fields and "demand" not in fields:
                raise InputError(
                    f"{fields.place(key)} needs a 'demand'; with none, all that is made is sold."
                )
        value = self.parameters.value
        least, most = _least_and_most(fields)
        return Product(
            name=name,
            price=value(fields, "price", f"price of {name}"),
            least=least,
            most=most,
            specifications=self._specifications(fields),
            demand=value(fields, "demand", f"demand for {name}") if "demand" in fields else None,
            storage_cost=value(fields, "storage_cost", f"storage cost of {name}", 0.0),
            quadratic_storage_cost=value(fields, _STORAGE_COSTS[1], f"quadratic storage cost of {name}", 0.0),
            delta=fields.probability("delta", self.delta),
        )

    def _specifications(self, fields: Fields) -> tuple[Specification, ...]:
        limits: dict[tuple[str, int], float] = {}
        for key, sign in _LIMITS:
            given = self._by_quality(fields, key)
            for quality in self.qualities:
                if quality in given and not (sign > 0 and given.is_infinite(quality)):
                    limits[quality, sign] = given.number(quality)
        for quality in self.qualities:
            if limits.get((quality, -1), -math.inf) > limits.get((quality, 1), math.inf):
                raise InputError(
                    f"{fields.label}: the quality_min of {quoted(quality)} is above its quality_max."
                )
        return tuple(Specification(quality, sign, limit) for (quality, sign), limit in limits.items())

    def _arc(self, fields: Fields, earlier: dict[str, Arc]) -> Arc:
        source, target = (self._node(fields, key) for key in ("from", "to"))
        name = f"{source} -> {target}"
        fields.label += f" ({name})"
        kinds = self.kinds[source], self.kinds[target]
        if kinds[0] == "product" or kinds[1] == "input":
            raise InputError(f"{fields.label}: an arc must run from an input or pool to a pool or product.")
        if source == target:
            raise InputError(f"{fields.label}: a pool cannot feed itself; remove this arc.")
        if name in earlier:
            raise InputError(f"{fields.label}: this arc is listed twice; keep one.")
        cost = self.parameters.value(fields, "cost", f"cost of {name}", 0.0)
        return Arc(source, target, fields.amount("capacity", math.inf), cost)

    def _node(self, fields: Fields, key: str) -> str:
        written = fields.name(key)
        if written not in self.spellings:
            self.spellings[written] = find(written, self.kinds)
        if (name := self.spellings[written]) is None:
            raise InputError(
                f"{fields.place(key)} is {quoted(written)}, which is not an input, pool or product. "
                + suggestion(written, self.kinds)
            )
        return name


def _least_and_most(fields: Fields) -> tuple[float, float]:
    least, most = fields.amount("min", 0.0), fields.amount("max", math.inf)
    if least > most:
        raise InputError(f"{fields.label}: 'min' is {least:g}, above 'max', which is {most:g}.")
    return least, most

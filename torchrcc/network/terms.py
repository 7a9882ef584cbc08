"""Between the solver's variables and the plant's own terms: one flow for each arc.

Each function takes any problem, and leaves one that is not a network as it is.
"""

from __future__ import annotations

import itertools
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.formulation.problem import Problem
from torchrcc.model.declarations import OBJECTIVE, Variable
from torchrcc.model.layout import Layout
from torchrcc.network.amounts import greatest
from torchrcc.network.incidence import constant
from torchrcc.network.limits import named_breaches, named_limits, with_named_slopes
from torchrcc.network.plant import Arc, Network, Value
from torchrcc.network.problem import NetworkProblem
from torchrcc.results.result import Result, Risk
from torchrcc.tables import plan as plan_files
from torchrcc.tables.document import read_document
from torchrcc.tables.names import listed, quoted
from torchrcc.tables.text import FilePath

_UNITS: WeakKeyDictionary[Problem, dict[str, str]] = WeakKeyDictionary()  # a report asks for thousands


def in_user_terms(problem: Problem, result: Result) -> Result:
    """The result, for showing: flows on arcs, plainly named limits, and the parameters that matter."""
    if not isinstance(problem, NetworkProblem) or "flow" not in result.x:
        return result
    flows = problem.flows(result.x)
    limits = named_limits(problem, flows)
    return replace(
        with_named_slopes(problem, result, limits),
        x={name: constant(flow) for name, flow in flows.items()},
        breaches=named_breaches(result, limits),
        risks={name: _on_own_parameters(problem, name, risk) for name, risk in result.risks.items()},
    )


def unit_of(problem: Problem, name: str) -> str:
    """Of "objective", an arc, an uncertain parameter or a plainly named limit. Empty if none is known."""
    if not isinstance(problem, NetworkProblem):
        return ""
    if problem not in _UNITS:
        _UNITS[problem] = _units(problem)
    return _UNITS[problem].get(name, "")


def _units(problem: NetworkProblem) -> dict[str, str]:
    network, units = problem.network, problem.network.units
    values: list[tuple[Value | None, str]] = [(arc.cost, units.price) for arc in network.arcs]
    for item in network.inputs.values():
        values += [
            (item.cost, units.price),
            *((item.quality[key], unit) for key, unit in units.quality.items()),
        ]
    for product in network.products.values():
        values += [
            (product.price, units.price),
            (product.storage_cost, units.price),
            (product.demand, units.flow),
        ]
    named = {arc.name: units.flow for arc in network.arcs}
    for limit in named_limits(problem, dict.fromkeys(named, 0.0)).values():
        named[limit.label] = units.flow if limit.quality is None else units.quality.get(limit.quality, "")
    places: list[str | Arc] = [*network.arcs, *network.most_at]
    named |= {greatest(network, place): units.flow for place in places}
    return (
        named | {value: unit for value, unit in values if isinstance(value, str)} | {OBJECTIVE: units.money}
    )


def _on_own_parameters(problem: NetworkProblem, name: str, risk: Risk) -> Risk:
    """A cost has no part in a quality, nor an assay in the profit."""
    blend = problem._qualities.uncertain.get(name)
    used = set(blend.parameters if blend else problem._profit.parameters)
    atoms = {parameter: values for parameter, values in risk.atoms.items() if parameter in used}
    return replace(risk, atoms=atoms or risk.atoms)


def solver_plan(problem: Problem, plan: Any) -> Mapping[str, Any]:
    """The `x` that `audit` needs, from a plan's file or values by name; for a network, also from pandas."""
    if not isinstance(problem, NetworkProblem):
        variables = Layout("variable", problem.variables, Variable)
        return plan if isinstance(plan, Mapping) else plan_files.read_plan(plan, variables)
    names = [arc.name for arc in problem.network.arcs]
    if isinstance(plan, Mapping) and "flow" in plan and not {"from", "to"} <= set(plan):
        return plan
    if not isinstance(plan, str | os.PathLike):
        source, entries = "The plan", plan_files.arc_entries("The plan", plan)
    elif Path(plan).suffix.lower() in plan_files.DOCUMENTS:
        source, document = str(plan), read_document(plan, plan_files.MAX_RESULT_BYTES)
        if plan_files.is_result(document):
            return _earlier_plan(problem, plan, document)
        entries = plan_files.mapping_entries(source, document)
    else:
        source, entries = str(plan), plan_files.table_entries(plan, names)
    return _from_flows(problem.network, source, plan_files.matched(source, entries, names))


def _earlier_plan(problem: NetworkProblem, path: FilePath, document: dict[str, Any]) -> Mapping[str, Any]:
    """A result's exact `x` or, if the network's arcs have changed since, its flows."""
    variables = Layout("variable", problem.variables, Variable)
    if document.get("flows") is None:
        return plan_files.read_plan(path, variables)
    names = [arc.name for arc in problem.network.arcs]
    flows = plan_files.matched(str(path), plan_files.mapping_entries(str(path), document["flows"]), names)
    entries = itertools.islice(plan_files.mapping_entries(str(path), document["x"]), variables.size + 1)
    stored = {name: value for _, name, value in entries}
    if list(stored) == variables.names and len(flows) == len(names):
        x = dict(variables.unpack(constant(list(stored.values()))))
        now = problem.flows(x)
        if torch.allclose(constant([now[name] for name in flows]), constant(list(flows.values())), 1e-12, 0):
            return x
    return _from_flows(problem.network, str(path), flows)


def _from_flows(network: Network, source: str, given: dict[str, float]) -> dict[str, Tensor]:
    """A pool whose two sides differ gets shares that do not sum to 1, so the flows stay as given."""
    if absent := [arc.name for arc in network.arcs if arc.name not in given]:
        warnings.warn(f"{source} does not list {listed(absent)}; those flows were taken as 0.", stacklevel=3)
    flows = {arc: given.get(arc.name, 0.0) for arc in network.arcs}
    for arc, flow in flows.items():
        if flow < 0:
            raise InputError(f"{source}: the flow {quoted(arc.name)} is {flow:g}; it cannot be negative.")
    shares: dict[Arc, float] = {}
    for pool in network.pools:
        feeds = network.arcs_into[pool]
        received, sent = (sum(flows[arc] for arc in arcs) for arcs in (feeds, network.arcs_from[pool]))
        if (received == 0) != (sent == 0):
            raise InputError(
                f"{source}: the pool {quoted(pool)} receives {received:g} and sends {sent:g}. "
                "Give the flows on both its sides."
            )
        if abs(received - sent) <= 1e-12 * sent:
            sent = received
        shares |= {arc: flows[arc] / sent if sent else 1 / len(feeds) for arc in feeds}
    plan = {"share": constant([shares[arc] for arc in network.feeds])} if shares else {}
    return plan | {"flow": constant([flows[arc] for arc in network.deliveries])}

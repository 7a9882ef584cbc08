"""SCIP on the pq formulation of a pooling network, which has the tightest of the usual relaxations."""

from collections import defaultdict

import numpy as np
import pyscipopt

from benchmarks.peers.blending import Blending, Flows
from benchmarks.suites.networks import Plant


def solve_network(
    plant: Plant, seed: int, seconds: float, target: float | None = None
) -> tuple[np.ndarray | None, float]:
    """The best point found, and SCIP's proved lower bound on the loss. It stops at a loss of `target`."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": seconds, "randomization/randomseedshift": seed, "limits/gap": 1e-6})
    model.setParam("numerics/feastol", 1e-7)
    if target is not None:
        model.setParam("limits/primal", target)
    variables = [model.addVar(ub=upper) for upper in plant.upper]
    shares, flows = plant.split(variables)
    paths = {}
    for route, amount in plant.paths(shares, flows).items():
        paths[route] = model.addVar()
        model.addCons(paths[route] == amount)
    # Redundant products of the linear constraints, which tighten the relaxation.
    for arc, flow in flows.items():
        if arc[0] in plant.pools:
            model.addCons(sum(amount for route, amount in paths.items() if route[1:] == arc) == flow)
    for arc, share in shares.items():
        fed = sum(amount for route, amount in paths.items() if route[:2] == arc)
        model.addCons(fed <= plant.pools[arc[1]]["capacity"] * share)
    loss, limits, wholes = plant.model(shares, paths)
    model.addConss([limit <= 0 for limit in limits] + [whole == 0 for whole in wholes])
    model.setObjective(loss)
    model.optimize()
    if not model.getNSols():
        return None, model.getDualbound()
    return np.clip([model.getVal(variable) for variable in variables], 0, plant.upper), model.getDualbound()


def solve_blending(network: Blending, seed: int, seconds: float) -> tuple[list[tuple[float, Flows]], float]:
    """Each better plan with the CPU seconds at which it was found, and the proved bound on the profit.

    The formulation follows each input through the pools. With no arcs between pools it is the pq one.
    """
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": seconds, "randomization/randomseedshift": seed, "limits/gap": 1e-6})
    model.setParams({"numerics/feastol": 1e-7, "timing/clocktype": 1})
    total = pyscipopt.quicksum
    most = {arc: min(map(network.most, (arc, *arc))) for arc in network.arcs}
    flows = {arc: model.addVar(ub=None if limit == np.inf else limit) for arc, limit in most.items()}
    streams = {arc: {arc[0]: flow} for arc, flow in flows.items() if arc[0] in network.inputs}
    for name in network.order:
        received = defaultdict(list)
        for arc in network.entering[name]:
            for origin, stream in streams[arc].items():
                received[origin].append(stream)
        received = {origin: total(parts) for origin, parts in received.items()}
        if name in network.pools:
            streams |= _mixed(
                model, received, {arc: flows[arc] for arc in network.leaving[name]}, network.most(name)
            )
            continue
        for key, sign, limit in network.limits(name):
            excess = dict(zip(network.inputs, sign * (network.assays[key] - limit), strict=True))
            model.addCons(total(excess[origin] * amount for origin, amount in received.items()) <= 0)
    for name, node in network.nodes.items():
        amount = total(flows[arc] for arc in network.through(name))
        model.addCons(node.get("min", 0) <= (amount <= min(network.most(name), model.infinity())))
    model.setObjective(total(network.margin(arc) * flow for arc, flow in flows.items()), "maximize")
    model.optimize()
    plans, record = [], -np.inf
    for solution in sorted(model.getSols(), key=model.getSolTime):
        if (profit := model.getSolObjVal(solution)) > record:
            record = profit
            plan = {arc: max(model.getSolVal(solution, flow), 0.0) for arc, flow in flows.items()}
            plans.append((model.getSolTime(solution), plan))
    return plans, model.getDualbound()


def _mixed(model: pyscipopt.Model, received: dict, outlets: dict, capacity: float) -> dict:
    """Each input's stream on each outlet of one pool, with the redundant rows that tighten the relaxation."""
    total = pyscipopt.quicksum
    parts = {origin: model.addVar(ub=1) for origin in received}
    model.addCons(total(parts.values()) == 1)
    streams = {arc: {origin: model.addVar() for origin in received} for arc in outlets}
    for arc, flow in outlets.items():
        model.addConss([streams[arc][origin] == part * flow for origin, part in parts.items()])
        model.addCons(total(streams[arc].values()) == flow)
    for origin, part in parts.items():
        model.addCons(total(streams[arc][origin] for arc in outlets) == received[origin])
        if capacity < np.inf:
            model.addCons(received[origin] <= capacity * part)
    return streams

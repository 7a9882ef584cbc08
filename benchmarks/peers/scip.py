"""SCIP on the pq formulation of a pooling network, which has the tightest of the usual relaxations."""

import numpy as np
import pyscipopt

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

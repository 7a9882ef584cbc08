"""Random plan problems with a safe plan planted in each, and an independent judgement of a result.

With z the parameters' distances from their means, in deviations, each limit is linear in z at a fixed plan.
Limits, parameters and variables all have their own units. Only a proof calls the solver.
"""

from dataclasses import dataclass

import numpy as np
import torch

import torchrcc
from tests.reference.models import Formula, cantelli
from tests.reference.referee import budget_risk, risk_bound
from torchrcc import MomentSet, Outcome, Uncertain, Variable

KINDS = ("variances", "covariance", "budget")
ACCURACY = 1e-6  # of the referees
PROOF_SECONDS = 20


@dataclass(frozen=True)
class PlanCase:
    description: str
    problem: Formula
    planted: float  # the objective of a plan that is safe
    risk: object  # of the variables and a constraint's name: a bound from above


def _known(kind, random, mean, deviation):
    """The set, how far each a · z can reach with probability δ, and the risk of a vector of linear limits."""
    size, wide = len(mean), 30 if random.random() < 0.5 else 1
    low, high = -wide * random.uniform(2.5, 8, size), wide * random.uniform(2.5, 8, size)
    if kind == "budget":
        low, high, budget = -np.ones(size), np.ones(size), random.uniform(0.5, max(1, size / 2))
    ranges = mean + deviation * low, mean + deviation * high
    if kind == "budget":
        centre, unit = torch.tensor(mean), torch.tensor(deviation)
        known = MomentSet(
            {"w": Uncertain(*ranges, mean)}, support=lambda w: ((w["w"] - centre) / unit).abs().sum() - budget
        )
        shares = (budget - np.arange(size)).clip(0, 1)
        return (
            known,
            lambda slopes, delta: np.sort(np.abs(slopes))[:, ::-1] @ shares,
            lambda event: budget_risk(known, event, budget),
        )
    correlation = np.corrcoef(random.normal(size=(size, 2 * size + 2))).reshape(size, size)
    if kind == "covariance":
        known = MomentSet({"w": Uncertain(*ranges, mean)}, correlation * np.outer(deviation, deviation))
    else:
        known = MomentSet({"w": Uncertain(*ranges, mean, deviation**2)})

    def reach(slopes, delta):
        corner = np.maximum(slopes * low, slopes * high).sum(1)
        spread = (slopes @ correlation * slopes).sum(1) ** 0.5 if kind == "covariance" else abs(slopes).sum(1)
        return np.minimum(corner, cantelli(delta) * spread) if delta else corner

    return known, reach, lambda event: risk_bound(known, event)


def plan_case(index):
    random = np.random.default_rng([11, index])
    kind, joint = KINDS[index % len(KINDS)], bool(index // len(KINDS) % 2)
    size, width, count = 1 + index // (2 * len(KINDS)) % 12, random.integers(1, 5), random.integers(2, 5)
    delta = float(random.choice([0, 0.2, 0.4] if kind == "budget" else [0.01, 0.05, 0.1, 0.2]))
    deviation = 10 ** random.uniform(-3, 3, size)
    mean = deviation * random.uniform(-20, 20, size)
    known, reach, risk = _known(kind, random, mean, deviation)

    slopes = random.normal(size=(count, size)) * (random.random((count, size)) < 0.6)
    slopes[np.arange(count), random.integers(size, size=count)] += 1
    coupling = 0.3 * random.normal(size=(count, size, width)) * (slopes != 0)[..., None] * random.integers(2)
    planted, costs = random.uniform(0.3, 0.9, width), random.uniform(0.2, 1, width)
    # By Boole's inequality a joint constraint holds if each entry holds with its share of δ.
    needed = reach(slopes + coupling @ planted, delta / count if joint else delta)
    relief = needed[:, None] * random.uniform(-0.2, 1, (count, width))
    constants = needed * random.uniform(1.001, 1.1, count) - relief @ planted
    waves, ripple = random.uniform(4, 12, width), 0.1 * random.integers(2)
    units, lengths = 10 ** random.uniform(-4, 4, count), 10 ** random.uniform(-2, 3, width)
    arrays = mean, deviation, slopes, coupling, relief, constants, units, lengths, costs, waves
    mean, deviation, slopes, coupling, relief, constants, units, lengths, costs, waves = map(
        torch.tensor, arrays
    )
    groups = {"all": slice(None)} if joint else {f"limit {at}": slice(at, at + 1) for at in range(count)}

    def cost(shares):
        return 1 + costs @ shares + ripple * (waves * shares).sin().sum()

    def outcome(x, w):
        shares, z = x["x"] / lengths, (w["w"] - mean) / deviation
        limits = units * ((slopes + coupling @ shares) @ z - relief @ shares - constants)
        return Outcome(cost(shares), chance={name: limits[rows] for name, rows in groups.items()})

    return PlanCase(
        f"{kind}, {size} parameters, {width} variables, {count} {'joint' if joint else 'separate'} limits, "
        f"δ = {delta:g}",
        Formula(outcome, {"x": Variable(0, lengths)}, known, delta=delta),
        float(cost(torch.tensor(planted))),
        lambda x, name: risk(lambda w: outcome(x, w).chance[name]),
    )


def judged(case, result):
    """The referee that shows the plan safe, "programme" or "proof". Raises if the result is not right."""
    assert result.status == "solved", f"it is {result.status}, though a safe plan was planted"
    assert result.objective <= case.planted * (1 + 1e-4), f"{result.objective} is worse than {case.planted}"
    bound = max(case.risk(result.x, name) for name in result.risks)
    if bound <= case.problem.delta + ACCURACY:
        return "programme"
    # Where a range binds, the semidefinite programme's bound may be more than the risk.
    risks = result.risks
    if not all(risk.proved for risk in risks.values()):
        risks = torchrcc.audit(case.problem, result.x, prove=True, proof_time_limit=PROOF_SECONDS).risks
    assert all(risk.proved and risk.upper <= case.problem.delta for risk in risks.values()), (
        f"no proof closes, and the programme bounds the risk only by {bound:.7f}"
    )
    return "proof"

"""The global search of the master problem: by the diffusion or, if it is large and sparse, by hopping."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.cuts import CutTable
from torchrcc.diffusion.annealing import Findings
from torchrcc.diffusion.engine import usual_swarm
from torchrcc.diffusion.selection import distinct_best
from torchrcc.planning.assignments import Assignment, Assignments
from torchrcc.planning.landscape import PlanSwarm
from torchrcc.planning.master import Candidate, Master, by_rank


@dataclass(frozen=True)
class _Settings:
    # Every particle evaluates every cut, so the swarm carries those nearest to binding at the best few
    # points: some beside one for each variable, up to a limit.
    spare_cuts: int = 4
    most_cuts: int = 24
    reference_points: int = 4
    # The stages of a search grow with the root of its size, as the distance that a particle must diffuse
    # does.
    least_stages: float = 6
    stages_a_root: float = 1.5
    most_work: int = 200_000_000  # to which a search may be lengthened: numbers in a step, times stages
    linear_effort: float = 0.3  # a linear model has no other optimum, so the swarm only gives a start
    apart: float = 0.03  # in each coordinate of the unit box: particles this near are in one basin
    # So many of the best particles are refined, for each unit of effort up to a limit. Beyond `small`
    # variables a refinement costs more than the swarm, and half as many are.
    refined: int = 4
    most_effort_refined: float = 3
    small: int = 64
    kept: int = 16  # particles that start the next search
    # The independent particles agree if this share of them ends this near the best value, relatively.
    agreeing_share: float = 0.03
    same_value: float = 3e-3
    least_size: float = 1e-3  # of the objective's spread: what stands in for the size of a value near 0
    jury: int = 3  # independent particles that are refined, if too few got to the optimum by themselves
    most_hop_starts: int = 6  # each costs a descent


_SETTINGS = _Settings()


class Survey(NamedTuple):
    candidates: list[Candidate]  # the best first
    # Whether a longer search would be of no use: independent particles reached the best value too, or the
    # model is linear, or this search was only meant to give a start.
    agreed: bool
    spread: float  # of the objective over the box
    warm: np.ndarray  # points from which the next search should start


def surveys(master: Master, swarm: PlanSwarm, effort: float, floor: float) -> Iterator[np.ndarray | Survey]:
    """Searches globally, and yields the `Survey` last. `effort` lengthens the search, and is 1 as a rule.

    Basin hopping may take minutes, so it first yields each better feasible point. It stops at the loss
    `floor`.
    """
    if master.space.hops:
        yield from _hopped(master, effort, floor)
    else:
        yield _swarmed(master, swarm, effort)


def _swarmed(master: Master, swarm: PlanSwarm, effort: float) -> Survey:
    space = master.space
    findings, effort = _diffused(master, swarm, effort)
    radius = _SETTINGS.apart * space.size**0.5
    starts = _starts(master, findings, effort, radius)
    candidates = sorted((master.refine(start.clip(0, 1), thorough=False) for start in starts), key=by_rank)
    if space.integer.any():
        candidates = sorted(_reassigned(master, candidates), key=by_rank)
    candidates[0] = min(master.refine(candidates[0].point), candidates[0], key=by_rank)
    kept = distinct_best(findings.points, findings.merits, _SETTINGS.kept, radius / 3)
    warm = np.vstack([*(candidate.point for candidate in candidates), findings.points[kept]])
    agreed = master.is_linear or effort < 1 or _agreed(master, findings, candidates[0])
    return Survey(candidates, agreed, findings.spread, warm)


def _diffused(master: Master, swarm: PlanSwarm, effort: float) -> tuple[Findings, float]:
    """Returns the swarm's particles at its end, and the effort that it could afford."""
    space = master.space
    most = (
        _SETTINGS.spare_cuts
        if master.is_linear
        else min(_SETTINGS.spare_cuts + space.size, _SETTINGS.most_cuts)
    )
    cuts = master.nearest(np.vstack([master.warm, space.probes])[: _SETTINGS.reference_points], most)
    table = CutTable.of(cuts) if cuts else None
    stages, cost = int(_SETTINGS.least_stages + _SETTINGS.stages_a_root * space.size**0.5), swarm.cost(table)
    work = stages * usual_swarm(cost) * (cost + space.matrix.size // 4)
    effort = min(effort, _SETTINGS.linear_effort if master.is_linear else max(_SETTINGS.most_work // work, 1))
    constraints = sum(not master.is_objective(cut) for cut in cuts)
    return swarm.run(table, constraints, int(effort * stages), master.warm), effort


def _starts(master: Master, findings: Findings, effort: float, radius: float) -> np.ndarray:
    """Returns the particles to refine: the best of each basin, and the one that violates least."""
    usual = _SETTINGS.refined if master.space.size <= _SETTINGS.small else _SETTINGS.refined // 2
    count = 1 if master.is_linear else max(int(usual * min(effort, _SETTINGS.most_effort_refined)), 1)
    chosen = distinct_best(findings.points, findings.merits, count, radius)
    starts = findings.points[chosen] if len(chosen) else findings.points[:1]
    if count > 1 and np.linalg.norm(starts - findings.safest[0], axis=1).min() > radius:
        return np.vstack([starts, findings.safest[0]])
    return starts


def _agreed(master: Master, findings: Findings, best: Candidate) -> bool:
    if not best.feasible:
        return False
    # An objective with steep walls has a vast spread, beside which all its minima look alike.
    size = np.clip(abs(best.value), _SETTINGS.least_size * findings.spread, findings.spread)
    near = _SETTINGS.same_value * size
    points, values = findings.independent[:, :-1], findings.independent[:, -1]
    if (np.abs(values - best.value) < near).mean() > _SETTINGS.agreeing_share:
        return True
    has_integers = master.space.integer.any()
    if not master.cuts and not has_integers:
        return False
    # The swarm sees only some of the cuts, and many rows slow its last steps.
    jury = (master.refine(point.clip(0, 1), thorough=False) for point in points[: _SETTINGS.jury])
    if has_integers:
        jury = (Assignments(master).best(each, thorough=False) or each for each in jury)
    return any(each.feasible and abs(each.value - best.value) < near for each in jury)


def _hopped(master: Master, effort: float, floor: float) -> Iterator[np.ndarray | Survey]:
    """It sees every cut. The best warm point goes on from the last search."""
    space = master.space
    known = master.warm[: _SETTINGS.most_hop_starts]
    if not len(known):
        known = master.engine.random.random((1, space.size))
    first, *others = {point.tobytes(): space.rounded(point) for point in known}.values()
    problem, start = master.scaled(first, None, None, space.integer, sparse=True)
    search = master.sparse_search(problem, start)
    for best in search.hops(others, space.integer, effort, floor):
        if not best.rank[0]:
            yield space.snapped(best.point)
    candidate = master.candidate(problem, best)
    if space.integer.any():
        candidate = next(_reassigned(master, [candidate]))
    yield Survey(
        [candidate], search.settled and candidate.feasible, float(problem.scales[0]), candidate.point[None]
    )


def _reassigned(master: Master, candidates: list[Candidate]) -> Iterator[Candidate]:
    """Yields each candidate with better integers. Outer approximation finds the best in a linear model."""
    seen: set[Assignment] = set()
    for candidate in candidates:
        if (assignment := master.space.assignment(candidate.point)) not in seen:
            candidate = Assignments(master).best(candidate, thorough=not seen) or candidate
            seen |= {assignment, master.space.assignment(candidate.point)}
        yield candidate

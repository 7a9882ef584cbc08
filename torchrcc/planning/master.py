"""D_k: the best plan against the cuts found so far."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrcc.diffusion.annealing import anneal
from torchrcc.diffusion.engine import Diffuser, Engine, usual_swarm
from torchrcc.diffusion.local_problem import Rows
from torchrcc.diffusion.polish import polish
from torchrcc.diffusion.selection import distinct_best
from torchrcc.model.problem import OBJECTIVE
from torchrcc.planning.cuts import CutSet
from torchrcc.planning.landscape import PlanLandscape, packed
from torchrcc.planning.plan_space import PlanSpace

_FEASIBLE = 1e-7
_MOST_WORK = 200_000_000  # to which a search may be lengthened: numbers in a step, times stages


@dataclass(frozen=True)
class Candidate:
    """A local optimum of the model. `value` is a loss, in the user's units."""

    point: np.ndarray
    value: float
    violation: float
    prices: dict[str, float] = field(default_factory=dict)  # the objective's slope in each loss's level

    @property
    def feasible(self) -> bool:
        return self.violation <= _FEASIBLE

    @property
    def rank(self) -> tuple[float, float]:
        return (0.0 if self.feasible else self.violation), self.value


class Survey(NamedTuple):
    candidates: list[Candidate]  # the best first
    agreed: bool  # whether many independent particles ended at the best value
    spread: float


class Tether(NamedTuple):
    """Adds ½ (point − centre)ᵀ curvature (point − centre) to the objective."""

    centre: np.ndarray
    curvature: np.ndarray


class Master:
    def __init__(self, space: PlanSpace, engine: Engine) -> None:
        self.space, self.engine = space, engine
        self.cut_sets = {name: CutSet(graph, space) for name, graph in space.problem.losses.items()}
        self.landscape = PlanLandscape(space, list(space.problem.losses.values()), engine)
        self.diffuser = Diffuser(engine, self.landscape, "plan")
        self.warm = np.zeros((0, space.size))

    def swarm_data(self, relaxed: bool = False) -> list[Tensor]:
        certain = not self.space.problem.uncertain_objective
        points = np.vstack([self.warm, self.space.probes[:8]])
        arrays = [
            packed(cuts, relaxed, certain and name == OBJECTIVE, points)
            for name, cuts in self.cut_sets.items()
        ]
        return [self.engine.tensor(array) for group in arrays for array in group]

    def survey(self, effort: int = 1, relaxed: bool = False) -> Survey:
        """Search globally, and polish the best distinct particles. `relaxed` trusts no provisional cut."""
        data, size = self.swarm_data(relaxed), self.space.size
        stages, cost = int(6 + 1.5 * size**0.5), self.landscape.cost(data)
        particles = usual_swarm(cost)
        work = stages * particles * (cost + self.landscape.linear.matrix.numel() // 4)
        effort = min(effort, max(_MOST_WORK // work, 1))
        findings = anneal(self.diffuser, data, cost, effort * stages, self.warm)
        count = (4 if size <= 64 else 2) * min(effort, 3)
        chosen = distinct_best(findings.points, findings.merits, count, 0.03 * size**0.5)
        starts = findings.points[chosen] if len(chosen) else findings.points[:1]
        if np.linalg.norm(starts - findings.safest, axis=1).min() > 0.03 * size**0.5:
            starts = np.vstack([starts, findings.safest])
        candidates = []
        for start in starts:
            candidates.append(self.polish(start.clip(0, 1), thorough=False, relaxed=relaxed))
            self.engine.check()
        candidates.sort(key=lambda candidate: candidate.rank)
        if not relaxed:
            candidates[0] = min(
                self.polish(candidates[0].point), candidates[0], key=lambda candidate: candidate.rank
            )
            kept = distinct_best(findings.points, findings.merits, 16, 0.01 * size**0.5)
            self.warm = np.vstack([*(candidate.point for candidate in candidates), findings.points[kept]])
        # An objective with steep walls has a vast spread, beside which all its minima look alike.
        scale = np.clip(abs(candidates[0].value), 1e-3 * findings.spread, findings.spread)
        near = np.abs(findings.independent - candidates[0].value) < 3e-3 * scale
        return Survey(candidates, bool(candidates[0].feasible and near.mean() > 0.03), findings.spread)

    def polish(
        self,
        start: np.ndarray,
        thorough: bool = True,
        relaxed: bool = False,
        tether: Tether | None = None,
        margins: Mapping[str, float] | None = None,
    ) -> Candidate:
        """A local optimum of the model, with each chance constraint tightened by its margin."""
        space, sets = self.space, self.cut_sets
        counts = [len(cuts.cuts) for cuts in sets.values()]

        def unscaled(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            parts = [cuts.rows(point, relaxed=relaxed) for cuts in sets.values()]
            if margins:
                parts = [
                    (values + margins.get(name, 0.0), slopes)
                    for name, (values, slopes) in zip(sets, parts, strict=True)
                ]
            parts.insert(1, space.certain(point))
            return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

        values, jacobian = unscaled(start)
        if not np.isfinite(values).all():
            havens = np.vstack([self.warm, space.probes])
            start = _nearest_defined(lambda point: bool(np.isfinite(unscaled(point)[0]).all()), start, havens)
            values, jacobian = unscaled(start)
        scales = _row_scales(jacobian, (unscaled(space.neighbour(start, share))[1] for share in (3e-3, 1)))
        highest = np.nan_to_num(values[: counts[0]], nan=-np.inf).argmax()
        scales[: counts[0]] = scales[highest]
        shift = np.zeros(len(values))
        shift[: counts[0]] = values[highest] if np.isfinite(values[highest]) else 0.0

        def problem(point: np.ndarray) -> Rows:
            values, jacobian = unscaled(point)
            if tether is not None:
                pull = tether.curvature @ (point - tether.centre)
                values[: counts[0]] += pull @ (point - tether.centre) / 2
                jacobian[: counts[0]] += pull
            return Rows((values - shift) / scales, jacobian / scales[:, None], counts[0], space.equalities)

        with np.errstate(all="ignore"):
            polished = polish(problem, start, thorough)
        point = space.snapped(polished.point)
        prices = np.abs(polished.multipliers) * scales[0] / scales
        ends = np.cumsum([counts[0] + len(space.names), *counts[1:]])
        by_name = {
            name: float(prices[first:last].sum())
            for name, first, last in zip(list(sets)[1:], ends, ends[1:], strict=False)
        }
        value = polished.rows.objective * scales[0] + shift[0]
        cut_breach = polished.rows.breaches[len(space.names) :].max(initial=0.0)
        violation = max(
            space.breaches(space.plan(point))[1].max(initial=0.0),
            cut_breach,
            0.0 if np.isfinite(value) else np.inf,
        )
        return Candidate(point, float(value), float(violation), {OBJECTIVE: 1.0} | by_name)


def _row_scales(jacobian: np.ndarray, farther: Iterator[np.ndarray]) -> np.ndarray:
    """Each row's slope. Where that vanishes or is unbounded, the slope a little farther off stands in."""
    here, near = np.linalg.norm(jacobian, axis=1), np.linalg.norm(next(farther), axis=1)
    scales = np.where(here > 1e2 * near, near, np.maximum(here, near))
    scales = np.where(scales > 0, scales, here)
    if not scales.all():
        scales = np.where(scales > 0, scales, np.linalg.norm(next(farther), axis=1))
    return np.where((scales > 0) & np.isfinite(scales), scales, 1.0)


def _nearest_defined(
    defined: Callable[[np.ndarray], bool], start: np.ndarray, havens: np.ndarray
) -> np.ndarray:
    """A point on the way from `start` to the nearest haven, just where the model becomes finite."""
    for haven in havens[np.abs(havens - start).sum(1).argsort()]:
        if defined(haven):
            path = start + 0.5 ** np.arange(30, 0, -1)[:, None] * (haven - start)
            return next((point for point in path if defined(point)), haven)
    return start

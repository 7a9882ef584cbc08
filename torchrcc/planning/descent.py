"""Between global rounds: follow the worst-case values downhill, with quick local answers and no search.

Cuts alone need hundreds of rounds in twenty variables, since they miss how the worst distribution moves
with the plan. A quasi-Newton term learns that curvature from the change between successive cuts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchrcc.model.problem import OBJECTIVE
from torchrcc.planning.auditor import Auditor, Reading
from torchrcc.planning.master import Candidate, Master, Tether

_NEAR = 10  # tolerances of the objective
_MOST_RELAXED = 6


@dataclass(frozen=True)
class Visit:
    point: np.ndarray
    value: float  # of the objective
    readings: dict[str, Reading]
    missed: dict[str, float]  # by how much the model fell short of each reading
    softened: bool

    @property
    def excesses(self) -> dict[str, float]:
        return {
            name: reading.excess
            for name, reading in self.readings.items()
            if name != OBJECTIVE and reading.excess > 0
        }

    def merit(self, prices: dict[str, float]) -> float:
        return self.value + sum(2 * prices[name] * excess for name, excess in self.excesses.items())


def visit(
    master: Master, auditor: Auditor, point: np.ndarray, landmark: bool = False, relaxed: bool = False
) -> Visit:
    """Read each worst-case value at `point`, and teach it to the model or, if so asked, the relaxed one."""
    readings = auditor.track(master.space.plan(point))
    missed, softened = {}, False
    for name, reading in readings.items():
        cuts = master.cut_sets[name]
        missed[name] = reading.value - cuts.rows(point)[0].max()
        mattered = landmark and (name == OBJECTIVE or reading.excess > 0)
        new = [replace(reading.cuts[0], landmark=mattered), *reading.cuts[1:]]
        softened |= cuts.learn(point, reading.value, new, 1e-6 * reading.scale, relaxed)
    objective = (
        readings[OBJECTIVE].value if OBJECTIVE in readings else master.cut_sets[OBJECTIVE].rows(point)[0][0]
    )
    return Visit(point, float(objective), readings, missed, softened)


class Descent:
    """Ends at a plan that meets the chance constraints, and that the model cannot better nearby."""

    def __init__(self, master: Master, auditor: Auditor, margins: dict[str, float], tolerance: float) -> None:
        self.master, self.auditor, self.margins, self.tolerance = master, auditor, margins, tolerance
        self.curvature: np.ndarray | None = None
        self.prices = dict.fromkeys(master.cut_sets, 0.0)

    def run(self, start: Candidate, rival: Candidate | None = None) -> np.ndarray | None:
        """None if the descent cannot do better than `rival`."""
        master = self.master
        centre = visit(master, self.auditor, start.point, landmark=True)
        visits = [centre]
        best = None if centre.excesses or not start.feasible else centre
        loose, idle = False, 0
        for _ in range(20 + 8 * min(master.space.size, 30)):
            master.engine.check()
            centre, best = self._corrected(centre), best and self._corrected(best)
            self._adjust_margins(centre)
            tether = None if loose or self.curvature is None else Tether(centre.point, self.curvature)
            candidate = master.polish(
                centre.point, thorough=tether is None, tether=tether, margins=self.margins
            )
            if not candidate.feasible:
                break
            self.prices = {
                name: max(price, 0.5 * self.prices[name]) for name, price in candidate.prices.items()
            }
            if rival is not None and self._is_beaten(start, centre, candidate, rival, tether is not None):
                return best.point if best is not None and best.value < rival.value else None
            if best is not None and best.value - candidate.value <= self.tolerance * (
                0.5 if tether is None else 1e-4
            ):
                if tether is None and not self._unblocked(best, candidate, visits):
                    break
                loose = True  # now only cuts around the plan are missing, to show that it is the best nearby
                continue
            trial = visit(master, self.auditor, candidate.point)
            visits.append(trial)
            if not loose:
                self._learn_curvature(centre, trial, candidate.prices)
            gain = centre.merit(self.prices) - trial.merit(self.prices)
            idle = 0 if gain > 0.01 * self.tolerance or (best is None and gain > 0) else idle + 1
            if not trial.excesses and (best is None or trial.value < best.value):
                best = trial
            if gain > -1e-3 * self.tolerance or (centre.excesses and idle > 2):
                centre, loose = trial, loose and gain < self.tolerance
            if idle > 12 + min(3 * master.space.size, 60):
                break
        end = best or centre
        return end.point if rival is None or end.value < rival.value else None

    def _unblocked(self, best: Visit, end: Candidate, visits: list[Visit]) -> bool:
        """Whether a provisional cut from afar was all that ended the descent.

        Such a cut is above V only beyond the plan at which it stops the descent, so no visit catches it.
        It is relaxed, and a short step is taken past it. If it was right, that visit makes it anew.
        """
        master, near = self.master, _NEAR * self.tolerance
        close = [seen for seen in visits if seen.merit(self.prices) < best.value + 3 * near]
        for _ in range(_MOST_RELAXED):
            if not any(
                master.cut_sets[name].relax_one(
                    end.point, self.tolerance / price, [seen.readings[name].cuts[0] for seen in close]
                )
                for name, price in end.prices.items()
                if price > 0 and name in best.readings
            ):
                return False
            beyond = master.polish(best.point, margins=self.margins)
            if beyond.feasible and (gain := best.value - beyond.value) > self.tolerance:
                step = min(near / gain, 1.0) * (beyond.point - best.point)
                visits.append(visit(master, self.auditor, best.point + step))
                return True
        return False

    def _corrected(self, seen: Visit) -> Visit:
        """A later cut can show that a local reading fell short. Relaxed, every cut holds at every plan."""
        least = self.master.cut_sets[OBJECTIVE].rows(seen.point, relaxed=True)[0].max()
        return replace(seen, value=float(least)) if least > seen.value + self.tolerance else seen

    def _is_beaten(
        self, start: Candidate, at: Visit, ahead: Candidate, rival: Candidate, tethered: bool
    ) -> bool:
        """Whether the descent is bound for a worse optimum than the rival's, or for the same."""
        merit = at.merit(self.prices)
        doubt = 3 * abs(merit - ahead.value) if tethered else 0.0
        came_from, distance = (np.abs(point - rival.point).max() for point in (start.point, at.point))
        arrived = distance < 0.1 * min(came_from, 0.2) and merit > rival.value
        return arrived or ahead.value - doubt > rival.value

    def _adjust_margins(self, at: Visit) -> None:
        """Back off where a constraint fails by no more than rounding or the model's last small error."""
        for name, reading in at.readings.items():
            if name == OBJECTIVE:
                continue
            slope = self.master.cut_sets[name].typical_slope
            if reading.spread == 0 and reading.excess <= 0 and reading.value == 0:
                self.margins.pop(name, None)  # nothing is made; a margin would force it to be
            elif 0 < reading.excess < 1e-6 * max(reading.scale, 1e-3 * slope):
                # The polish would not notice a margin below its own tolerance.
                self.margins[name] = max(2 * (self.margins.get(name, 0.0) + reading.excess), 1e-11 * slope)

    def _learn_curvature(self, centre: Visit, trial: Visit, prices: dict[str, float]) -> None:
        """Damped BFGS. Both cuts are differentiated at one plan, so the losses' own curvature cancels."""
        step, change = trial.point - centre.point, np.zeros(len(trial.point))
        for name, reading in trial.readings.items():
            slopes = self.master.cut_sets[name].rows(
                trial.point, [reading.cuts[0], centre.readings[name].cuts[0]]
            )[1]
            change += prices[name] * (slopes[0] - slopes[1])
        along = float(step @ change)
        if self.curvature is None:
            if not along > 0.01 * self.tolerance:
                return
            self.curvature = 0.03 * along / (step @ step) * np.eye(len(step))
        image = self.curvature @ step
        expected = float(step @ image)
        if not expected > 1e-8 * self.tolerance:
            return
        if along < 0.1 * expected:
            change = image + 0.9 * expected / (expected - along) * (change - image)
        self.curvature = (
            self.curvature + np.outer(change, change) / (step @ change) - np.outer(image, image) / expected
        )

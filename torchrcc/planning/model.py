"""All that the loop has learnt of the losses: cuts that hold at every plan, single atoms, and branches."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.moments.auditor import Auditor, Finding
from torchrcc.ambiguity.moments.subproblem.programme import likeliest
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan
from torchrcc.ambiguity.moments.subproblem.single_atoms import SingleAtoms
from torchrcc.ambiguity.moments.tracked import Branch, Followed
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.master import Candidate, Master

_MOST_HINTS = 16  # of one loss, for its audit
_LEAST_MARGIN = 1e-9  # of a loss's terms: ten times the tolerance of the linear programmes
_ROUNDING = 1e-12  # of a loss's terms


class Model:
    def __init__(self, master: Master, auditor: Auditor) -> None:
        assert auditor.subproblem is not None
        self.master, self.auditor, self.subproblem, self.space = (
            master,
            auditor,
            auditor.subproblem,
            master.space,
        )
        self.entries = self.subproblem.losses.entries
        masses = {name: mass for name, mass in auditor.masses.items() if not auditor.is_mean(name)}
        self.single = SingleAtoms(self.subproblem, masses)
        self.atoms: np.ndarray | None = None  # the z of each of its rows
        self._owners = {entry: name for name, entries in self.entries.items() for entry in entries}
        self.branches: dict[str, Branch] = {}
        self.doubts = np.zeros(
            self.subproblem.losses.count
        )  # of each entry: by how much its audits were unsure
        self.guessed = False  # whether the objective's only cut is a guess, which may not hold
        self.scales = np.ones(self.subproblem.losses.count)
        self._begin()

    def _begin(self) -> None:
        """The mean scenario is the first cut of each loss for which it can carry δ."""
        subproblem, at = self.subproblem, self.subproblem.at(self.space.plan(self.space.probes[0]))
        z = np.vstack([np.zeros(subproblem.space.size), subproblem.member.atoms.z])
        (pool,) = at.points([at.question([0], 0.0, 0.0)], [z])
        weighed = likeliest(subproblem.space, pool, np.arange(len(pool.z)) == 0)
        mean = subproblem.scenarios(pool.z[:1]).numpy()[0]
        for name, mass in self.auditor.masses.items():
            holds = name in self.single.names or (weighed is not None and weighed.value >= mass)
            if holds or name == OBJECTIVE:
                self.master.cuts += [Cut.at(mean, entry) for entry in self.entries[name]]
                self.guessed |= not holds

    def at(self, point: np.ndarray) -> AtPlan:
        return self.subproblem.at(self.space.plan(point))

    def atom_cuts(self, chosen: np.ndarray) -> list[Cut]:
        if self.atoms is None:
            return []
        return list(
            map(Cut.at, self.subproblem.scenarios(self.atoms[chosen]).numpy(), self.single.entries[chosen])
        )

    def owner(self, cut: Cut) -> str:
        return self._owners[cut.entries[0]]

    def unit(self, cut: Cut) -> float:
        """Makes the cuts of one loss comparable, whatever the units of their entries."""
        if self.master.is_objective(cut):
            return 1.0
        scales = self.scales[cut.entries]
        return float(scales.min() if cut.weights is None else cut.weights @ scales)

    def allowance(self, at: AtPlan) -> np.ndarray:
        """By how much each entry may be over its level. The margins cover it."""
        return self.auditor.room.loss / 2 * at.statistics[2]

    def broken(self, at: AtPlan, candidate: Candidate) -> np.ndarray:
        """The single atoms that are over their level, and over every cut of their entry."""
        entries, cuts = self.single.entries, [cut for cut in self.master.cuts if len(cut.entries) == 1]
        every = self.atom_cuts(entries >= 0) + cuts
        values = np.nan_to_num(self.master.rows(every, candidate.point)[0], nan=np.inf, posinf=np.inf)
        known = np.zeros(self.subproblem.losses.count)
        known[self.entries.get(OBJECTIVE, range(0))] = candidate.value
        np.maximum.at(known, np.array([cut.entries[0] for cut in cuts], dtype=int), values[len(entries) :])
        return values[: len(entries)] > (known + self.allowance(at) + _ROUNDING * np.abs(known))[entries]

    def margins(self, point: np.ndarray) -> np.ndarray:
        """For each chance entry. One that is identically 0 (a product not made) gets none."""
        margins, cuts = self.doubts.copy(), self.master.cuts
        terms = np.abs(self.master.rows(cuts, point)[1]) @ self.space.sizes(self.space.plan(point))
        np.maximum.at(margins, np.array([cut.entries[0] for cut in cuts], dtype=int), _LEAST_MARGIN * terms)
        margins += self.auditor.room.loss * self.at(point).statistics[1]
        margins[self.entries.get(OBJECTIVE, range(0))] = 0
        return margins

    def learn(self, findings: Sequence[Finding]) -> None:
        """A finding that Newton's method can move joins its loss's branch. Any other is a cut."""
        for branch, movable, doubt in findings:
            name, own, (z, entries, _) = branch.name, branch.question.entries, branch.tail()
            self.scales[own] = branch.question.scales
            self.doubts[own] = np.maximum(self.doubts[own], 2 * doubt * branch.question.scales)
            first = name == OBJECTIVE and self.guessed
            if first:
                self.master.cuts = [cut for cut in self.master.cuts if not self.master.is_objective(cut)]
                self.guessed = False
            if first or branch.is_mean or len(z) == 1 or not movable:
                self.master.cuts.append(branch.valid_cut(self.subproblem))
            if len(z) == 1 and self.atoms is not None and name in self.single.names:
                self.atoms[self.single.entries == entries[0]] = z
            elif movable:
                self.branches[name] = branch.beside(self.branches[name]) if name in self.branches else branch

    def update(self, branches: Iterable[Followed]) -> None:
        """Keep the branches as a descent has left them. One atom that carries δ is a cut as well."""
        for branch, tangent, _, _ in branches:
            self.branches[branch.name], masses = branch, branch.tail()[2]
            carried = len(masses) == 1 and masses[0] >= branch.question.mass * (
                1 - self.auditor.room.risk / 2
            )
            if tangent and carried and branch.name not in self.single.names:
                self.master.cuts.append(branch.valid_cut(self.subproblem))

    def hints(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """For each loss, the scenarios of its branches and of its highest cuts at this plan."""
        cuts = self.master.cuts
        values = np.nan_to_num(self.master.rows(cuts, point)[0], nan=np.inf)
        found: dict[str, list[np.ndarray]] = {name: [] for name in self.entries}
        for index in np.argsort(-values, kind="stable"):
            name = self.owner(cuts[index])
            found[name] += [cuts[index].scenarios] * (len(found[name]) < _MOST_HINTS)
        for branch in self.branches.values():
            found[branch.name].append(
                self.subproblem.scenarios(branch.worst_case.atoms.z[branch.worst_case.tail]).numpy()
            )
        return {name: np.vstack(rows) for name, rows in found.items() if rows}

    def bound(self, candidate: Candidate) -> float:
        """A relaxed candidate's value, less what it paid for the room that its cuts leave below δ."""
        if not candidate.binding:
            return candidate.value
        cuts, multipliers = zip(*candidate.binding, strict=True)
        centre = self.space.problem.moments.centre.numpy()
        at_mean = [cut._replace(scenarios=0 * cut.scenarios + centre) for cut in cuts]
        depths = np.abs(
            self.master.rows(cuts, candidate.point)[0] - self.master.rows(at_mean, candidate.point)[0]
        )
        return candidate.value - self.auditor.room.risk * float(np.nan_to_num(depths) @ multipliers)

"""Column generation: weigh a pool of atoms, let them move, and search for atoms that would do better."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion.engine import Engine
from torchrcc.graph.graph import Graph
from torchrcc.worst_case.atom_pool import AtomPool
from torchrcc.worst_case.goal import Goal
from torchrcc.worst_case.lines import in_line_with
from torchrcc.worst_case.loss import Loss
from torchrcc.worst_case.questions import Probability, Quantile, Question, Witness
from torchrcc.worst_case.recruits import breaches, frontier, suspects
from torchrcc.worst_case.search import ScenarioSearch
from torchrcc.worst_case.space import Points, ScenarioSpace

_MOST_ITERATIONS = 60
_TRACKING_ITERATIONS = 2
_MOST_SURPRISES = 2
_PATIENCE = 6
_MOST_RESCUES = 4
_LOOKOUTS = 4096


@dataclass(frozen=True)
class Answer:
    """`witness.value` ≤ the worst case ≤ `upper`, as far as the search was global."""

    witness: Witness
    upper: float
    dual: np.ndarray  # the one that gave `upper`
    known: Points  # every point that was looked at


class Adversary(AtomPool):
    """Finds the distributions that hurt one loss most, and remembers their atoms from plan to plan."""

    def __init__(
        self, graph: Graph, space: ScenarioSpace, member: tuple[Points, np.ndarray], engine: Engine
    ) -> None:
        super().__init__(Loss(graph, space, engine.compiles_polish), member)
        self.engine, self._search = engine, ScenarioSearch(self.loss, engine)
        self._extra = self._suspects = self._recent.take(slice(0))
        self.surprises = 0  # audits that found much worse than `track` had

    def set_plan(self, plan: Tensor) -> None:
        self.loss.set_plan(plan)

    def add_scenarios(self, scenarios: Tensor) -> bool:
        """Keep these for good: a proof found them, where the search had not. Returns whether any is new."""
        coordinates = self.space.coordinates
        z = (
            ((scenarios - coordinates.origin.T) / coordinates.unit.T)
            .numpy()
            .clip(self.space.low, self.space.high)
        )
        count, extra = len(self._extra.z), Points.joined(self._extra, self.space.points(z[:64])[0])
        self._extra = extra.take(np.sort(np.unique(extra.z, axis=0, return_index=True)[1]))
        self._remember(self._extra)
        return len(self._extra.z) > count

    def track(self, question: Question, random: np.random.Generator) -> Witness:
        """A quick answer, from below. It is local, with no search, until that has proved too trusting."""
        if self.surprises >= _MOST_SURPRISES:
            return self.answer(question, random, thorough=False, iterations=_TRACKING_ITERATIONS).witness
        lookouts = self.loss.scored(self.space.cloud.take(slice(_LOOKOUTS)))
        if self._last is None:
            self._remember(frontier(lookouts, None))
        witness = self._resumed(question) or self._afresh(question)
        for _ in range(0 if self._many_moments else 3):
            beside = in_line_with(self.loss, witness.atoms.take(witness.tail))
            known = Points.joined(lookouts, beside, self._pool(witness.atoms))
            if question.bound(witness.dual, known) < witness.value + 1e-3 * self.loss.scale:
                break
            goal = question.goal(witness.dual, witness.value, known)
            self._remember(breaches(goal, known, self.loss.scale, np.random.default_rng(0)))
            other = self._improve(question, self._pool(witness.atoms))
            if other.value <= witness.value + question.tolerance(witness.value):
                break
            witness = other
        self._last = witness
        self._suspects = suspects(self._suspects, witness.atoms.take(witness.tail))
        return witness

    def answer(
        self,
        question: Question,
        random: np.random.Generator,
        hint: Answer | None = None,
        thorough: bool = True,
        iterations: int = _MOST_ITERATIONS,
    ) -> Answer:
        """Bound the worst case from both sides. `hint` answers another question at the same plan."""
        known = hint.known if hint else self.loss.scored(Points.joined(self._extra, self.space.cloud))
        witness = self._resumed(question, hint.witness if hint else None)
        if witness is None:
            guide = self._last.dual if self._last and self._last.dual.any() else None
            self._remember(frontier(known, guide))
            witness = self._afresh(question)
        best, upper, gaps, rescues = witness, np.inf, [], _MOST_RESCUES
        best_dual = witness.dual if hint is None else hint.dual
        trusted = hint is not None
        if isinstance(question, Probability) and witness.value >= 1 - 1e-9:
            return Answer(witness, 1.0, 0 * witness.dual, Points.joined(known, witness.atoms))
        for _ in range(iterations):
            known = Points.joined(known, witness.atoms)
            # Bounds that meet are believed only if a much wider search leaves them so.
            for effort in dict.fromkeys((1, self._search.full_effort if thorough else 1)):
                goal, optima, known = self._searched(question, witness, known, random, effort)
                upper = question.bound(best_dual, known) if trusted else np.inf
                if (bound := question.bound(witness.dual, known)) <= upper:
                    upper, best_dual, trusted = bound, witness.dual, True
                if upper - best.value > question.tolerance(best.value):
                    break
            gaps.append(upper - best.value)
            patience = _PATIENCE * (3 if thorough and gaps[-1] > question.passable(best.value) else 1)
            stalled = len(gaps) > patience and gaps[-1] > 0.8 * gaps[-1 - patience]
            if (
                stalled
                and rescues
                and type(question) is Quantile
                and gaps[-1] > question.passable(best.value)
            ):
                witness = best = self._rescued(question, best, random)
                gaps, rescues = gaps[-1:], rescues - 1
                continue
            if (
                gaps[-1] <= question.tolerance(best.value)
                or stalled
                or (len(gaps) > 2 and self.engine.must_stop())
            ):
                break
            self._remember(Points.joined(breaches(goal, known, self.loss.scale, random), optima))
            # Newton's dual is exact only if its atoms are all that matter; the programme's always cuts.
            helped = len(gaps) < 3 or gaps[-1] < 0.5 * gaps[-2] or len(gaps) % 3 == 0 or self._many_moments
            if self._many_moments and isinstance(question, Probability) and not best.value:
                witness = self._afresh(question)
            else:
                # The programme has no use for a find that pays only if the other atoms move too.
                stuck = len(gaps) > 1 and gaps[-1] > 0.5 * gaps[-2]
                grown = self._grown(question, best, goal, optima) if stuck or self._many_moments else None
                witness = grown or self._improve(question, self._pool(best.atoms), moving=helped)
            best = witness if witness.value >= best.value else best
        if thorough and gaps[-1] > question.tolerance(best.value) and not self.engine.must_stop():
            holder = replace(best, dual=best_dual)  # a bound that is left open needs the wider search too
            known = self._searched(question, holder, known, random, self._search.full_effort)[2]
            upper = question.bound(best_dual, known)
        if not isinstance(question, Probability):
            self._last = best
        self._suspects = suspects(self._suspects, best.atoms.take(best.tail))
        return Answer(best, max(upper, best.value), best_dual, known)

    def _rescued(self, question: Quantile, stuck: Witness, random: np.random.Generator) -> Witness:
        """Atoms that tie at a quantile must all rise at once. The probability just above has no such knot."""
        above = Probability(self.loss, stuck.value + question.passable(stuck.value) / 2, 1e-5)
        answer = self.answer(above, random)
        likeliest = answer.witness
        self._remember(likeliest.atoms)
        if likeliest.value < question.planned:
            return replace(stuck, dual=answer.dual)
        level = float(likeliest.atoms.losses[likeliest.tail].min())
        start = replace(likeliest, value=level, slopes=None, exact_dual=None)
        moved = question.move(start)
        return moved if moved is not None and moved.value > level and moved.dual.any() else start

    def _searched(
        self, question: Question, witness: Witness, known: Points, random: np.random.Generator, effort: int
    ) -> tuple[Goal, Points, Points]:
        """Search until q's floor stands, since the goal's ceiling is measured from it."""
        goal = question.goal(witness.dual, witness.value, known)
        for _ in range(3):
            found = self._search.run(goal, known, witness.atoms, random, self._suspects, effort)
            known = Points.joined(known, found.everything)
            searched, goal = goal, question.goal(witness.dual, witness.value, known)
            if np.abs(goal.dual - searched.dual).max() <= 5e-8 * np.abs(goal.dual).max():
                break
            self._remember(found.optima)
        return goal, found.optima, known

    def state(self) -> dict[str, Any]:
        state = {
            "recent": torch.from_numpy(self._recent.z.copy()),
            "surprises": torch.tensor(self.surprises),
            "extra": torch.from_numpy(self._extra.z.copy()),
            "suspects": torch.from_numpy(self._suspects.z.copy()),
        }
        if self._last is not None:
            last = self._last
            arrays = {
                "z": last.atoms.z,
                "weights": last.weights,
                "tail": last.tail,
                "dual": last.dual,
                "exact_dual": last.exact_dual,
            }
            state |= {
                name: torch.from_numpy(array.copy()) for name, array in arrays.items() if array is not None
            }
        return state

    def restore(self, state: dict[str, Any]) -> None:
        arrays = {name: tensor.numpy() for name, tensor in state.items()}
        self._recent, self._extra = (self.space.points(arrays[name])[0] for name in ("recent", "extra"))
        self._suspects = self.space.points(arrays.get("suspects", self._suspects.z))[0]
        self.surprises = int(arrays.get("surprises", 0))
        if "z" in arrays:
            atoms = self.space.points(arrays["z"])[0]
            self._last = Witness(
                atoms, arrays["weights"], arrays["tail"], 0.0, arrays["dual"], None, arrays.get("exact_dual")
            )

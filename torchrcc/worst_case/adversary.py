"""Column generation: weigh a pool of atoms, let them move, and search for atoms that would do better."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion.engine import Engine
from torchrcc.diffusion.selection import distinct_best
from torchrcc.graph.graph import Graph
from torchrcc.worst_case.compaction import compacted, grown, guessed
from torchrcc.worst_case.goal import Goal, Role
from torchrcc.worst_case.loss import UNDEFINED, Loss
from torchrcc.worst_case.questions import Maximum, Probability, Quantile, Question, Witness
from torchrcc.worst_case.recruits import breaches, frontier, suspects
from torchrcc.worst_case.search import ScenarioSearch
from torchrcc.worst_case.space import Points, ScenarioSpace

_MOST_ITERATIONS = 60
_TRACKING_ITERATIONS = 2
_MOST_SURPRISES = 2
_PATIENCE = 6
_MOST_RESCUES = 4
# Above this many moments a linear programme costs more than Newton's method from the last plan's atoms.
_MANY_MOMENTS = 32
_LOOKOUTS = 4096
_AFFORDABLE = 3e8  # operations in one Newton step


@dataclass(frozen=True)
class Answer:
    """`witness.value` ≤ the worst case ≤ `upper`, as far as the search was global."""

    witness: Witness
    upper: float
    dual: np.ndarray  # the one that gave `upper`
    known: Points  # every point that was looked at


class Adversary:
    """Finds the distributions that hurt one loss most, and remembers their atoms from plan to plan."""

    def __init__(
        self, graph: Graph, space: ScenarioSpace, member: tuple[Points, np.ndarray], engine: Engine
    ) -> None:
        self.space, self.engine = space, engine
        self.loss = Loss(graph, space, engine.compiles_polish)
        self._search = ScenarioSearch(self.loss, engine)
        pool, weights = member
        self._many_moments = len(space.lower) > _MANY_MOMENTS
        self._member, self._member_weights = pool.take(weights > 0), weights[weights > 0]
        self._recent = pool.take(slice(64))
        self._extra = pool.take(slice(0))
        self._suspects = pool.take(slice(0))
        self._last: Witness | None = None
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
        for _ in range(3):
            known = Points.joined(lookouts, self._pool(witness.atoms))
            if (
                self._many_moments
                or question.bound(witness.dual, known) < witness.value + 1e-3 * self.loss.scale
            ):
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
                witness = self._grown(question, best, goal, optima) or self._improve(
                    question, self._pool(best.atoms), moving=helped
                )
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

    def _pool(self, *more: Points) -> Points:
        kept = [self._last.atoms] if self._last else []
        return self.loss.scored(Points.joined(self._member, self._recent, *kept, *more))

    def _remember(self, points: Points) -> None:
        capacity = 200 + 3 * len(self.space.lower)
        recent = Points.joined(self._recent, points)
        fresh = len(recent.z) - 1 - np.unique(recent.z[::-1], axis=0, return_index=True)[1]
        self._recent = recent.take(np.sort(fresh)[-capacity:])

    def _resumed(self, question: Question, start: Witness | None = None) -> Witness | None:
        """Newton's method from `start` or, without one, from the last plan's worst distribution."""
        start = start or self._last
        if (
            not self._many_moments
            or start is None
            or start.exact_dual is None
            or isinstance(question, Maximum)
        ):
            return None
        atoms = self.loss.scored(start.atoms)
        start = replace(
            start, atoms=atoms, value=float(np.average(atoms.losses, weights=start.weights * start.tail))
        )
        if isinstance(question, Probability):
            if abs(start.value - question.level) > 0.1 * self.loss.scale or start.tail.all():
                return None
            start = replace(start, value=float(start.weights @ start.tail), exact_dual=None)
        moved = question.move(start)
        return moved if moved is not None and moved.exact_dual is not None else None

    def _afresh(self, question: Question) -> Witness:
        """With many moments, Newton's method from a guess is tried before the costly linear programme."""
        pool = self._pool()
        start = guessed(question, pool, self._member, self._member_weights) if self._many_moments else None
        moved = None if start is None else question.move(start)
        if moved is None:
            return self._improve(question, pool)
        self._remember(moved.atoms)
        if isinstance(question, Quantile) and not moved.dual.any():
            return self._across_jump(question, moved, pool)
        return moved

    def _weighed(self, question: Question, pool: Points) -> Witness | None:
        """Where no more than one point counts, a small programme does."""
        if isinstance(question, Maximum) or (
            isinstance(question, Probability) and pool.losses.max() <= question.level
        ):
            pool = Points.joined(
                self.loss.scored(self._member), pool.take(pool.losses.argmax(0, keepdims=True))
            )
        return question.weigh(pool)

    def _grown(self, question: Question, best: Witness, goal: Goal, optima: Points) -> Witness | None:
        """Newton's method from the best distribution and the search's finds, if that does better."""
        if not self._many_moments or best.exact_dual is None or not len(optima.z):
            return None
        chosen, in_tail = [], []
        for role in set(goal.roles):
            scores = goal.scores(optima, role, self.loss.scale)
            standard = goal.scores(best.atoms, role, self.loss.scale, slack=1e-5).min()
            better = distinct_best(optima.z, np.where(scores < standard - 1e-8, scores, np.inf), 3, 0.1)
            chosen += list(better)
            in_tail += [role != Role.LOWEST] * len(better)
        moved = (
            question.move(grown(best, optima.take(np.array(chosen)), np.array(in_tail))) if chosen else None
        )
        if (
            moved is None
            or moved.exact_dual is None
            or moved.value <= best.value + question.tolerance(best.value)
        ):
            return None
        self._remember(moved.atoms)
        return moved

    def _moved(self, question: Question, weighed: Witness) -> Witness | None:
        """The local optimum near the programme's solution."""
        starts = [compacted(self.loss, weighed)] if self._many_moments else []
        if len(weighed.weights) * self.space.size * len(self.space.lower) ** 2 < _AFFORDABLE or not starts:
            starts.append(weighed)
        for start in starts:
            moved = question.move(start)
            if moved is not None and moved.value >= weighed.value - question.tolerance(weighed.value):
                self._remember(moved.atoms)
                return moved
        return None

    def _improve(self, question: Question, pool: Points, moving: bool = True) -> Witness:
        if isinstance(question, Maximum):
            pool = Points.joined(pool, question.climbed(pool))
        weighed = self._weighed(question, pool) or question.weigh(self.loss.scored(self._member))
        if weighed is None:
            raise RuntimeError(
                "HiGHS could not weigh a pool of scenarios that holds a member of the moment set."
            )
        self._remember(weighed.atoms)
        if not moving:
            return weighed
        moved = self._moved(question, weighed)
        if (
            isinstance(question, Quantile)
            and not isinstance(question, Maximum)
            and (moved is None or not moved.dual.any())
        ):
            return self._across_jump(question, moved or weighed, pool)
        return moved or weighed

    def _across_jump(self, question: Quantile, witness: Witness, pool: Points) -> Witness:
        """Where Φ jumps at the level, the dual that bounds it is that of the probability just above."""
        for _ in range(4):
            if witness.value >= UNDEFINED:
                break
            above = Probability(self.loss, witness.value + question.tolerance(witness.value) / 2)
            pool = Points.joined(pool, witness.atoms)
            weighed = self._weighed(above, pool)
            if weighed is None:
                break
            likeliest = self._moved(above, weighed) or weighed
            self._remember(likeliest.atoms)
            if likeliest.value < question.planned:
                return replace(witness, dual=likeliest.dual)
            level = float(likeliest.atoms.losses[likeliest.tail].min())
            witness = replace(likeliest, value=level, slopes=None, exact_dual=None)
            moved = question.move(witness)
            if moved is None:
                return question.weigh(Points.joined(pool, likeliest.atoms)) or witness
            witness = moved
            self._remember(moved.atoms)
            if moved.dual.any() or moved.value < above.level + 1e-5 * self.loss.scale:
                break
        return witness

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

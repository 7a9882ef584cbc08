"""One run of the solver, wired to signals, TensorBoard, a checkpoint and other ranks.

The Python functions and the command both run through here, so they behave alike.
"""

from __future__ import annotations

import logging
import math
import numbers
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import torch

from torchrcc.ambiguity.sets import Uncertainty
from torchrcc.diffusion.team import Team
from torchrcc.errors import InputError
from torchrcc.formulation.traced import TracedProblem, trace_event_problem
from torchrcc.model.declarations import ScenarioFunction
from torchrcc.paper.loops import PAPERS
from torchrcc.planning.calibrated import CALIBRATED
from torchrcc.planning.jobs import audit_plan, event_probability, perform
from torchrcc.planning.options import Event, Hooks, Options
from torchrcc.planning.rounds import EXACT, Method, solve
from torchrcc.planning.run import Run
from torchrcc.planning.wide_ranges import around, narrowed, with_ranges_checked
from torchrcc.results.result import Result, Risk
from torchrcc.running.checkpoint import Checkpoint
from torchrcc.running.fingerprint import differences, fingerprint
from torchrcc.running.ranks import Ranks, joined_ranks
from torchrcc.running.signals import catching_signals
from torchrcc.running.threads import one_thread

log = logging.getLogger("torchrcc")
Answer = TypeVar("Answer", Result, Risk)

_SCOUTING_ROUNDS = 2  # the first knows only the mean scenario


@dataclass
class Session:
    options: Options
    log_dir: str | os.PathLike[str] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 10.0
    distributed: bool = False
    rank_timeout: float | None = None
    listen: Callable[[Event], None] | None = None
    cancelled: Callable[[], bool] | None = None
    labels: Mapping[str, Any] = field(default_factory=dict)  # further hyperparameters for TensorBoard
    signals: set[int] = field(default_factory=set)  # those that arrived
    started: float = field(
        default_factory=time.monotonic
    )  # recording the problem counts towards the time limit
    explain: Callable[[Result], Result] | None = None  # puts a result in its user's terms
    variable_names: Sequence[str] | None = None  # for TensorBoard, where the user knows them by others

    def __post_init__(self) -> None:
        for name in ("log_dir", "checkpoint"):
            if not isinstance(getattr(self, name), str | os.PathLike | None):
                raise InputError(f"{name} is {getattr(self, name)!r}; give a path, or None.")
        if not _is_number(every := self.checkpoint_every) or every < 0:
            raise InputError(f"checkpoint_every is {every!r}; give a number of seconds, at least 0.")
        if (timeout := self.rank_timeout) is not None and (not _is_number(timeout) or timeout < 0):
            raise InputError(f"rank_timeout is {timeout!r}; give a finite number of seconds, at least 0.")

    def solve(self, problem: TracedProblem) -> Result:
        return self._run(problem, lambda run: solve(run, _method_of(run)), solving=True)

    def audit(self, problem: TracedProblem, x: Mapping[str, Any], objective: Any) -> Result:
        if isinstance(objective, torch.Tensor) and objective.numel() == 1:
            objective = objective.item()
        if objective is not None and not _is_number(objective):
            raise InputError(f"objective is {objective!r}; give a finite number, or leave it out.")
        level = None if objective is None else float(objective)
        return self._run(around(problem, problem.variables.pack(x)), lambda run: audit_plan(run, x, level))

    def probability(self, event: ScenarioFunction, uncertainty: Uncertainty) -> Risk:
        with one_thread():
            problem = trace_event_problem(event, uncertainty)
        return self._run(problem, event_probability)

    def _run(self, problem: TracedProblem, work: Callable[[Run], Answer], solving: bool = False) -> Answer:
        with ExitStack() as stack:
            stack.enter_context(one_thread())
            stack.enter_context(catching_signals(self.signals.add))
            options, team = self._join(stack)
            store = self._store(problem, options, team)
            listeners = [self.listen] if self.listen else []
            board = None
            if self.log_dir is not None and team.rank == 0:
                from torchrcc.running.board import Board  # TensorBoard is slow to import

                board = Board(
                    Path(self.log_dir),
                    problem if problem.variables.size else None,
                    options,
                    self.labels,
                    self.variable_names,
                )
                stack.callback(board.close)
                listeners.append(board.listen)

            def listen(event: Event) -> None:
                for listener in listeners:
                    listener(event)

            if store:
                stack.callback(store.flush)  # pre-emption arrives as an exception
            hooks = Hooks(listen if listeners else None, self._interrupted, store, team, self.started)
            searched = self._narrowed(problem, options, team) if solving else problem
            answer: Any = perform(searched, options, hooks, work, solving)
            if isinstance(answer, Result):
                answer = with_ranges_checked(answer, problem, searched)
            if store:
                store.flush()
            if self.explain and isinstance(answer, Result):
                answer = self.explain(answer)
            if board:
                board.finish(answer)
            if isinstance(team, Ranks):
                log.info("Rank %d sent %d bytes in %d exchanges.", team.rank, team.bytes_sent, team.exchanges)
            return answer

    def _narrowed(self, problem: TracedProblem, options: Options, team: Team) -> TracedProblem:
        """Ranges that stand for "no limit" are scouted first: by short solves, in half the time at most."""
        limit = options.time_limit and options.time_limit / 2
        rough = replace(options, method="exact", prove=False, max_rounds=_SCOUTING_ROUNDS, time_limit=limit)
        hooks = Hooks(None, self._interrupted, None, team, self.started)

        def scout(part: TracedProblem) -> Result:
            # It leaves out any calibration, so that the data of a test shape no range.
            return perform(part, rough, hooks, lambda run: solve(run, EXACT), solving=True)

        return narrowed(problem, scout)

    def _interrupted(self) -> bool:
        return bool(self.signals) or (self.cancelled is not None and self.cancelled())

    def _join(self, stack: ExitStack) -> tuple[Options, Team]:
        if not self.distributed:
            return self.options, Team()
        device = self.options.torch_device()
        team = stack.enter_context(joined_ranks(device, self.rank_timeout))
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", torch.cuda.current_device())
        return replace(self.options, device=device), team

    def _store(self, problem: TracedProblem, options: Options, team: Team) -> Checkpoint | None:
        if self.checkpoint is None and team.size == 1:
            return None
        outline = fingerprint(problem, options, team.size, constants=False)
        # A rank with another problem would only waste its particles.
        others = (differences(outline, other) for other in team.collect(outline))
        if changes := team.tell(next(filter(None, others), "")):
            raise InputError(f"Every rank must run the same problem and settings: {changes}.")
        if self.checkpoint is None or team.rank:
            return None
        return Checkpoint(
            Path(self.checkpoint),
            fingerprint(problem, options, team.size),
            self.checkpoint_every,
            lambda: fingerprint(
                first() if (first := problem.as_first_recorded) else problem, options, team.size
            ),
        )


def _method_of(run: Run) -> Method:
    if run.options.method != "exact":
        return PAPERS
    return EXACT if run.oracle.calibration is None else CALIBRATED


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)

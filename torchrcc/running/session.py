"""One run of the solver, wired to signals, TensorBoard, a checkpoint and other ranks.

The Python functions and the command both run through here, so they behave alike.
"""

from __future__ import annotations

import logging
import math
import numbers
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import torch

from torchrcc.errors import InputError
from torchrcc.model.declarations import ScenarioFunction
from torchrcc.model.moment_set import MomentSet
from torchrcc.model.traced import TracedProblem
from torchrcc.planning.options import Event, Hooks, Options
from torchrcc.planning.runs import run_audit, run_probability, run_solve
from torchrcc.results.result import Result, Risk
from torchrcc.running.checkpoint import Checkpoint
from torchrcc.running.fingerprint import differences, fingerprint
from torchrcc.running.ranks import OneRank, Ranks, joined_ranks
from torchrcc.running.signals import catching_signals
from torchrcc.running.threads import one_thread

log = logging.getLogger("torchrcc")
Answer = TypeVar("Answer", Result, Risk)


@dataclass
class Session:
    options: Options
    log_dir: str | os.PathLike[str] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 10.0
    distributed: bool = False
    rank_timeout: float = 600.0
    listen: Callable[[Event], None] | None = None
    cancelled: Callable[[], bool] | None = None
    labels: Mapping[str, Any] = field(default_factory=dict)  # further hyperparameters for TensorBoard
    signals: set[int] = field(default_factory=set)  # those that arrived

    def __post_init__(self) -> None:
        for name in ("log_dir", "checkpoint"):
            if not isinstance(getattr(self, name), str | os.PathLike | None):
                raise InputError(f"{name} is {getattr(self, name)!r}; give a path, or None.")
        for name in ("checkpoint_every", "rank_timeout"):
            if not _is_number(getattr(self, name)) or getattr(self, name) < 0:
                raise InputError(f"{name} is {getattr(self, name)!r}; give a number of seconds, at least 0.")

    def solve(self, problem: TracedProblem) -> Result:
        return self._run(problem, lambda options, hooks: run_solve(problem, options, hooks))

    def audit(self, problem: TracedProblem, x: Mapping[str, Any], objective: Any) -> Result:
        if isinstance(objective, torch.Tensor) and objective.numel() == 1:
            objective = objective.item()
        if objective is not None and not _is_number(objective):
            raise InputError(f"objective is {objective!r}; give a finite number, or leave it out.")
        level = None if objective is None else float(objective)
        return self._run(problem, lambda options, hooks: run_audit(problem, x, level, options, hooks))

    def probability(self, event: ScenarioFunction, uncertainty: MomentSet) -> Risk:
        return self._run(None, lambda options, hooks: run_probability(event, uncertainty, options, hooks))

    def _run(self, problem: TracedProblem | None, work: Callable[[Options, Hooks], Answer]) -> Answer:
        with ExitStack() as stack:
            stack.enter_context(one_thread())
            stack.enter_context(catching_signals(self.signals.add))
            options, team = self._join(stack)
            store = self._store(problem, options, team)
            listeners = [self.listen] if self.listen else []
            board = None
            if self.log_dir is not None and team.rank == 0:
                from torchrcc.running.board import Board  # TensorBoard is slow to import

                board = Board(Path(self.log_dir), problem, options, self.labels)
                stack.callback(board.close)
                listeners.append(board.listen)

            def listen(event: Event) -> None:
                for listener in listeners:
                    listener(event)

            if store and team.size == 1:
                # Pre-emption arrives as an exception. Many ranks cannot be sure to meet after one.
                stack.callback(store.flush)
            answer = work(options, Hooks(listen if listeners else None, self._interrupted, store, team))
            if store:
                store.flush()
            if board:
                board.finish(answer)
            if isinstance(team, Ranks):
                log.info("Rank %d sent %d bytes in %d exchanges.", team.rank, team.bytes_sent, team.exchanges)
            return answer

    def _interrupted(self) -> bool:
        return bool(self.signals) or (self.cancelled is not None and self.cancelled())

    def _join(self, stack: ExitStack) -> tuple[Options, OneRank]:
        if not self.distributed:
            return self.options, OneRank()
        device = self.options.torch_device()
        team = stack.enter_context(joined_ranks(device, self.rank_timeout))
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", torch.cuda.current_device())
        return replace(self.options, device=device), team

    def _store(self, problem: TracedProblem | None, options: Options, team: OneRank) -> Checkpoint | None:
        if problem is None or (self.checkpoint is None and team.size == 1):
            return None
        identity = fingerprint(problem, options, team.size)
        # Ranks with different problems would mix their particles, or wait for each other for ever.
        changes = differences(team.deal([identity] * team.size), identity)
        if team.any(bool(changes)):
            raise InputError(
                f"Every rank must run the same problem and settings: {changes or 'one differs'}."
            )
        if self.checkpoint is None:
            return None
        return Checkpoint(Path(self.checkpoint), identity, self.checkpoint_every, team)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)

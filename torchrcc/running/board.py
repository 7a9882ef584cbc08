"""A run's record for TensorBoard."""

from __future__ import annotations

import math
import os
import re
import socket
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event as Record
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard import summary

from torchrcc.diffusion.events import SwarmProgress
from torchrcc.errors import InputError
from torchrcc.formulation.traced import TracedProblem
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.options import Event, Options
from torchrcc.results.evidence import is_unsafe
from torchrcc.results.formatting import visible
from torchrcc.results.groups import grouped, risk_groups
from torchrcc.results.result import BestPlan, Estimate, Result, Risk, Round, Status
from torchrcc.results.writing import cause
from torchrcc.running.picture import distribution_pictures

MOST_HISTOGRAMS = 10  # coordinates of each swarm
MOST_PICTURES = 4
MOST_RISKS = 12  # with charts of their own; a group has one, which follows its worst entry
STEPS_PER_ROUND = 100
POINTS_PER_ROUND = 25  # after so many, the default smoothing of 0.6 keeps 3e-6 of the round before
SECONDS_BETWEEN_POINTS = 0.05
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class Board:
    """Writes in the caller's thread: `SummaryWriter`'s own would meet a full disk with a traceback."""

    def __init__(
        self,
        directory: Path,
        problem: TracedProblem | None,
        options: Options,
        labels: Mapping[str, Any],
        variable_names: Sequence[str] | None = None,
    ) -> None:
        self.path = directory / f"events.out.tfevents.{time.time():.6f}.{socket.gethostname()}.{os.getpid()}"
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self._writer = RecordWriter(self.path.open("ab", buffering=0))
        except OSError as error:
            raise InputError(f"Cannot write TensorBoard events to {directory}: {cause(error)}.") from None
        self.deltas = problem.deltas if problem else {}
        self.coordinates = (
            {"plan": variable_names or problem.variables.names, "scenario": problem.support.layout.names}
            if problem
            else {}
        )
        self.hyperparameters = _hyperparameters(problem, options, labels)
        self._swarms: dict[str, SwarmProgress] = {}
        self._plotted_at: dict[str, float] = {}
        self._round = self._estimates = 0
        self._safe_risks: Mapping[str, Risk] = {}  # of the best plan so far
        self._write(Record(file_version="brain.Event:2"))
        charted = [group.key for group in grouped(self.deltas)[:MOST_RISKS]]
        self._add(0, summary.custom_scalars(_layout(charted)))

    def listen(self, event: Event) -> None:
        if isinstance(event, BestPlan):
            self._safe_risks = event.risks
        elif isinstance(event, Estimate):
            self._estimate(event.objective)
        elif isinstance(event, Round):
            # A resumed run goes on from its round, and a run of several solves counts them all.
            self._round = max(self._round + 1, event.index)
            self._hold(event)
            self._add(self._round * STEPS_PER_ROUND, *self._histograms())
        else:
            self._swarms[event.search] = event
            if time.monotonic() - self._plotted_at.get(event.search, -math.inf) >= SECONDS_BETWEEN_POINTS:
                self._plotted_at[event.search] = time.monotonic()
                names = ("temperature", "best_value", "violation")
                self._add(
                    event.step, _scalars({f"{event.search}_search/{n}": getattr(event, n) for n in names})
                )

    def finish(self, answer: Result | Risk) -> None:
        if isinstance(answer, Risk):
            risks, metrics = {"event": answer}, {"final/risk": answer.upper}
            text = f"The worst-case probability is from {answer.lower:.6g} to {answer.upper:.6g}."
        else:
            risks, text = answer.risks, str(answer)
            if answer.rounds:
                self._end_on(answer)
            metrics = {
                "final/objective": answer.objective,
                "final/risk": max((risk.upper for risk in risks.values()), default=0.0),
                "final/rounds": len(answer.rounds),
                "final/solved": answer.status is Status.SOLVED,
            }
        # Indented, it is a code block, in which Markdown and HTML are only text.
        block = "".join(f"    {line}\n" for line in text.split("\n"))
        parts = [summary.text("summary", block), _scalars(metrics), *self._histograms()]
        pictured = {group.worst: risks[group.worst] for group in risk_groups(risks)}
        worst = {name: (risk.atoms, risk.weights, risk.failing) for name, risk in pictured.items()}
        if isinstance(answer, Result) and (distribution := answer.distribution) and OBJECTIVE not in worst:
            worst = {OBJECTIVE: (distribution.atoms, distribution.weights, distribution.weights < 0), **worst}
        for name, (atoms, weights, failing) in list(worst.items())[:MOST_PICTURES]:
            if atoms and len(weights):
                parts += _pictures(name, distribution_pictures(name, atoms, weights, failing))
        # With no list of columns, the HParams tab makes its own from all runs, those that differ first.
        _columns, *trial = summary.hparams(self.hyperparameters, metrics)
        self._add(self._round * STEPS_PER_ROUND, *parts, *trial)

    def close(self) -> None:
        with suppress(OSError):
            self._writer.close()

    def _estimate(self, objective: float) -> None:
        self._estimates += 1
        self._add(self._estimates, _scalars({"convergence/estimate": objective}))

    def _hold(self, event: Round) -> None:
        """Draw a round's values as a level stretch.

        TensorBoard smooths each curve over its last few points, and a run has only a few rounds. With one
        point for each, a curve would seem to end far from its last value.
        """
        values = _scalars(self._round_scalars(event))
        for point in range(1, POINTS_PER_ROUND + 1):
            self._add(
                (self._round - 1) * STEPS_PER_ROUND + point * STEPS_PER_ROUND // POINTS_PER_ROUND, values
            )

    def _round_scalars(self, event: Round) -> dict[str, float]:
        """TensorBoard opens on the two groups that come first in the alphabet."""
        values = {"convergence_gap/optimistic_value": event.model_value}
        if (guaranteed := event.guaranteed_value) is not None:
            size = max(abs(guaranteed), abs(event.model_value))
            gap = abs(event.model_value - guaranteed) / size if size else 0.0
            values |= {"convergence/guaranteed_value": guaranteed, "convergence_gap/relative": gap}
            if self._safe_risks:
                values["convergence/largest_risk"] = max(risk.upper for risk in self._safe_risks.values())
        bounds = event.risk_bounds
        groups = grouped(bounds, lambda name: bounds[name][1] - self.deltas.get(name, 0.0))
        for group in groups[:MOST_RISKS]:
            chart, (lower, upper) = f"risk/{_tag(group.key)}", bounds[group.worst]
            values |= {f"{chart}/lower": lower, f"{chart}/upper": upper}
            if group.worst in self.deltas:
                values[f"{chart}/delta"] = self.deltas[group.worst]
        return values

    def _end_on(self, result: Result) -> None:
        """The last plan that was tried need not be the one returned, so the curves go one round further."""
        self._round, self._safe_risks = self._round + 1, result.risks
        bounds = {name: (risk.lower, risk.upper) for name, risk in result.risks.items()}
        guaranteed = None if is_unsafe(result) else result.objective
        self._hold(replace(result.rounds[-1], guaranteed_value=guaranteed, risk_bounds=bounds))
        for _ in range(POINTS_PER_ROUND if self._estimates else 0):
            self._estimate(result.objective)

    def _histograms(self) -> list[Summary]:
        """Of the last swarm of each search since the previous round."""
        parts = []
        for search, swarm in self._swarms.items():
            columns = swarm.positions.T[:MOST_HISTOGRAMS]
            names = self.coordinates.get(search) or [str(index) for index in range(len(columns))]
            parts += [
                _histogram(f"{search}_swarm/{_tag(n)}", c) for n, c in zip(names, columns, strict=False)
            ]
            parts.append(_histogram(f"{search}_search/values", swarm.values))
        self._swarms.clear()
        return parts

    def _add(self, step: int, *parts: Summary) -> None:
        self._write(
            Record(step=step, summary=Summary(value=[value for part in parts for value in part.value]))
        )

    def _write(self, record: Record) -> None:
        if self._writer.closed:
            return
        record.wall_time = time.time()
        try:
            self._writer.write(record.SerializeToString())
        except OSError as error:
            warnings.warn(
                f"Cannot write {self.path}: {cause(error)}. The run goes on without it.", stacklevel=1
            )
            self.close()


def _tag(name: str) -> str:
    return visible(name).replace("/", "_")


def _scalars(values: Mapping[str, float]) -> Summary:
    storable = {tag: float(value) for tag, value in values.items() if abs(value) <= _FLOAT32_MAX}
    return Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in storable.items()])


def _pictures(name: str, pngs: Sequence[bytes]) -> list[Summary]:
    tags = [f"worst_distribution/{_tag(name)}" + "/more" * page for page in range(len(pngs))]
    images = (Summary.Image(encoded_image_string=png) for png in pngs)
    return [
        Summary(value=[Summary.Value(tag=tag, image=image)]) for tag, image in zip(tags, images, strict=True)
    ]


def _histogram(tag: str, values: Tensor) -> Summary:
    numbers = values.detach().cpu().double().numpy()
    numbers = numbers[np.abs(numbers) <= _FLOAT32_MAX]
    if not len(numbers):
        return Summary()
    low, high = numbers.min(), numbers.max()
    edges = np.linspace(low, high + 1e-6 * max(abs(low), abs(high), 1.0), 17)
    counts = np.histogram(numbers, edges)[0]
    moments = (len(numbers), numbers.sum(), numbers @ numbers)
    return summary.histogram_raw(tag, low, high, *moments, edges[1:].tolist(), counts.tolist())


def _layout(risks: Iterable[str]) -> dict[str, Any]:
    """The Custom Scalars tab: each risk against its δ, as in the paper's Figure 2, and the gap closing."""
    charts = {_tag(name): ["Multiline", [f"^risk/{re.escape(_tag(name))}/"]] for name in risks}
    values = {
        "optimistic and guaranteed": ["Multiline", ["^convergence_gap/optimistic", "^convergence/guaranteed"]]
    }
    return {"Risk by round": charts, "Value by round": values}


def _by_group(deltas: Mapping[str, float]) -> dict[str, float]:
    """Returns each group's commonest δ under its key, and the first few entries that have another."""
    brief: dict[str, float] = {}
    for group in grouped(deltas):
        ((usual, _),) = Counter(deltas[name] for name in group.names).most_common(1)
        unusual = [name for name in group.names if deltas[name] != usual]
        brief |= {group.key: usual} | {name: deltas[name] for name in unusual[:MOST_RISKS]}
    return brief


def _hyperparameters(
    problem: TracedProblem | None, options: Options, labels: Mapping[str, Any]
) -> dict[str, Any]:
    named: dict[str, Any] = {}
    if problem:
        deltas = set(problem.deltas.values())
        named["problem.measure"] = problem.measure
        if len(deltas) == 1:
            named["problem.delta"] = deltas.pop()
        else:
            named |= {
                f"problem.delta.{_tag(name)}": delta for name, delta in _by_group(problem.deltas).items()
            }
    named = {**labels, **named} | {field.name: getattr(options, field.name) for field in fields(options)}
    # TensorBoard takes numbers, booleans and text, and a column may hold only one of the three.
    named["compile"] = str(named["compile"])
    return {
        name: value if isinstance(value, int | float | str) else str(value)
        for name, value in named.items()
        if value is not None and value not in (math.inf,)
    }

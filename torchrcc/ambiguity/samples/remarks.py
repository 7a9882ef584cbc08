"""What an answer says of the rows that it rests on."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import torch

from torchrcc.ambiguity.samples.declaration import Samples
from torchrcc.formulation.traced import TracedProblem
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.model.samples import listed, were_estimated
from torchrcc.results.result import Result, Risk, Status
from torchrcc.results.sample_use import SampleUse

Answer = TypeVar("Answer", Result, Risk)

_LATEST = "The latest rows were held out, so the test looks forward in time."
_NO_RISK = 1e-4  # of δ: what is left of a bound of 0, once a search and a proof have had their room
_BY_RANGES = (
    "The ranges alone decided {}: it holds for every value within them, so the data made no difference to "
    "it. That is the price of covering every distribution with these moments. For a promise about data like "
    "these, use a SampleSet, or `set: samples` in a network's history."
)


def with_remarks(problem: TracedProblem, answer: Answer) -> Answer:
    if isinstance(answer, Risk):
        return replace(answer, notes=_notes_of(problem.samples, answer))
    return _result_with_remarks(problem, answer)


def _notes_of(samples: Samples | None, risk: Risk) -> tuple[str, ...]:
    notes = () if samples is None else _on_the_rows(samples, SampleUse(samples.radius or 0.0, 0))
    return (*risk.notes, *notes)


def _result_with_remarks(problem: TracedProblem, result: Result) -> Result:
    samples = problem.samples
    if samples is not None and (problem.deltas or problem.uncertain_objective):
        use = result.samples or SampleUse(samples.radius or 0.0, len(samples.rows))
        return replace(result, samples=use, notes=(*result.notes, *_on_the_rows(samples, use)))
    if were_estimated(problem.moments.notes):
        return replace(result, notes=(*result.notes, *_on_the_ranges(problem, result)))
    return result


def _on_the_rows(samples: Samples, use: SampleUse) -> tuple[str, ...]:
    notes = samples.ball_notes if use.radius else ()
    if samples.radius is None:
        notes += tuple(f"{note} {_LATEST}" if use.rows else note for note in samples.test_notes)
    return notes


def _on_the_ranges(problem: TracedProblem, result: Result) -> list[str]:
    """A claim that no scenario can break would be made on the ranges alone, with no moments at all."""
    if result.status not in (Status.SOLVED, Status.UNPROVED):
        return []
    sure = {
        name: not risk.lower and risk.upper <= _NO_RISK * (risk.delta or 0) + 1e-6
        for name, risk in result.risks.items()
        if risk.delta
    }
    if problem.measure == "cvar" and (certificate := result.objective_certificate) is not None:
        # A CVaR equals its value at risk only where the whole tail lies on the greatest loss.
        loss = problem.sign * result.objective
        sure[OBJECTIVE] = abs(loss - certificate.level) <= _NO_RISK * abs(loss)
    elif problem.measure == "expectation" and problem.uncertain_objective:
        return []
    if sure and all(sure.values()):
        return [_BY_RANGES.format("this result")]
    # A limit that costs nothing has decided nothing.
    slopes = result.sensitivities.get("constraint", {})
    names = [name for name in sure if sure[name] and torch.as_tensor(slopes.get(name, 1.0)).any()]
    if not names:
        return []
    return [_BY_RANGES.format(f"the claim on {listed(names)}")]

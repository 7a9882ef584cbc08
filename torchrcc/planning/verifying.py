"""Before an answer is returned, run the user's own model where the answer makes its claims."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torchrcc.formulation.traced import TracedProblem
from torchrcc.graph.graph import Graph
from torchrcc.graph.roots import SEARCH_ARGUMENTS, roots_in
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.model.layout import Layout
from torchrcc.model.verifier import MOST_SCENARIOS
from torchrcc.results.result import Distribution, Result, Risk

Answer = TypeVar("Answer", Result, Risk)

_IF_A_ROOT_EXISTS = "If there is one, give `root` a better start or wider bounds."


def verify_answer(problem: TracedProblem, answer: Answer) -> Answer:
    """The answer, with a note wherever it rests on equations that have no root.

    Raises an InputError if the recording is not the model, at the plan and the reported atoms.
    """
    layout: Layout = problem.support.layout
    if isinstance(answer, Risk):
        plan, (event,) = problem.variables.lower, problem.losses.values()  # an event has no variables
        problem.verify(plan, _scenarios(layout, answer))
        return _with_notes(answer, _rootless_notes(event, plan, layout, answer))
    plan = problem.variables.pack(answer.x)
    reported: list[Risk | Distribution] = [*answer.risks.values(), *filter(None, [answer.distribution])]
    # The check takes only a few scenarios, so those of hundreds of risks are not all gathered.
    reported = reported[:: 1 + len(reported) // MOST_SCENARIOS]
    scenarios = [plan.new_zeros(0, layout.size), *(_scenarios(layout, each) for each in reported)]
    problem.verify(plan, torch.cat(scenarios))
    risks, notes = {}, []
    for name, risk in answer.risks.items():
        own = _rootless_notes(problem.losses[name], plan, layout, risk)
        risks[name] = _with_notes(risk, own)
        notes += [f"{name}: {note}" for note in own]
    if answer.distribution is not None and OBJECTIVE not in risks:
        own = _rootless_notes(problem.losses[OBJECTIVE], plan, layout, answer.distribution)
        notes += [f"{OBJECTIVE}: {note}" for note in own]
    return _with_notes(replace(answer, risks=risks), notes)


def _scenarios(layout: Layout, reported: Risk | Distribution) -> Tensor:
    rows = len(reported.weights)
    columns = [reported.atoms[name].reshape(rows, math.prod(shape)) for name, shape in layout.shapes.items()]
    return torch.cat([reported.weights.new_zeros(rows, 0), *columns], 1)


def _with_notes(answer: Answer, notes: list[str]) -> Answer:
    return replace(answer, notes=(*answer.notes, *(note for note in notes if note not in answer.notes)))


def _rootless_notes(loss: Graph, plan: Tensor, layout: Layout, reported: Risk | Distribution) -> list[str]:
    if not roots_in(loss) or not len(reported.weights):
        return []
    rootless = torch.vmap(lambda scenario: _lacks_a_root(loss, plan, scenario))(_scenarios(layout, reported))
    if not rootless.any():
        return []
    resting = "`lower`" if isinstance(reported, Risk) else "the value"
    return [
        f"`root` found no solution within its bounds in {int(rootless.sum())} of the worst distribution's "
        f"{len(rootless)} scenarios, with probability {float(reported.weights[rootless].sum()):.4g}. That "
        f"counts as failure, and {resting} rests on it. {_IF_A_ROOT_EXISTS}"
    ]


def _lacks_a_root(loss: Graph, plan: Tensor, scenario: Tensor) -> Tensor:
    """Whether the loss is NaN, and so is some root whose equations were given no NaN."""
    lacks = torch.zeros((), dtype=torch.bool)
    for node in roots_in(loss):
        ends = [node, *loss.outputs, *node.args[1][SEARCH_ARGUMENTS:]]
        values = Graph(loss.inputs, loss.nodes, ends)(plan, scenario)
        in_root, in_loss, *in_parameters = (value.isnan().any() for value in values)
        lacks = lacks | in_root & in_loss & ~sum(in_parameters, torch.zeros_like(lacks))
    return lacks

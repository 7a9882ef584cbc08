"""A problem, recorded and checked: all that the solver knows of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchrcc.ambiguity.moments.declaration import MomentSet
from torchrcc.ambiguity.sets import AmbiguitySet, Support, Uncertainty
from torchrcc.errors import InputError
from torchrcc.formulation.allowed_risks import allowed_risks, check_distinct
from torchrcc.formulation.entries import entry_graphs
from torchrcc.formulation.problem import Hints, Outcome, Problem, check_uncertainty, checked_layout
from torchrcc.graph.graph import Graph
from torchrcc.graph.state import plain_state
from torchrcc.model.declarations import OBJECTIVE, ScenarioFunction, Variable
from torchrcc.model.layout import Layout, entry_names
from torchrcc.model.recording import as_margin, as_tensor, record_unchecked
from torchrcc.model.verifier import Verifier

EVENT = "event"

_CERTAIN = ("equalities", "inequalities")
_AT_RISK = ("chance", "individual")
_GROUPS = (*_CERTAIN, *_AT_RISK)
_USE_ROOT = (
    "Does it fix a state, such as a temperature or a flow? Then solve for that inside forward with "
    "torchrcc.root, and do not declare it as a variable. Is it a limit? "
)


@dataclass(frozen=True)
class TracedProblem:
    """Every graph takes a flat plan and a flat scenario, in float64 on the CPU.

    `losses` gives one vector for "objective" (of length 1, negated under `maximize`, so that less is
    better) and one for each chance constraint, of which each entry of an `individual` tensor is one.
    `certain` gives one tensor for each name in `equalities` and then each in `inequalities`.

    `verify(plan, scenarios)` runs the user's own `forward` at a flat plan, in those scenarios (one a row) and
    in corners of the support. It raises an InputError if the recording differs.
    """

    variables: Layout
    ambiguity: AmbiguitySet
    losses: dict[str, Graph]
    certain: Graph
    equalities: tuple[str, ...]
    inequalities: tuple[str, ...]
    deltas: dict[str, float]  # of each chance constraint, and of the objective if it is uncertain
    uncertain_objective: bool
    maximize: bool
    measure: str
    verify: Callable[[Tensor, Tensor], None]
    hints: Callable[[], Hints] = Hints
    x0: Tensor | None = None  # a flat plan that a solve starts from, and does no worse than
    as_first_recorded: Callable[[], TracedProblem] | None = None  # for an earlier release's checkpoint

    @property
    def sign(self) -> float:
        """The factor between the objective in the user's sign and its loss."""
        return -1.0 if self.maximize else 1.0

    @property
    def support(self) -> Support:
        return self.ambiguity.support

    @property
    def at_risk(self) -> dict[str, Graph]:
        """The losses that the ambiguity set must judge: all but an objective that is certain."""
        return {
            name: graph
            for name, graph in self.losses.items()
            if name != OBJECTIVE or self.uncertain_objective
        }

    def certain_loss(self, plan: Tensor) -> float:
        """Returns the value of an objective that is certain, as a loss. It is infinite where it is NaN."""
        value = self.losses[OBJECTIVE](plan, self.support.centre)[0].item()
        return math.inf if math.isnan(value) else value


@plain_state()
def trace_problem(problem: Problem, x0: Mapping[str, Any] | None = None) -> TracedProblem:
    if not isinstance(problem, Problem):
        raise InputError(
            f"The problem must be an instance of a subclass of torchrcc.Problem, not {problem!r}."
        )
    if not hasattr(problem, "variables"):
        raise InputError(f"{type(problem).__name__}.__init__ must call super().__init__(variables=...).")
    ambiguity = ambiguity_set_of(problem.uncertainty or MomentSet({}))
    variables = checked_layout(problem.variables, problem.uncertainty, problem.maximize, problem.measure)
    parameters = ambiguity.support.layout
    latest_shapes: dict[str, dict[str, tuple[int, ...]]] = {}

    def flat_forward(plan: Tensor, scenario: Tensor) -> list[Tensor]:
        outcome = problem(variables.unpack(plan), parameters.unpack(scenario))
        objective = _checked_objective(outcome).reshape(1)
        outputs = [-objective if problem.maximize else objective]
        for group in _GROUPS:
            tensors = _checked_group(group, getattr(outcome, group))
            latest_shapes[group] = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
            filled = [tensor for tensor in tensors.values() if tensor.numel()]
            outputs += [tensor.reshape(-1) if group in _AT_RISK else tensor for tensor in filled]
        return outputs

    boxes = [(layout.lower, layout.upper) for layout in (variables, parameters)]
    recording = record_unchecked(f"{type(problem).__name__}.forward", flat_forward, boxes, problem)
    shapes, graph = dict(latest_shapes), recording.graph
    names = {group: tuple(name for name, shape in shapes[group].items() if all(shape)) for group in _GROUPS}
    entries = {key: entry_names(key, shape) for key, shape in shapes["individual"].items()}
    check_distinct(list(shapes["chance"]), entries)
    labels = [f"{group}[{name!r}]" for group in _GROUPS for name in names[group]]
    objective = "the negated objective" if problem.maximize else "the objective"
    verifier = Verifier(recording, [objective, *labels], variables, parameters, ambiguity.support.constraints)
    verifier.check_trial_points()
    uncertain = graph.reached_by(1)
    certain = [(group, name) for group in _CERTAIN for name in names[group]]
    for (group, name), output in zip(certain, graph.outputs[1:], strict=False):
        if output in uncertain:
            raise InputError(
                f"{group}[{name!r}] depends on the uncertain w, and only objective, chance and individual "
                "may. "
                + (_USE_ROOT if group == "equalities" else "")
                + "Move it to chance, as an inequality (with delta 0 if it must always hold)."
            )
    losses = {OBJECTIVE: graph.select([0])}
    at_risk = [(group, name) for group in _AT_RISK for name in names[group]]
    for position, (group, name) in enumerate(at_risk, 1 + len(certain)):
        loss = graph.select([position])
        if group == "chance":
            losses[name] = loss
        else:
            losses.update(zip(entries[name], entry_graphs(loss), strict=True))
    uncertain_objective = graph.outputs[0] in uncertain
    objective_has_delta = uncertain_objective and problem.measure != "expectation"
    deltas = allowed_risks(problem.delta, names["chance"], entries, objective_has_delta)
    return TracedProblem(
        variables=variables,
        ambiguity=ambiguity.serving(deltas, problem.measure if uncertain_objective else "var").for_variables(
            variables
        ),
        losses=losses,
        certain=graph.select(range(1, 1 + len(certain))),
        equalities=names["equalities"],
        inequalities=names["inequalities"],
        deltas=deltas,
        uncertain_objective=uncertain_objective,
        maximize=bool(problem.maximize),
        measure=problem.measure,
        verify=verifier,
        hints=problem.solver_hints,
        as_first_recorded=lambda: trace_problem(problem._as_first_recorded()),
        x0=None if x0 is None else variables.pack(x0),
    )


def ambiguity_set_of(uncertainty: Uncertainty) -> AmbiguitySet:
    check_uncertainty(uncertainty)
    return uncertainty._ambiguity_set()


def trace_event_problem(event: ScenarioFunction, uncertainty: Uncertainty) -> TracedProblem:
    """A problem with no variables and no objective, but a chance constraint `EVENT` whose δ plays no part."""
    ambiguity = ambiguity_set_of(uncertainty)
    graph, verify = trace_verified_event(event, ambiguity.support.layout, ambiguity.support.constraints)
    return TracedProblem(
        variables=Layout("variable", {}, Variable),
        ambiguity=ambiguity,
        losses={EVENT: graph},
        certain=graph.select([]),
        equalities=(),
        inequalities=(),
        deltas={EVENT: 0.5},
        uncertain_objective=False,
        maximize=False,
        measure="var",
        verify=verify,
    )


def trace_event(event: Callable[[Mapping[str, Tensor]], Any], parameters: Layout) -> Graph:
    """An event as a loss: a graph of an empty plan and a flat scenario."""
    return trace_verified_event(event, parameters)[0]


@plain_state()
def trace_verified_event(
    event: Callable[[Mapping[str, Tensor]], Any], parameters: Layout, support: Graph | None = None
) -> tuple[Graph, Callable[[Tensor, Tensor], None]]:
    """The event's graph, and a function like `TracedProblem.verify`. `support` has its constraints."""
    if not callable(event):
        raise InputError("event must be a function of w that is > 0 where the event happens.")

    def flat_event(plan: Tensor, scenario: Tensor) -> list[Tensor]:
        return [as_margin("event(w)", event(parameters.unpack(scenario))).reshape(-1)]

    no_plan = Layout("variable", {}, Variable)
    boxes = [(layout.lower, layout.upper) for layout in (no_plan, parameters)]
    recording = record_unchecked("event(w)", flat_event, boxes, event)
    if recording.graph.outputs[0].shape == (0,):
        raise InputError("event(w) returned an empty tensor; return at least one entry.")
    verifier = Verifier(recording, ["its value"], no_plan, parameters, support)
    verifier.check_trial_points()
    return recording.graph, verifier


def _checked_objective(outcome: Any) -> Tensor:
    if not isinstance(outcome, Outcome):
        raise InputError(f"forward must return an Outcome(objective=...), not {type(outcome).__name__}.")
    objective = as_tensor("The objective", outcome.objective)
    if objective.numel() != 1:
        raise InputError(
            f"The objective must be a scalar, but it has shape {tuple(objective.shape)}. "
            "forward sees one plan and one scenario; reduce the objective, with .sum() for example."
        )
    return objective


def _checked_group(group: str, tensors: Any) -> dict[str, Tensor]:
    if not isinstance(tensors, Mapping) or not all(isinstance(name, str) for name in tensors):
        raise InputError(f"{group} must be a dict of tensors by name, such as {{'limit': load - 10}}.")
    if group in _AT_RISK and OBJECTIVE in tensors:
        raise InputError(
            f"The name {OBJECTIVE!r} is reserved for the objective; rename {group}[{OBJECTIVE!r}]."
        )
    return {name: as_margin(f"{group}[{name!r}]", value) for name, value in tensors.items()}

"""The scenarios in which a plan fails, with the values that do the harm marked."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torchrcc.ambiguity.sets import stated_means
from torchrcc.ambiguity.undefined import UNDEFINED
from torchrcc.formulation.problem import Problem
from torchrcc.formulation.traced import TracedProblem
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.report.backtest import largest_entries
from torchrcc.results.evidence import is_mean, is_tested
from torchrcc.results.formatting import likeliest_first, observed, percent, scenario_table, unlike_rows
from torchrcc.results.groups import risk_groups
from torchrcc.results.listings import on_own_parameters
from torchrcc.results.markup import Markup, joined, table, tag
from torchrcc.results.result import Distribution, Result, Risk

MOST_PARAMETERS = 12
MOST_SCENARIOS = 5  # more would not fit a printed page
OPEN_RISKS = 4
MOST_OF_A_GROUP = 4  # each entry takes a table, and a group may have thousands
# A value is marked if it does this share of the harm of the scenario's worst value.
NOTABLE = 0.1

_WORST = "These scenarios belong to the distribution that hurts the plan most. They are not a forecast."
_TESTED = "These are the rows in which the plan failed its test."
_MARKS = "A marked value does the harm: were it alone at its mean, the outcome would be better."


def failing_scenarios(problem: Problem, traced: TracedProblem, result: Result) -> str:
    if problem.uncertainty is None:
        return ""
    quantity, means = result.context.quantity, stated_means(problem.uncertainty, traced.support.centre)
    as_table, groups = partial(_table, traced, result, means), []
    if (worst := result.distribution) is not None and is_mean(result):
        title = f"The whole of the worst distribution for the {quantity}"
        groups.append((title, as_table(OBJECTIVE, worst, worst.weights > 0)))
    failing = {name: risk for name, risk in result.risks.items() if risk.failing.any()}
    shown = [name for group in risk_groups(failing) for name in group.names[:MOST_OF_A_GROUP]]
    for name in sorted(shown, key=lambda name: -failing[name].lower):
        risk = on_own_parameters(result, name)
        title = f"The {quantity} is missed" if name == OBJECTIVE else f"“{name}” fails"
        groups.append((title, as_table(name, risk, risk.failing)))
    if not groups:
        return tag("p", "No scenario was found in which the plan fails.") if result.risks else ""
    parts = [
        tag("div", tag("h3", title), content)
        if at < OPEN_RISKS
        else tag("details", tag("summary", title), content)
        for at, (title, content) in enumerate(groups)
    ]
    hidden = len(failing) - len(shown)
    omission = f"Shown: the worst entries of each group. result.json has the scenarios of {hidden:,} more."
    return joined(
        [
            tag("p", f"{_TESTED if is_tested(result) else _WORST} {_MARKS}", class_="aside"),
            tag("div", *parts[:OPEN_RISKS], class_="side-by-side"),
            *parts[OPEN_RISKS:],
            tag("p", omission, class_="aside") if hidden else "",
        ]
    )


def _harms(problem: TracedProblem, risk: str, plan: Tensor, scenario: Tensor, mean: Tensor) -> Tensor:
    """How much the loss falls when each parameter alone returns to its mean, as a share of the most."""
    resets = torch.eye(len(mean) + 1, len(mean), dtype=torch.bool, device="cpu")  # the last row resets none
    (losses,) = largest_entries([problem.losses[risk]], plan, torch.where(resets, mean, scenario))
    losses = losses.nan_to_num(UNDEFINED, UNDEFINED, -UNDEFINED)
    harms = (losses[-1] - losses[:-1] - 1e-9 * losses[-1].abs()).clamp(min=0)
    return (harms / harms.max()).nan_to_num(0)


def _table(
    problem: TracedProblem,
    result: Result,
    means: list[str],
    risk: str,
    worst: Risk | Distribution,
    chosen: Tensor,
) -> Markup:
    """One column for each chosen scenario, beside the mean. `worst` may leave out some parameters."""
    plan, mean = problem.variables.pack(result.x), problem.support.centre
    order = likeliest_first(worst.weights, chosen)
    picks = unlike_rows(scenario_table(worst.atoms, worst.weights)[1], worst.weights, order, MOST_SCENARIOS)
    atoms, weights = {name: rows[picks] for name, rows in worst.atoms.items()}, worst.weights[picks]
    usual = problem.support.layout.unpack(mean.expand(len(weights), -1))
    names, values = scenario_table(usual | atoms, weights)
    listed = set(scenario_table(atoms, weights)[0])
    harms = torch.stack([_harms(problem, risk, plan, scenario, mean) for scenario in values])
    ranked = (weights @ harms).argsort(descending=True, stable=True).tolist()
    rows: list[list[str]] = [["probability", "", *map(percent, weights.tolist())]]
    for column in sorted([column for column in ranked if names[column] in listed][:MOST_PARAMETERS]):
        cells = [
            tag("mark" if harm >= NOTABLE else "span", observed(value))
            for value, harm in zip(values[:, column].tolist(), harms[:, column].tolist(), strict=True)
        ]
        rows.append([result.context.heading(names[column]), means[column], *cells])
    parts = [table(("", "mean", *(f"scenario {count + 1}" for count in range(len(picks)))), rows)]
    shown = [f"{len(picks)} of {len(order):,} scenarios, likely and unlike each other"] * (
        len(order) > len(picks)
    )
    if len(listed) > MOST_PARAMETERS:
        shown.append(f"the {MOST_PARAMETERS} of {len(listed):,} parameters that do most harm")
    if shown:
        parts.append(tag("p", f"Shown: {', and '.join(shown)}. result.json has them all.", class_="aside"))
    return joined(parts)

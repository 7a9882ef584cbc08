"""The scenarios in which a plan fails, with the values that do the harm marked."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torchrcc.model.problem import OBJECTIVE
from torchrcc.model.traced import TracedProblem
from torchrcc.report.backtest import largest_entries
from torchrcc.report.markup import Markup, joined, table, tag
from torchrcc.results.formatting import number, percent, scenario_table
from torchrcc.results.result import Distribution, Result, Risk

MOST_PARAMETERS = 12
MOST_SCENARIOS = 25
OPEN_RISKS = 4
# A value is marked if it does this share of the harm of the scenario's worst value.
NOTABLE = 0.1
UNDEFINED_LOSS = 1e300

_LEAD = (
    "These scenarios belong to the distribution that hurts the plan most. They are not a forecast. "
    "A marked value does the harm: were it alone at its mean, the outcome would be better."
)


def failing_scenarios(problem: TracedProblem, x: dict[str, Tensor], result: Result, quantity: str) -> str:
    """`result` is in the user's terms: a risk may leave out parameters that have no bearing on it."""
    as_table = partial(_table, problem, problem.variables.pack(x))
    groups = [
        (
            f"The {quantity} is missed" if name == OBJECTIVE else f"“{name}” fails",
            as_table(name, risk, risk.failing),
        )
        for name, risk in sorted(result.risks.items(), key=lambda item: -item[1].lower)
        if risk.failing.any()
    ]
    if (worst := result.distribution) is not None and OBJECTIVE not in result.risks:
        everything = as_table(OBJECTIVE, worst, worst.weights > 0)
        groups.insert(0, (f"The whole of the worst distribution for the {quantity}", everything))
    if not groups:
        return tag("p", "No scenario was found in which the plan fails.") if result.risks else ""
    parts = [
        tag("div", tag("h3", title), content)
        if at < OPEN_RISKS
        else tag("details", tag("summary", title), content)
        for at, (title, content) in enumerate(groups)
    ]
    return joined(
        [
            tag("p", _LEAD, class_="aside"),
            tag("div", *parts[:OPEN_RISKS], class_="side-by-side"),
            *parts[OPEN_RISKS:],
        ]
    )


def _harms(problem: TracedProblem, risk: str, plan: Tensor, scenario: Tensor, mean: Tensor) -> Tensor:
    """How much the loss falls when each parameter alone returns to its mean, as a share of the most."""
    resets = torch.eye(len(mean) + 1, len(mean), dtype=torch.bool, device="cpu")  # the last row resets none
    losses = largest_entries(problem.losses[risk], plan, torch.where(resets, mean, scenario))
    losses = losses.nan_to_num(UNDEFINED_LOSS, UNDEFINED_LOSS, -UNDEFINED_LOSS)
    harms = (losses[-1] - losses[:-1] - 1e-9 * losses[-1].abs()).clamp(min=0)
    return (harms / harms.max()).nan_to_num(0)


def _table(
    problem: TracedProblem, plan: Tensor, risk: str, worst: Risk | Distribution, chosen: Tensor
) -> Markup:
    """One column for each chosen scenario, beside the mean."""
    layout, weights = problem.moments.layout, worst.weights
    usual = layout.unpack(problem.moments.centre.expand(len(weights), -1))
    names, values = scenario_table(usual | worst.atoms, weights)
    listed = set(scenario_table(worst.atoms, weights)[0])
    order = [at for at in weights.argsort(descending=True, stable=True).tolist() if chosen[at]]
    likeliest, mean = order[:MOST_SCENARIOS], (weights @ values).clamp(layout.lower, layout.upper)
    harms = torch.stack([_harms(problem, risk, plan, values[at], mean) for at in likeliest])
    ranked = (weights[likeliest] @ harms).argsort(descending=True, stable=True).tolist()
    rows: list[list[str]] = [["probability", "", *(percent(weights[at].item()) for at in likeliest)]]
    for column in sorted([column for column in ranked if names[column] in listed][:MOST_PARAMETERS]):
        cells = [
            tag("mark" if harm >= NOTABLE else "span", number(values[at, column].item(), 5))
            for at, harm in zip(likeliest, harms[:, column].tolist(), strict=True)
        ]
        rows.append([names[column], number(mean[column].item(), 5), *cells])
    parts = [table(("", "mean", *(f"scenario {count + 1}" for count in range(len(likeliest)))), rows)]
    if len(order) > len(likeliest) or len(listed) > MOST_PARAMETERS:
        told = (
            f"Shown: the likeliest {len(likeliest)} of {len(order):,} scenarios, and the {len(rows) - 1} of "
            f"{len(listed):,} parameters that do most harm. result.json has them all."
        )
        parts.append(tag("p", told, class_="aside"))
    return joined(parts)

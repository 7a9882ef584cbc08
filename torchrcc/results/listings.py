"""The rows of a result's tables, which the summary, the notebook's view and the report each lay out."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.evidence import beyond, evidence, is_mean, is_tested, most_pressing, over
from torchrcc.results.formatting import (
    entries,
    likeliest_first,
    number,
    observed,
    percent,
    scenario_table,
    short,
    telling_columns,
    unlike_rows,
    visible,
)

if TYPE_CHECKING:  # a result prints itself through this module
    from torchrcc.results.result import Result, Risk

MOST_SCENARIOS = 6
MOST_PARAMETERS = 6
MOST_NAMED = 4
RISK_HEADER = ("Risk of failure", "allowed", "worst found", "at most", "evidence")


class Scenarios(NamedTuple):
    title: str
    rows: list[list[str]]  # a header, and a row for each scenario
    remarks: list[str]  # on what is left out


def plan_entries(result: Result) -> list[tuple[str, float]]:
    """Each decision by name: for a network, the flow on each arc."""
    return list((entries(result.x) if result.flows is None else result.flows).items())


def largest_decisions(plan: Sequence[tuple[str, float]], most: int) -> list[tuple[str, float]]:
    """The whole of a short plan; of a long one, the largest entries that are not 0, in their own order."""
    if len(plan) <= most:
        return list(plan)
    largest = sorted(range(len(plan)), key=lambda at: -abs(plan[at][1]))[:most]
    return [plan[at] for at in sorted(largest) if plan[at][1] != 0]


def plan_title(result: Result) -> str:
    units = {result.context.units.get(name, "") for name in result.flows or ()}
    return f"Plan ({short(units.pop())})" if len(units) == 1 and all(units) else "Plan"


def breach_rows(result: Result) -> list[tuple[str, str]]:
    return [
        (name, result.context.amount(name, number(amount, 4))) for name, amount in result.breaches.items()
    ]


def risk_row(result: Result, name: str) -> list[str]:
    risk = result.risks[name]
    warning = ", OVER THE LIMIT" if beyond(risk) else ", MAY BE OVER" if over(risk) else ""
    return [
        result.context.quantity if name == OBJECTIVE else name,
        "-" if risk.delta is None else percent(risk.delta),
        percent(risk.lower),
        percent(risk.upper, ROUND_CEILING) + warning,
        evidence(result, risk),
    ]


def on_own_parameters(result: Result, name: str) -> Risk:
    """A risk without the parameters that have no bearing on it. Failures that then look alike merge."""
    risk, own = result.risks[name], set(result.context.parameters.get(name, ()))
    if not (atoms := {parameter: rows for parameter, rows in risk.atoms.items() if parameter in own}):
        return risk
    alike = defaultdict(list)
    values, weights = scenario_table(atoms, risk.weights)[1], risk.weights.clone()
    for at in risk.failing.nonzero().flatten().tolist():
        alike[tuple(map(observed, values[at].tolist()))].append(at)
    kept = ~risk.failing
    for group in alike.values():
        kept[group[0]], weights[group[0]] = True, risk.weights[group].sum()
    return replace(
        risk,
        atoms={parameter: rows[kept] for parameter, rows in atoms.items()},
        weights=weights[kept],
        failing=risk.failing[kept],
    )


def worst_scenarios(result: Result) -> tuple[list[Scenarios], int]:
    """The failing scenarios of the most pressing risks, and how many risks' are left out."""
    quantity, found = result.context.quantity, []
    failing = [name for name, risk in most_pressing(result.risks) if risk.failing.any()]
    for name in failing[:MOST_NAMED]:
        what = f"the {quantity} is missed" if name == OBJECTIVE else f'"{short(name)}" fails'
        risk = on_own_parameters(result, name)
        title = f"In the worst distribution, {what} in these scenarios"
        title = f"The rows in which {what}" if is_tested(result) else title
        found.append(_scenarios(result, title, risk.atoms, risk.weights, risk.failing))
    if (worst := result.distribution) is not None and is_mean(result):
        title = f"The worst distribution for the {quantity}"
        found.append(_scenarios(result, title, worst.atoms, worst.weights, worst.weights > 0))
    return found, len(failing[MOST_NAMED:])


def _scenarios(
    result: Result, title: str, atoms: Mapping[str, Tensor], weights: Tensor, chosen: Tensor
) -> Scenarios:
    names, values = scenario_table(atoms, weights)
    order = likeliest_first(weights, chosen)
    columns = telling_columns(values, weights, chosen, MOST_PARAMETERS)
    rows = [["probability", *(result.context.heading(names[at], short(names[at], 24)) for at in columns)]]
    shown = unlike_rows(values, weights, order, MOST_SCENARIOS)
    for at in shown:
        rows.append([percent(weights[at].item()), *map(observed, values[at, columns].tolist())])
    remarks = []
    if rest := sorted(set(order) - set(shown)):
        remarks.append(
            f"and {len(rest):,} more, with probability {percent(weights[rest].sum().item())} in all"
        )
    if len(columns) < len(names):
        remarks.append(f"Shown: the {len(columns)} of {len(names):,} parameters furthest from their means.")
    return Scenarios(title, rows, remarks)


def all_notes(result: Result) -> list[str]:
    """The result's notes and then its risks'. One that several risks share is given once."""
    owners = defaultdict(list)
    for name, risk in result.risks.items():
        for note in dict.fromkeys(risk.notes):
            if not any(note in said for said in result.notes):
                owners[note].append(result.context.quantity if name == OBJECTIVE else name)
    return [*dict.fromkeys(result.notes), *(f"{in_words(names)}: {note}" for note, names in owners.items())]


def in_words(names: Sequence[str]) -> str:
    """As in "a, b and c"."""
    if len(names) > MOST_NAMED:
        names = [*names[:MOST_NAMED], f"{len(names) - MOST_NAMED:,} more"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def rows_of_the_test(result: Result) -> list[tuple[str, ...]]:
    """A header and a row for each risk. Empty if the plan was given no test."""
    if not result.context.grounds.table:
        return []
    header, *rows = result.context.grounds.table
    quantity = result.context.quantity
    named = [(quantity if name == OBJECTIVE else name, *figures) for name, *figures in rows]
    return [tuple(map(visible, row)) for row in (header, *named)]

"""The rows of a result's tables, which the summary, the notebook's view and the report each lay out."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.evidence import basis, beyond, evidence, is_mean, is_tested, most_pressing, over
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
from torchrcc.results.groups import Group, at_limit, grouped, merged_notes, risk_groups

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


def pressing_groups(result: Result) -> list[Group]:
    """Returns the groups of risks, with the one whose worst entry is most pressing first."""
    groups = {group.worst: group for group in risk_groups(result.risks)}
    return [groups[name] for name, _ in most_pressing({name: result.risks[name] for name in groups})]


def group_in_words(result: Result, group: Group) -> str:
    """Returns a sentence on a group's size and δ, and on how its entries stand to their limits."""
    risks = {name: result.risks[name] for name in group.names}
    deltas = sorted({risk.delta for risk in risks.values() if risk.delta is not None})
    size = f"{len(risks):,} entries"
    if len(deltas) == 1:
        size += f", each allowed {percent(deltas[0])}"
    elif deltas:
        size += f", allowed {percent(deltas[0])} to {percent(deltas[-1])}"
    standing = [f"{sum(map(at_limit, risks.values())):,} at the limit"] if any(deltas) else []
    exceeding = [short(name) for name, risk in risks.items() if beyond(risk)]
    doubtful = [short(name) for name, risk in risks.items() if over(risk) and not beyond(risk)]
    for names, words in ((exceeding, "OVER THE LIMIT"), (doubtful, "MAY BE OVER")):
        if names:
            standing.append(f"{len(names):,} {words} ({in_words(names)})")
    if not exceeding and not doubtful:
        standing.append("none over")
    clauses = [size, ", ".join(standing)]
    # The worst entry's evidence stands for the group's, unless the entries differ in theirs.
    bases = Counter(basis(result, risk) for risk in risks.values())
    if len(bases) > 1:
        clauses.append(", ".join(f"{count:,} {kind}" for kind, count in bases.items()))
    return f"{short(group.key)}: {'; '.join(clauses)}."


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
    """The failing scenarios of each pressing group's worst risk, and how many risks' are left out."""
    quantity, found = result.context.quantity, []
    failing = {name: risk for name, risk in result.risks.items() if risk.failing.any()}
    shown = most_pressing({group.worst: failing[group.worst] for group in risk_groups(failing)})[:MOST_NAMED]
    for name, _ in shown:
        what = f"the {quantity} is missed" if name == OBJECTIVE else f'"{short(name)}" fails'
        risk = on_own_parameters(result, name)
        title = f"In the worst distribution, {what} in these scenarios"
        title = f"The rows in which {what}" if is_tested(result) else title
        found.append(_scenarios(result, title, risk.atoms, risk.weights, risk.failing))
    if (worst := result.distribution) is not None and is_mean(result):
        title = f"The worst distribution for the {quantity}"
        found.append(_scenarios(result, title, worst.atoms, worst.weights, worst.weights > 0))
    return found, len(failing) - len(shown)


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
    """The result's notes and then its risks'. One that several risks share is given once.

    Notes that differ from entry to entry of a group are given only for its worst few entries.
    """
    owners = defaultdict(list)
    for name, risk in result.risks.items():
        for note in dict.fromkeys(risk.notes):
            if not any(note in said for said in result.notes):
                owners[note].append(result.context.quantity if name == OBJECTIVE else name)
    groups, omissions = risk_groups(result.risks), []
    for group in groups:
        notes = {name: dict.fromkeys(result.risks[name].notes) for name in group.names}
        own = {name: [note for note in notes[name] if owners.get(note) == [name]] for name in group.names}
        if omitted := [name for name in group.names if own[name]][MOST_NAMED:]:
            for note in chain.from_iterable(own[name] for name in omitted):
                del owners[note]
            omissions.append(f"{group.key}: {len(omitted):,} more entries have notes, in Result.risks.")
    of_risks = [f"{in_words(names)}: {note}" for note, names in owners.items()]
    return [*merged_notes(result.notes, groups), *of_risks, *omissions]


def in_words(names: Sequence[str]) -> str:
    """As in "a, b and c"."""
    if len(names) > MOST_NAMED:
        names = [*names[:MOST_NAMED], f"{len(names) - MOST_NAMED:,} more"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


class HeldOutTest(NamedTuple):
    header: tuple[str, ...]
    rows: dict[str, tuple[str, ...]]  # by the name of the risk
    groups: list[Group]  # those with an entry that failed come first
    failed: set[str]


def held_out_test(result: Result) -> HeldOutTest | None:
    """Returns the table of the test that the plan was given, if it was given one."""
    if not result.context.grounds.table:
        return None
    header, *stored = result.context.grounds.table
    rows = {
        name: tuple(map(visible, (result.context.quantity if name == OBJECTIVE else name, *figures)))
        for name, *figures in stored
    }
    use = result.samples
    excess = {name: count - use.allowed[name] for name, count in use.failures.items()} if use else {}
    failed = {name for name, count in excess.items() if count > 0}
    groups = grouped(rows, lambda name: excess.get(name, 0))
    groups.sort(key=lambda group: group.worst not in failed)
    return HeldOutTest(tuple(map(visible, header)), rows, groups, failed)

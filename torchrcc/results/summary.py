"""A result in plain words."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import TYPE_CHECKING

from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results import listings
from torchrcc.results.advice import advice, reach_of_advice
from torchrcc.results.evidence import (
    beyond,
    invites_proof,
    is_mean,
    is_tested,
    is_unsafe,
    most_pressing,
    over,
    proofs,
    rests_on_search,
)
from torchrcc.results.formatting import aligned, exact, number, paragraphs, percent, short, visible
from torchrcc.results.groups import Group, risk_groups
from torchrcc.results.status import Status

if TYPE_CHECKING:  # a result prints itself through this module
    from torchrcc.results.result import Result, Risk

MOST_VARIABLES = 40
MOST_RISKS = 12
MOST_NOTES = 20
NIL_GAP = 1e-4  # relative; a converged search may leave its default tolerance and the room for a proof
# Relative to delta: how near a risk that was reached must be to count as equal, which is the search's
# accuracy, and how far its bound may then lie above, since a proof needs room.
AT_LIMIT, BOUND_AT_LIMIT = 1e-6, 1e-2

_STATUS = {
    Status.SOLVED: "The plan meets every constraint, and every risk is within its limit.",
    Status.UNPROVED: "The plan meets every constraint as far as the search can tell, but the proof did not "
    "close. The notes give the cause; if it is time, raise proof_time_limit.",
    Status.STOPPED: "A limit or a signal ended the run early, unless a note gives another cause. This is the "
    "best plan so far. To go further, raise time_limit or max_rounds, or resume from the checkpoint.",
    Status.INFEASIBLE: "The plan below does not meet the constraints, and none that does was found. Relax "
    "what it breaks, allow a larger delta, or narrow the uncertainty.",
}
# An audit or a check has no rounds: it judges one plan, and looks for no other.
_STATUS_WITHOUT_ROUNDS = _STATUS | {
    Status.UNPROVED: "This plan's guarantee was not proved. The notes give the cause; if it is time, raise "
    "proof_time_limit.",
    Status.STOPPED: "The answer is not settled: a limit or a signal ended the run early.",
    Status.INFEASIBLE: "This plan does not meet its constraints. No other plan was searched for.",
}
_PARTLY = "only partly proved"
_UNPROVABLE = "A proof was asked for, and there is none. The notes give the cause."
_UNDECIDED = (
    "The audit could not decide whether this plan is safe: a risk's bounds lie on both sides of its limit."
)
_MORE_TIME = "If a time limit cut it short, raise that; otherwise give the plan more room."
_MORE_ROWS = "More rows would narrow them; or give the plan more room."


def summarise(result: Result) -> str:
    """The status, the guarantee, the plan, what would help, and the scenarios in which the plan fails."""
    sections = [
        paragraphs(f"Status: {result.status}. {meaning(result)}"),
        *map(paragraphs, claims(result)),
        _plan(result),
        _breaches(result),
        _risks(result),
        _test(result),
        _advice(result),
        *_failures(result),
        _notes(result),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def claims(result: Result) -> list[str]:
    """The paragraphs on what the plan guarantees. Each caveat stands in one of them."""
    told = [
        *at_limits(result),
        f"{guarantee(result)} {_search_caveat(result)}".strip(),
        result.context.grounds.promise,
        f"{optimality(result)} {result.context.route}".strip(),
    ]
    return list(filter(None, told))


def meaning(result: Result) -> str:
    """Of the status, with its remedy."""
    if result.status is Status.UNPROVED and not result.context.grounds.certified:
        return _UNPROVABLE
    if result.rounds:
        return _STATUS[result.status]
    undecided = any(over(risk) and not beyond(risk) for risk in result.risks.values())
    if result.status is Status.STOPPED and undecided:
        return f"{_UNDECIDED} {_MORE_ROWS if is_tested(result) else _MORE_TIME}"
    return _STATUS_WITHOUT_ROUNDS[result.status]


def guarantee(result: Result) -> str:
    """What the plan guarantees, in one sentence. Figures are rounded to the cautious side."""
    context, quantity = result.context, result.context.quantity
    side, value = "at least" if result.maximize else "at most", guaranteed_value(result)
    parts = []
    if OBJECTIVE in result.risks:
        parts.append(f"the {quantity} is {side} {value} {_confidence(result.risks[OBJECTIVE].upper)}")
    elif result.distribution is None:
        parts.append(f"the {quantity} is {context.amount(OBJECTIVE, number(result.objective, 7))}")
    elif result.measure == "cvar":
        parts.append(f"the {quantity}'s mean over its worst outcomes (CVaR) is {side} {value}")
    else:
        parts.append(f"the {quantity}'s expected value is {side} {value}")
    if is_mean(result) and _basis(result) == _PARTLY:  # the table of risks does not show this one
        parts[0] += " by proof" if result.objective_proved else " by the search"
    chance = {name: risk for name, risk in result.risks.items() if name != OBJECTIVE}
    if len(chance) > 3:
        worst = max(risk.upper for risk in chance.values())
        parts.append(f"each of the {len(chance):,} chance constraints holds {_confidence(worst)}")
    else:
        parts += [f'"{visible(name)}" holds {_confidence(risk.upper)}' for name, risk in chance.items()]
    sentence = parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])}, and {parts[-1]}"
    if result.risks or result.distribution is not None:
        sentence = f"{context.grounds.scope}, {sentence} ({_basis(result)})"
    risky = {name: risk for name, risk in result.risks.items() if over(risk)}
    faults = list(dict.fromkeys([*result.breaches, *risky]))
    if faults or result.status is Status.INFEASIBLE:
        certain = result.status is Status.INFEASIBLE or result.breaches or any(map(beyond, risky.values()))
        verb = "does not meet" if certain else "is not shown to meet"
        named = ", ".join(map(context.subject, faults[:3]))
        more = f" and {len(faults) - 3} more" if len(faults) > 3 else ""
        return f"This plan {verb} its limits on {named or 'its constraints'}{more}; as it stands, {sentence}."
    return f"{sentence[0].upper()}{sentence[1:]}."


def guaranteed_value(result: Result) -> str:
    cautiously = ROUND_FLOOR if result.maximize else ROUND_CEILING
    return result.context.amount(OBJECTIVE, number(result.objective, 7, cautiously))


def _basis(result: Result) -> str:
    if is_tested(result):
        return "by a test on the rows"
    proved = proofs(result)
    return "proved" if all(proved) else _PARTLY if any(proved) else "not proved"


def _search_caveat(result: Result) -> str:
    """What the claims that are not proved rest on. Empty if nothing rests on the search."""
    if not rests_on_search(result):
        return ""
    remedy = "; prove=True checks that" if invites_proof(result) else ""
    return f"What was only searched holds if the search missed no scenario{remedy}."


def optimality(result: Result) -> str:
    """All that is said of whether a better plan exists. An audit looks for none, and says nothing."""
    if result.bound is not None:
        return gap(result)
    return "That no better plan exists is not proved." if result.rounds and not is_unsafe(result) else ""


def gap(result: Result) -> str:
    """How far the plan may be from the best, by `result.bound`. Empty if there is no bound."""
    if result.bound is None:
        return ""
    context = result.context
    side, outwards = ("above", ROUND_CEILING) if result.maximize else ("below", ROUND_FLOOR)
    bound = context.amount(OBJECTIVE, number(result.bound, 7, outwards))
    how = "solved exactly" if result.bound_exact else "searched, not solved exactly"
    limit = f"No plan's {context.quantity} is {side} {bound}, by a relaxation that was {how}."
    width = (result.bound - result.objective) * (1 if result.maximize else -1)
    if is_unsafe(result) or not math.isfinite(width):
        return limit
    if abs(width) <= NIL_GAP * abs(result.objective):
        return f"{limit} So the gap is nil, to within {percent(NIL_GAP)}."
    if width < 0:
        return f"This plan beats {bound}, from a relaxation that was {how}, so that bound does not hold."
    room = context.amount(OBJECTIVE, number(width, 4, ROUND_CEILING))
    if result.objective:
        room += f", or {percent(width / abs(result.objective))} of the {context.quantity}"
    return f"{limit} The gap is open: some plan may be better by up to {room}."


def at_limits(result: Result) -> list[str]:
    """For an audit, a sentence on each risk that equals its delta, where the last digits give the verdict.

    The entries of a group that have the same delta and the same verdict share a sentence.
    """
    if result.rounds or is_tested(result):
        return []
    keys = {name: group.key for group in risk_groups(result.risks) for name in group.names}
    alike = defaultdict(list)
    for name, risk in most_pressing(result.risks):
        # An audit sets the objective's level so that its risk is delta, which needs no remark.
        if not risk.delta or (name == OBJECTIVE and not over(risk)):
            continue
        if abs(risk.lower / risk.delta - 1) <= AT_LIMIT and risk.upper / risk.delta - 1 <= BOUND_AT_LIMIT:
            alike[keys[name], risk.delta, beyond(risk), over(risk)].append(name)
    sentences = []
    for (key, delta, *_), (name, *others) in alike.items():
        what = result.context.subject(name)
        if others:
            what += f" and {len(others):,} more of {result.context.subject(key)}"
        sentences.append(
            f"This plan sits exactly at the limit for {what}: the worst-case risk equals the "
            f"{percent(delta)} allowed, to within the accuracy of the search. "
            f"{_verdict_at_limit(result.risks[name], delta)}"
        )
    return sentences[:MOST_RISKS]


def _verdict_at_limit(risk: Risk, delta: float) -> str:
    if beyond(risk):
        return f"It is over by {risk.lower - delta:.1g}; a slightly safer plan would pass."
    if over(risk):
        return "More time will not show it to be within; a slightly safer plan would pass."
    return "It passes, with no room to spare."


def _confidence(risk: float) -> str:
    rounded = Context(3, ROUND_CEILING).create_decimal(repr(min(1.0, max(float(risk), 1e-9))))
    return (
        "in every scenario"
        if risk <= 0
        else f"with probability at least {(100 - 100 * rounded).normalize():f}%"
    )


def _more(items: Sequence[object], shown: int) -> list[str]:
    return [f"  and {len(items) - shown:,} more"] if len(items) > shown else []


def _plan(result: Result) -> list[str]:
    plan = listings.plan_entries(result)
    shown, rest = listings.largest_decisions(plan, MOST_VARIABLES), []
    if len(shown) < len(plan):
        zeros = sum(value == 0 for _, value in plan)
        rest = [f"  Not shown: {len(plan) - len(shown):,} smaller entries, of which {zeros:,} are 0."]
        if len(shown) + zeros < len(plan):
            field = "x" if result.flows is None else "flows"
            rest.append(f"  This is not the whole plan; take that from plan.csv or Result.{field}.")
    figures = [exact(value).partition(".") for _, value in shown]
    lines = aligned([(visible(name), whole) for (name, _), (whole, _, _) in zip(shown, figures, strict=True)])
    # The decimal points line up, so that sizes can be compared at a glance.
    lines = [line + "".join(parts[1:]) for line, parts in zip(lines, figures, strict=True)]
    return [listings.plan_title(result), *lines, *rest]


def _breaches(result: Result) -> list[str]:
    rows = [(short(name), f"by {amount}") for name, amount in listings.breach_rows(result)]
    return ["It breaks", *aligned(rows[:MOST_RISKS], 2), *_more(rows, MOST_RISKS)] if rows else []


def _risks(result: Result) -> list[str]:
    """A group has the row of its worst entry, and a sentence below the table."""
    groups = listings.pressing_groups(result)
    if not groups:
        return []
    rows, sentences = [], []
    for group in groups[:MOST_RISKS]:
        name, *figures = listings.risk_row(result, group.worst)
        rows.append([group.label(short(name, 32)), *figures])
        if not group.is_single:
            sentences.append(listings.group_in_words(result, group))
    lines = [line[2:] for line in aligned([listings.RISK_HEADER, *rows])]
    return [*lines, *_more_risks(groups), *paragraphs(*sentences)]


def _test(result: Result) -> list[str]:
    if (test := listings.held_out_test(result)) is None:
        return []
    rows, sentences = [], []
    for group in test.groups[:MOST_RISKS]:
        name, *figures = test.rows[group.worst]
        rows.append([group.label(name), *figures])
        if not group.is_single and (failed := [short(name) for name in group.names if name in test.failed]):
            sentences.append(
                f"{short(group.key)}: {len(failed):,} did not pass ({listings.in_words(failed)})."
            )
    lines = [line[2:] for line in aligned([test.header, *rows])]
    return [*lines, *_more_risks(test.groups), *paragraphs(*sentences)]


def _more_risks(groups: Sequence[Group]) -> list[str]:
    return _more([name for group in groups[MOST_RISKS:] for name in group.names], 0)


def _advice(result: Result) -> list[str]:
    sentences = advice(result)
    if not sentences:
        return []
    return ["What would help", *paragraphs(*sentences, first="  - "), *paragraphs(reach_of_advice(result))]


def _failures(result: Result) -> list[list[str]]:
    found, hidden = listings.worst_scenarios(result)
    sections = [
        [visible(title), *aligned(rows, 0), *(f"  {remark}" for remark in remarks)]
        for title, rows, remarks in found
    ]
    constraints = "constraint" if hidden == 1 else "constraints"
    return sections + [[f"The scenarios of {hidden:,} more {constraints} are not shown."]] * bool(hidden)


def _notes(result: Result) -> list[str]:
    lines = paragraphs(*listings.all_notes(result), first="  - ")
    return ["Notes", *lines[:MOST_NOTES], *_more(lines, MOST_NOTES)] if lines else []

"""A result in plain words."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import TYPE_CHECKING

from torch import Tensor

from torchrcc.model.layout import entry_names
from torchrcc.model.problem import OBJECTIVE
from torchrcc.results.formatting import (
    aligned,
    exact,
    number,
    percent,
    scenario_table,
    telling_columns,
    visible,
)
from torchrcc.results.status import Status

if TYPE_CHECKING:  # a result prints itself through this module
    from torchrcc.results.result import Result, Risk

WIDTH = 100
MOST_VARIABLES = 40
MOST_RISKS = 12
MOST_SCENARIOS = 6
MOST_PARAMETERS = 6
NIL_GAP = 1e-4  # relative; a converged search may leave its default tolerance and the room for a proof
# Relative to delta: how near a risk that was reached must be to count as equal, which is the search's
# accuracy, and how far its bound may then lie above, since a proof needs room.
AT_LIMIT, BOUND_AT_LIMIT = 1e-6, 1e-2

_STATUS = {
    Status.SOLVED: "The plan meets every constraint, and every risk is within its limit.",
    Status.UNPROVED: "The plan meets every constraint as far as the search can tell, but the proof did not "
    "close. The notes give the cause; if it is time, raise proof_time_limit.",
    Status.STOPPED: "A limit or a signal ended the run early; this is the best plan so far. To go further, "
    "raise time_limit or max_rounds, or resume from the checkpoint.",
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
_UNDECIDED = (
    "The audit could not decide whether this plan is safe: a risk's bounds lie on both sides of its limit. "
    "If a time limit cut it short, raise that; otherwise give the plan more room."
)


def summarise(result: Result, quantity: str = "objective") -> str:
    """The status, the guarantee, the plan, and the scenarios in which it fails.

    `quantity` is what to call the objective, such as "profit".
    """
    sections = [
        [_paragraph(f"Status: {result.status}. {_meaning(result)}")],
        [_paragraph(sentence) for sentence in at_limits(result, quantity)],
        [_paragraph(guarantee(result, quantity))],
        [] if result.bound is None else [_paragraph(gap(result, quantity))],
        _plan(result.x),
        _breaches(result.breaches),
        _risks(result.risks, quantity),
        *_failures(result, quantity),
        _notes(result),
        [_paragraph(_standing(result))],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def guarantee(result: Result, quantity: str = "objective") -> str:
    """What the plan guarantees, in one sentence. Figures are rounded to the cautious side."""
    side = "at least" if result.maximize else "at most"
    value = number(result.objective, 7, ROUND_FLOOR if result.maximize else ROUND_CEILING)
    claims = []
    if OBJECTIVE in result.risks:
        claims.append(f"the {quantity} is {side} {value} {_confidence(result.risks[OBJECTIVE].upper)}")
    elif result.distribution is None:
        claims.append(f"the {quantity} is {number(result.objective, 7)}")
    elif result.measure == "cvar":
        claims.append(f"the {quantity}'s mean over its worst outcomes (CVaR) is {side} {value}")
    else:
        claims.append(f"the {quantity}'s expected value is {side} {value}")
    if is_mean(result) and _basis(result) == _PARTLY:  # the table of risks does not show this one
        claims[0] += " by proof" if result.objective_proved else " by the search"
    chance = {name: risk for name, risk in result.risks.items() if name != OBJECTIVE}
    if len(chance) > 3:
        worst = max(risk.upper for risk in chance.values())
        claims.append(f"each of the {len(chance)} chance constraints holds {_confidence(worst)}")
    else:
        claims += [f'"{visible(name)}" holds {_confidence(risk.upper)}' for name, risk in chance.items()]
    sentence = claims[0] if len(claims) == 1 else f"{', '.join(claims[:-1])}, and {claims[-1]}"
    if result.risks or result.distribution is not None:
        sentence = f"under every distribution that fits, {sentence} ({_basis(result)})"
    over = {name: risk for name, risk in result.risks.items() if _over(risk)}
    faults = list(dict.fromkeys([*result.breaches, *over]))
    if faults or result.status is Status.INFEASIBLE:
        certain = result.status is Status.INFEASIBLE or result.breaches or any(map(_beyond, over.values()))
        verb = "does not meet" if certain else "is not shown to meet"
        named = ", ".join(f"the {quantity}" if n == OBJECTIVE else f'"{visible(n)}"' for n in faults[:3])
        more = f" and {len(faults) - 3} more" if len(faults) > 3 else ""
        return f"This plan {verb} its limits on {named or 'its constraints'}{more}; as it stands, {sentence}."
    return f"{sentence[0].upper()}{sentence[1:]}."


def gap(result: Result, quantity: str = "objective") -> str:
    """How far the plan may be from the best, by `result.bound`. Empty if there is no bound."""
    if result.bound is None:
        return ""
    side, outwards = ("above", ROUND_CEILING) if result.maximize else ("below", ROUND_FLOOR)
    bound = number(result.bound, 7, outwards)
    source = "a relaxation that was searched, not solved exactly"
    limit = f"No plan's {quantity} is {side} {bound}, as far as the searches were global"
    width = (result.bound - result.objective) * (1 if result.maximize else -1)
    unsafe = result.status is Status.INFEASIBLE or result.breaches or any(map(_over, result.risks.values()))
    if unsafe or not math.isfinite(width):
        return f"{limit}: that bound is from {source}."
    if abs(width) <= NIL_GAP * abs(result.objective):
        return (
            "No better plan exists, as far as the searches were global: the gap is nil, to within "
            f"{percent(NIL_GAP)}. The bound, {bound}, is from {source}."
        )
    if width < 0:
        return f"This plan beats the bound of {bound}, so that bound does not hold. It is from {source}."
    share = f", or {percent(width / abs(result.objective))} of the {quantity}" if result.objective else ""
    return (
        f"The gap is open: some plan may be better by up to {number(width, 4, ROUND_CEILING)}{share}. "
        f"{limit}: that bound is from {source}."
    )


def at_limits(result: Result, quantity: str = "objective") -> list[str]:
    """For an audit, a sentence on each risk that equals its delta, where the last digits give the verdict."""
    sentences = []
    for name, risk in () if result.rounds else _most_pressing(result.risks):
        # An audit sets the objective's level so that its risk is delta, which needs no remark.
        if not risk.delta or (name == OBJECTIVE and not _over(risk)):
            continue
        if abs(risk.lower / risk.delta - 1) <= AT_LIMIT and risk.upper / risk.delta - 1 <= BOUND_AT_LIMIT:
            if _beyond(risk):
                verdict = f"It is over by {risk.lower - risk.delta:.1g}; a slightly safer plan would pass."
            elif _over(risk):
                verdict = "More time will not show it to be within; a slightly safer plan would pass."
            else:
                verdict = "It passes, with no room to spare."
            what = f"the {quantity}" if name == OBJECTIVE else f'"{visible(name)}"'
            sentences.append(
                f"This plan sits exactly at the limit for {what}: the worst-case risk equals the "
                f"{percent(risk.delta)} allowed, to within the accuracy of the search. {verdict}"
            )
    return sentences[:MOST_RISKS]


def _confidence(risk: float) -> str:
    rounded = Context(3, ROUND_CEILING).create_decimal(repr(min(1.0, max(float(risk), 1e-9))))
    return (
        "in every scenario"
        if risk <= 0
        else f"with probability at least {(100 - 100 * rounded).normalize():f}%"
    )


def _over(risk: Risk) -> bool:
    return risk.delta is not None and not risk.upper <= risk.delta


def _beyond(risk: Risk) -> bool:
    """Whether a distribution was found that takes the risk over its limit."""
    return risk.delta is not None and risk.lower > risk.delta


def _meaning(result: Result) -> str:
    if result.rounds:
        return _STATUS[result.status]
    undecided = any(_over(risk) and not _beyond(risk) for risk in result.risks.values())
    if result.status is Status.STOPPED and undecided:
        return _UNDECIDED
    return _STATUS_WITHOUT_ROUNDS[result.status]


def _searched(risk: Risk) -> bool:
    """Whether `upper` rests on the search. A proof that fell short of its claim still leaves a bound."""
    return not risk.proved and (risk.proved_upper is None or risk.proved_upper > risk.upper)


def proofs(result: Result) -> list[bool]:
    """For each claim about the uncertainty, whether it is proved."""
    return [risk.proved for risk in result.risks.values()] + [result.objective_proved] * is_mean(result)


def _basis(result: Result) -> str:
    proved = proofs(result)
    if all(proved):
        return "proved"
    if any(proved):
        return _PARTLY
    return "as far as the search found; not proved" if _rests_on_search(result) else "not proved"


def is_mean(result: Result) -> bool:
    return result.distribution is not None and OBJECTIVE not in result.risks


def _rests_on_search(result: Result) -> bool:
    return (is_mean(result) and not result.objective_proved) or any(map(_searched, result.risks.values()))


def invites_proof(result: Result) -> bool:
    """Whether something rests on the search, and no proof of it was asked for in vain."""
    mean = is_mean(result) and not result.objective_proved and result.status is not Status.UNPROVED
    return mean or any(risk.proved_upper is None and not risk.proved for risk in result.risks.values())


def _standing(result: Result) -> str:
    optimality = "That no better plan exists is never proved."
    if not _rests_on_search(result):
        return optimality
    advice = "; prove=True checks that" if invites_proof(result) else ""
    return f"A bound from the search holds if it missed no scenario{advice}. {optimality}"


def _paragraph(text: str, first: str = "") -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False
    )


def _short(name: str, most: int = 48) -> str:
    name = visible(name)
    return name if len(name) <= most else f"{name[: most // 2 - 2]}...{name[1 - most // 2 :]}"


def _plan(x: Mapping[str, Tensor]) -> list[str]:
    entries = [
        pair
        for name, tensor in x.items()
        for pair in zip(entry_names(name, tuple(tensor.shape)), tensor.reshape(-1).tolist(), strict=True)
    ]
    shown, rest = entries, []
    if len(entries) > MOST_VARIABLES:
        largest = sorted(range(len(entries)), key=lambda at: -abs(entries[at][1]))[:MOST_VARIABLES]
        shown = [entries[at] for at in sorted(largest) if entries[at][1] != 0]
        zeros = sum(value == 0 for _, value in entries)
        rest = [f"  Not shown: {len(entries) - len(shown):,} smaller entries, of which {zeros:,} are 0."]
        if len(shown) + zeros < len(entries):
            rest.append("  This is not the whole plan; take that from plan.csv or Result.x.")
    figures = [exact(value).partition(".") for _, value in shown]
    lines = aligned([(visible(name), whole) for (name, _), (whole, _, _) in zip(shown, figures, strict=True)])
    # The decimal points line up, so that sizes can be compared at a glance.
    return ["Plan", *(line + "".join(parts[1:]) for line, parts in zip(lines, figures, strict=True)), *rest]


def _breaches(breaches: Mapping[str, float]) -> list[str]:
    rows = [(_short(name), f"by {number(amount, 4)}") for name, amount in breaches.items()]
    return ["It breaks", *aligned(rows[:MOST_RISKS], 2), *_more(rows, MOST_RISKS)] if rows else []


def _more(items: Sequence[object], shown: int) -> list[str]:
    return [f"  and {len(items) - shown:,} more"] if len(items) > shown else []


def _most_pressing(risks: Mapping[str, Risk]) -> list[tuple[str, Risk]]:
    return sorted(risks.items(), key=lambda item: (not _over(item[1]), item[0] != OBJECTIVE, -item[1].upper))


def _risks(risks: Mapping[str, Risk], quantity: str) -> list[str]:
    rows = [
        (
            quantity if name == OBJECTIVE else _short(name, 32),
            "-" if risk.delta is None else percent(risk.delta),
            percent(risk.lower),
            percent(risk.upper, ROUND_CEILING),
            _source(risk) + (", OVER THE LIMIT" if _beyond(risk) else ", MAY BE OVER" if _over(risk) else ""),
        )
        for name, risk in _most_pressing(risks)
    ]
    header = ("Risk of failure", "allowed", "reached", "at most", "bound from")
    return (
        [line[2:] for line in aligned([header, *rows[:MOST_RISKS]])] + _more(rows, MOST_RISKS) if rows else []
    )


def _source(risk: Risk) -> str:
    if risk.proved:
        return "proof"
    if not _searched(risk) and risk.upper < 1:
        return "unfinished proof"
    if not _searched(risk):
        return "nothing proved"
    if risk.proved_upper is None or risk.proved_upper >= 1:
        return "search"
    return f"search (proved: {percent(risk.proved_upper, ROUND_CEILING)})"


def _failures(result: Result, quantity: str) -> list[list[str]]:
    failing = [(name, risk) for name, risk in _most_pressing(result.risks) if risk.failing.any()]
    sections = []
    for name, risk in failing[:4]:
        what = f"the {quantity} is missed" if name == OBJECTIVE else f'"{_short(name)}" fails'
        title = f"In the worst distribution, {what} in these scenarios"
        sections.append([title, *_scenarios(risk.atoms, risk.weights, risk.failing)])
    if len(failing) > 4:
        sections.append([f"The scenarios of {len(failing) - 4:,} more constraints are not shown."])
    if result.distribution is not None and OBJECTIVE not in result.risks:
        atoms, weights = result.distribution.atoms, result.distribution.weights
        sections.append(
            [f"The worst distribution for the {quantity}", *_scenarios(atoms, weights, weights > 0)]
        )
    return sections


def _scenarios(atoms: Mapping[str, Tensor], weights: Tensor, chosen: Tensor) -> list[str]:
    names, values = scenario_table(atoms, weights)
    order = [at for at in weights.argsort(descending=True, stable=True).tolist() if chosen[at]]
    columns = telling_columns(values, weights, chosen, MOST_PARAMETERS)
    rows = [["probability", *(_short(names[column], 24) for column in columns)]]
    for at in order[:MOST_SCENARIOS]:
        rows.append(
            [percent(weights[at].item()), *(number(value, 5) for value in values[at, columns].tolist())]
        )
    lines = aligned(rows, 0)
    if rest := order[MOST_SCENARIOS:]:
        lines.append(
            f"  and {len(rest):,} more, with probability {percent(weights[rest].sum().item())} in all"
        )
    if len(columns) < len(names):
        lines.append(f"  Shown: the {len(columns)} of {len(names):,} parameters furthest from their means.")
    return lines


def _notes(result: Result) -> list[str]:
    notes = list(result.notes)
    for name, risk in result.risks.items():
        notes += [f"{name}: {note}" for note in risk.notes if not any(note in said for said in result.notes)]
    lines = [_paragraph(visible(note), "  - ") for note in notes]
    return ["Notes", *lines[:20], *_more(lines, 20)] if lines else []

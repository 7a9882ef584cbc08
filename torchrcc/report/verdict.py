"""What a result claims, and on what evidence. `quantity` is what to call the objective."""

from __future__ import annotations

from decimal import ROUND_CEILING

from torchrcc.model.problem import OBJECTIVE
from torchrcc.network.problem import PROFIT
from torchrcc.report.markup import Markup, joined, table, tag
from torchrcc.results.formatting import percent
from torchrcc.results.result import Result, Risk, Status
from torchrcc.results.summary import at_limits, gap, guarantee, invites_proof, is_mean

MOST_NAMED = 4
PROVED, SEARCHED, UNFINISHED = "proved", "searched", "unfinished proof"

_STATUS = {
    Status.SOLVED: "The plan meets every constraint, and every risk is within its limit.",
    Status.UNPROVED: "A proof was asked for, and did not close.",
    Status.STOPPED: "The run ended before its answer was settled.",
    Status.INFEASIBLE: "This plan does not meet its constraints.",
}


def verdict(result: Result, quantity: str) -> Markup:
    status = result.status.value
    parts = [
        tag("p", tag("strong", status), " ", _STATUS[result.status], id="status", class_=status),
        *(tag("p", sentence, class_="at-limit") for sentence in at_limits(result, quantity)),
        tag("p", guarantee(result, quantity), id="guarantee"),
    ]
    if result.bound is not None:
        parts.append(tag("p", gap(result, quantity), id="gap"))
    if quantity == PROFIT and result.risks.keys() - {OBJECTIVE}:
        parts.append(tag("p", "A product “holds” when it meets all its quality limits.", class_="aside"))
    return joined([*parts, _standing(result, quantity)])


def _basis(risk: Risk) -> str:
    if risk.proved:
        return PROVED
    return SEARCHED if risk.proved_upper is None or risk.proved_upper > risk.upper else UNFINISHED


def _standing(result: Result, quantity: str) -> Markup:
    """Kinds of knowledge that a reader must not confuse."""
    names: dict[str, list[str]] = {PROVED: [], UNFINISHED: [], SEARCHED: []}
    if is_mean(result):
        names[PROVED if result.objective_proved else SEARCHED].append(f"the {quantity}")
    for name, risk in result.risks.items():
        names[_basis(risk)].append(f"the {quantity}" if name == OBJECTIVE else f"“{name}”")
    advice = " A run with prove=true checks that." if invites_proof(result) else ""
    meanings = {
        PROVED: ("Proved", "the bound holds under every distribution that fits what was stated."),
        UNFINISHED: ("Proof unfinished", "only the weaker bound shown could be proved."),
        SEARCHED: ("Searched, not proved", f"the bound holds if the search missed no scenario.{advice}"),
    }
    cards = [
        (basis.split()[0], title, f"For {_listed(names[basis])}, {meaning}")
        for basis, (title, meaning) in meanings.items()
        if names[basis]
    ]
    cards.append(("optimality", "Never proved", "That no better plan exists."))
    return tag(
        "dl",
        *(tag("div", tag("dt", title), tag("dd", text), id=key) for key, title, text in cards),
        id="standing",
    )


def _listed(names: list[str]) -> str:
    if len(names) > MOST_NAMED:
        names = [*names[:MOST_NAMED], f"{len(names) - MOST_NAMED:,} more"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def risk_table(result: Result, quantity: str) -> str:
    rows = [
        (
            quantity if name == OBJECTIVE else name,
            "-" if risk.delta is None else percent(risk.delta),
            percent(risk.lower),
            _upper(risk),
            _evidence(risk),
        )
        for name, risk in result.risks.items()
    ]
    if not rows:
        return ""
    lead = "The worst-case risk lies between what one distribution was found to reach and the bound on all."
    header = ("Risk of failure", "allowed", "reached", "at most", "evidence")
    return joined([tag("p", lead, class_="aside"), table(header, rows)])


def _upper(risk: Risk) -> str:
    upper = percent(risk.upper, ROUND_CEILING)
    if risk.delta is None or risk.upper <= risk.delta:
        return upper
    return tag(
        "strong", f"{upper}, {'' if risk.lower > risk.delta else 'may be '}over the limit", class_="over"
    )


def _evidence(risk: Risk) -> str:
    if _basis(risk) == SEARCHED and risk.proved_upper is not None and risk.proved_upper < 1:
        return f"{SEARCHED} (proved only up to {percent(risk.proved_upper, ROUND_CEILING)})"
    return _basis(risk)

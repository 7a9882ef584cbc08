"""What stands behind each claim of a result: a proof, or only the search."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import ROUND_CEILING
from typing import TYPE_CHECKING

from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.formatting import percent
from torchrcc.results.status import Status

if TYPE_CHECKING:  # a result prints itself through this module
    from torchrcc.results.result import Result, Risk

PROVED, SEARCHED, UNFINISHED, TESTED = "proved", "searched", "unfinished proof", "tested"


def over(risk: Risk) -> bool:
    """Whether the risk is not shown to be within its limit."""
    return risk.delta is not None and not risk.upper <= risk.delta


def beyond(risk: Risk) -> bool:
    """Whether a distribution was found that takes the risk over its limit."""
    return risk.delta is not None and risk.lower > risk.delta


def is_unsafe(result: Result) -> bool:
    return (
        result.status is Status.INFEASIBLE or bool(result.breaches) or any(map(over, result.risks.values()))
    )


def most_pressing(risks: Mapping[str, Risk]) -> list[tuple[str, Risk]]:
    return sorted(risks.items(), key=lambda item: (not over(item[1]), item[0] != OBJECTIVE, -item[1].upper))


def is_tested(result: Result) -> bool:
    """Whether each risk's `upper` is a confidence bound from a test on rows, with no search at all."""
    return result.context.grounds.tested


def basis(result: Result, risk: Risk) -> str:
    """What `upper` rests on. A proof that fell short of its claim still leaves a bound."""
    if is_tested(result):
        return TESTED
    if risk.proved:
        return PROVED
    return SEARCHED if risk.proved_upper is None or risk.proved_upper > risk.upper else UNFINISHED


def evidence(result: Result, risk: Risk) -> str:
    """The basis, for a table of risks."""
    if basis(result, risk) == UNFINISHED and risk.upper >= 1:
        return "nothing proved"
    if basis(result, risk) == SEARCHED and risk.proved_upper is not None and risk.proved_upper < 1:
        return f"{SEARCHED} (proved: {percent(risk.proved_upper, ROUND_CEILING)})"
    return basis(result, risk)


def is_mean(result: Result) -> bool:
    """Whether the objective is a worst-case expectation or CVaR."""
    return result.distribution is not None and OBJECTIVE not in result.risks


def proofs(result: Result) -> list[bool]:
    """For each claim about the uncertainty, whether it is proved."""
    return [risk.proved for risk in result.risks.values()] + [result.objective_proved] * is_mean(result)


def can_be_checked(result: Result) -> bool:
    """Whether certificates stand behind the whole of a guarantee."""
    certified = result.context.grounds.certified
    return certified and result.status is Status.SOLVED and set(proofs(result)) == {True}


def rests_on_search(result: Result) -> bool:
    searched = any(basis(result, risk) == SEARCHED for risk in result.risks.values())
    return searched or (is_mean(result) and not result.objective_proved)


def invites_proof(result: Result) -> bool:
    """Whether something rests on the search, and no proof of it was asked for in vain."""
    if not result.context.grounds.certified:
        return False
    mean = is_mean(result) and not result.objective_proved and result.status is not Status.UNPROVED
    return mean or any(risk.proved_upper is None and not risk.proved for risk in result.risks.values())

"""How the rows of a `SampleSet` were used, as a result holds it and in plain words."""

from __future__ import annotations

from dataclasses import dataclass, field

from torchrcc.results.formatting import number, percent
from torchrcc.results.grounds import Grounds

_LIKE = (
    "This is a promise about data like these: independent draws from the distribution that gave the rows. "
    "It does not cover every distribution with their moments, nor a change in the data."
)


@dataclass(frozen=True)
class SampleUse:
    """`Result.risks` describe the ball of `radius` about `rows` rows. A test on others stands beside them.

    An audit with no radius has no ball: every row is held out, and each risk's `upper` is the test's bound.
    """

    radius: float
    rows: int  # at the ball's centre; only these shaped the plan
    held_out: int = 0  # the rows that tested it
    confidence: float | None = None  # that all the test's claims hold together
    passed: bool = False  # whether the test shows every risk to be within its δ
    failures: dict[str, int] = field(default_factory=dict)  # among the held-out rows, by risk
    allowed: dict[str, int] = field(default_factory=dict)  # the most failures that pass; −1 if none would


def grounds_of(use: SampleUse) -> Grounds:
    """It stands here, and not with its set, because a result.json of format 3 holds only the figures."""
    return Grounds(_scope(use), _promise(use), _table(use), tested=not use.rows, certified=False)


def _scope(use: SampleUse) -> str:
    if not use.rows:
        return f"for data like these {use.held_out:,} rows, with {percent(use.confidence or 0)} confidence"
    if not use.radius:
        return f"over the {use.rows:,} rows themselves"
    return f"under every distribution within a distance {number(use.radius, 4)} of the {use.rows:,} rows"


def _promise(use: SampleUse) -> str:
    if not use.held_out:
        return (
            "No rows were held out, so nothing tests whether later data lie that near these. "
            "Leave out the radius to have one chosen by a test."
        )
    if not use.rows:
        return f"All {use.held_out:,} rows tested the plan, which must not have been fitted to them. {_LIKE}"
    made, test = f"The plan was made from the first {use.rows:,} rows", f"a test on the last {use.held_out:,}"
    if not use.passed:
        return f"{made}, and has not passed {test}. Nothing is promised of later data."
    return (
        f"{made}, and passed {test}. With {percent(use.confidence or 0)} confidence, every risk is within "
        f"the one allowed, all at once. {_LIKE}"
    )


def _table(use: SampleUse) -> tuple[tuple[str, ...], ...]:
    rows = [
        (
            name,
            f"{count:,} of {use.held_out:,}",
            percent(count / use.held_out),
            f"{use.allowed[name]:,}" if use.allowed[name] >= 0 else "too few rows",
        )
        for name, count in use.failures.items()
    ]
    return (("Test on held-out rows", "failures", "share", "most that pass"), *rows) if rows else ()

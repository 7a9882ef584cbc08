"""What a result's guarantee rests on, in its ambiguity set's own words."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Grounds:
    """A result keeps this, so that it can be printed without its set. The defaults are those of most sets."""

    scope: str = "under every distribution that fits"  # where the risks' figures hold
    promise: str = ""  # what is and is not promised of the future, if that needs saying
    # Of a test that the plan was given: a header, and then rows that each begin with a risk's name.
    table: tuple[tuple[str, ...], ...] = ()
    tested: bool = False  # whether each `upper` is a confidence bound from that test, with no search at all
    certified: bool = True  # whether the set's bounds have certificates, which can be proved and checked

"""What a run shows while it works, on a terminal or in a notebook."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

from torchrcc.errors import InputError
from torchrcc.formulation.problem import Problem
from torchrcc.network.problem import NetworkProblem
from torchrcc.planning.options import Event
from torchrcc.results.formatting import aligned, entries, number, short
from torchrcc.results.listings import largest_decisions
from torchrcc.results.markup import tag
from torchrcc.results.result import BestPlan, Estimate, Round

Listener = Callable[[Event], None]

REFRESHES_PER_SECOND = 4
MOST_DECISIONS = 8
_DOING = {"plan": "Searching for the best plan", "scenario": "Searching for the worst scenarios"}


def round_line(event: Round) -> str:
    guaranteed = "nothing" if event.guaranteed_value is None else number(event.guaranteed_value, 7)
    hoped = number(event.model_value, 7)
    return (
        f"Round {event.index}: the optimistic value is {hoped}; the best plan so far guarantees {guaranteed}"
    )


class Standing:
    """Where a run stands, as plain text, which another thread may read."""

    def __init__(self, problem: Problem | None) -> None:
        self.problem, self.started = problem, time.monotonic()
        self.doing, self.round = "Starting", ""
        self.best: list[str] = []

    def listen(self, event: Event) -> None:
        if isinstance(event, Round):
            self.round = round_line(event)
        elif isinstance(event, BestPlan):
            self.best = self._described(event)
        elif isinstance(event, Estimate):
            self.doing = f"Refining a plan: about {number(event.objective)}, before its audit"
        else:
            self.doing = f"{_DOING.get(event.search, 'Searching')}: step {event.step:,}"

    @property
    def activity(self) -> str:
        return f"{self.doing} ({time.monotonic() - self.started:.0f} s)"

    def _described(self, best: BestPlan) -> list[str]:
        plan = self.problem.flows(best.x) if isinstance(self.problem, NetworkProblem) else entries(best.x)
        shown = largest_decisions(list(plan.items()), MOST_DECISIONS)
        rest = [f"  and {len(plan) - len(shown):,} smaller entries"] if len(shown) < len(plan) else []
        rows = aligned([(short(name), number(value)) for name, value in shown])
        return [f"The best plan so far, which guarantees {number(best.objective, 7)}:", *rows, *rest]


@contextmanager
def showing_progress(progress: Any, problem: Problem | None, distributed: bool) -> Iterator[Listener | None]:
    """The listener for the keyword `progress`, or None if nothing is to be shown."""
    if not (isinstance(progress, bool) or isinstance(progress, str) and progress == "auto"):
        raise InputError(f"progress is {progress!r}; choose one of auto, True, False.")
    # Runs in threads would draw over each other, and over whatever their program shows.
    in_front = threading.current_thread() is threading.main_thread()
    watched = in_front and (_in_notebook() or _is_terminal(sys.stderr))
    if not progress or (progress == "auto" and not watched) or (distributed and _rank()):
        yield None
    elif watched and _in_notebook():
        with _in_cell(Standing(problem)) as listen:
            yield listen
    else:
        with on_standard_error(Standing(problem), lambda event: tell(round_line(event)), watched) as listen:
            yield listen


def tell(line: str) -> None:
    with suppress(OSError):  # a closed pipe or a full disk must not end the run
        print(line, file=sys.stderr, flush=True)


@contextmanager
def on_standard_error(
    standing: Standing, on_round: Callable[[Round], None], live: bool
) -> Iterator[Listener]:
    """`on_round` gives each round its line. Under those, a terminal shows the search and the best plan."""
    live = live and _is_terminal(sys.stderr)

    def listen(event: Event) -> None:
        if live:
            standing.listen(event)
        if isinstance(event, Round):
            on_round(event)

    if not live:
        yield listen
        return
    from rich.console import Console  # slow to import
    from rich.live import Live
    from rich.text import Text

    with Live(
        get_renderable=lambda: Text("\n".join([standing.activity, *standing.best]), no_wrap=True),
        console=Console(stderr=True, force_jupyter=False),
        transient=True,
        refresh_per_second=REFRESHES_PER_SECOND,
        redirect_stdout=_is_terminal(sys.stdout),  # so that the user's own lines are not drawn over
    ):
        yield listen


@contextmanager
def _in_cell(standing: Standing) -> Iterator[Listener]:
    """One output, drawn again in place. What stays of it is the last round's line."""
    from IPython.display import DisplayHandle

    handle, drawn_at, opened = DisplayHandle(), standing.started, False

    def draw(*lines: str) -> None:
        nonlocal drawn_at, opened
        shown = [line for line in lines if line]
        page = "<pre>" + "\n".join(tag("span", line) for line in shown) + "</pre>" if shown else ""
        show = handle.update if opened else handle.display
        show({"text/plain": "\n".join(shown), "text/html": page}, raw=True)
        drawn_at, opened = time.monotonic(), True

    def listen(event: Event) -> None:
        standing.listen(event)
        if isinstance(event, Round | BestPlan) or time.monotonic() - drawn_at >= 1 / REFRESHES_PER_SECOND:
            draw(standing.round, standing.activity, *standing.best)

    try:
        yield listen
    finally:
        if opened:  # a quick audit leaves no output at all
            draw(standing.round)


def _in_notebook() -> bool:
    """IPython is never imported to find out: in a notebook it already is."""
    find_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return find_shell is not None and hasattr(find_shell(), "kernel")


def _is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):  # a program may have no such stream, or have closed it
        return False


def _rank() -> int:
    joined = torch.distributed.is_available() and torch.distributed.is_initialized()
    return torch.distributed.get_rank() if joined else int(os.environ.get("RANK", 0))

"""What the command shows while it runs. It all goes to standard error, and to the run's log."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from torchrcc.planning.options import Event
from torchrcc.results.formatting import number, percent, visible
from torchrcc.results.result import Round

log = logging.getLogger("torchrcc")

_DOING = {"plan": "Searching for the best plan", "scenario": "Searching for the worst scenarios"}


def say(message: str, level: int = logging.INFO) -> None:
    """One line, whatever the message holds."""
    line = visible(" ".join(message.split("\n")).strip())
    log.log(level, line)
    with suppress(OSError):  # a closed pipe or a full disk must not end the run
        print(line, file=sys.stderr, flush=True)


def round_line(event: Round) -> str:
    guaranteed = "nothing" if event.guaranteed_value is None else number(event.guaranteed_value, 7)
    line = f"Round {event.index}: the model promises {number(event.model_value, 7)}"
    if event.risk_bounds:
        line += f" at a risk of {percent(max(upper for _, upper in event.risk_bounds.values()))}"
    return f"{line}; the best plan so far guarantees {guaranteed}"


@contextmanager
def progress_display(shown: bool) -> Iterator[Callable[[Event], None]]:
    """A listener that gives a line for each round and, on a terminal, a live line for the search."""
    live = Progress(
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
        disable=not (shown and sys.stderr.isatty()),
    )
    task = live.add_task("Starting", total=None)

    def listen(event: Event) -> None:
        if isinstance(event, Round):
            (say if shown else log.info)(round_line(event))
        elif not live.disable:
            live.update(task, description=f"{_DOING.get(event.search, 'Searching')}: step {event.step:,}")

    try:
        live.start()
        yield listen
    finally:
        if not live.disable:
            live.stop()

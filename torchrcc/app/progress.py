"""What the command shows while it runs. It all goes to standard error, and to the run's log."""

from __future__ import annotations

import logging
from contextlib import AbstractContextManager

from torchrcc.formulation.problem import Problem
from torchrcc.results.formatting import visible
from torchrcc.results.result import Round
from torchrcc.running.progress import Listener, Standing, on_standard_error, round_line, tell

log = logging.getLogger("torchrcc")


def say(message: str, level: int = logging.INFO) -> None:
    """One line, whatever the message holds."""
    line = visible(" ".join(message.split("\n")).strip())
    log.log(level, line)
    tell(line)


def progress_display(shown: bool, problem: Problem | None = None) -> AbstractContextManager[Listener]:
    """The log gets a line for each round, even if nothing is shown."""

    def on_round(event: Round) -> None:
        (say if shown else log.info)(round_line(event))

    return on_standard_error(Standing(problem), on_round, live=shown)

"""How a run takes signals: Ctrl-C, SIGTERM and pre-emption."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


@contextmanager
def catching_signals(on_signal: Callable[[int], None]) -> Iterator[None]:
    """Report SIGINT and SIGTERM instead of dying of them. A second Ctrl-C raises `KeyboardInterrupt`.

    A handler that the caller installed still runs, and an ignored signal stays ignored.
    """
    previous: dict[int, Any] = {}
    seen: set[int] = set()

    def handle(number: int, frame: FrameType | None) -> None:
        repeated = number in seen
        seen.add(number)
        on_signal(number)
        if repeated and number == signal.SIGINT:
            raise KeyboardInterrupt
        if callable(previous[number]) and previous[number] is not signal.default_int_handler:
            previous[number](number, frame)

    try:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                # None is a handler installed outside Python, which could not be put back.
                if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN):
                    previous[number] = handler
                    signal.signal(number, handle)
        yield
    finally:
        for caught, handler in previous.items():
            signal.signal(caught, handler)


def take_preemption_once() -> None:
    """In a job of submitit's, let only the first pre-emption signal through.

    Slurm may deliver it twice, and submitit's handler fails the job if it is entered again.
    """
    if "SUBMITIT_EXECUTOR" not in os.environ or threading.current_thread() is not threading.main_thread():
        return
    preemption = signal.Signals["SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")]
    requeue = signal.getsignal(preemption)
    if not callable(requeue):
        return

    def handle(number: int, frame: FrameType | None) -> None:
        signal.signal(number, signal.SIG_IGN)  # the scontrol that requeues the job inherits this too
        requeue(number, frame)

    signal.signal(preemption, handle)

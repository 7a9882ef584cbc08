"""How a library's solver learns that the run is overdue."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_overdue: ContextVar[Callable[[], bool]] = ContextVar("overdue", default=lambda: False)


@contextmanager
def watching(overdue: Callable[[], bool]) -> Iterator[None]:
    """Have the programmes that this thread solves ask `overdue`, every so often, whether to give up."""
    token = _overdue.set(overdue)
    try:
        yield
    finally:
        _overdue.reset(token)


def is_overdue() -> bool:
    return _overdue.get()()

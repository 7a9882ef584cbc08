"""The four statuses of a result."""

from enum import StrEnum


class Status(StrEnum):
    """How a run ended."""

    SOLVED = "solved"
    UNPROVED = "unproved"
    STOPPED = "stopped"
    INFEASIBLE = "infeasible"

"""Refuse work that cannot fit in a device's memory, before any of it is allocated."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path

import torch

from torchrcc.errors import InputError

# Where Linux states the limit of a container, in versions 2 and 1 of its control groups.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory_of(device: torch.device) -> float:
    """In bytes, or ∞ if the system does not say. What is free is not asked, so that a refusal repeats."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no `sysconf`
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(device: torch.device, needed: int, cause: str, remedy: str) -> None:
    """Raises an InputError if `needed` bytes are more than the device has."""
    if needed > (memory := memory_of(device)):
        raise InputError(
            f"{cause}, which needs at least {needed // 10**9:,}.{needed // 10**8 % 10} GB of memory, and "
            f"the device {device} has {memory / 1e9:,.1f} GB. {remedy}"
        )

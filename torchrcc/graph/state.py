"""Set aside those of the caller's settings that would change what is recorded."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from torchrcc.graph.private import without_function_modes


@contextmanager
def plain_state() -> Iterator[None]:
    """No default device, inference mode or autocast, in this thread alone. It also serves as a decorator."""
    with ExitStack() as stack:
        stack.enter_context(without_function_modes())
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield

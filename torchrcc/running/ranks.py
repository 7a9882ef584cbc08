"""One swarm over the ranks of `torch.distributed`."""

from __future__ import annotations

import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torchrcc.diffusion.team import Team
from torchrcc.errors import InputError
from torchrcc.graph.capture import map_tensors


class RankLostError(RuntimeError):
    """Another rank died, or did not answer in time."""


class Ranks(Team):
    """Every rank of the default process group. Counts what it sends."""

    def __init__(self) -> None:
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self.exchanges = 0
        self.bytes_sent = 0

    def tell(self, message: Any = None) -> Any:
        box = [_packed(message) if self.rank == 0 else b""]
        with self._exchange(len(box[0])):
            dist.broadcast_object_list(box, src=0)
        return message if self.rank == 0 else pickle.loads(box[0])

    def collect(self, value: Any) -> list[Any]:
        mine = _packed(value)
        parts = [b""] * self.size if self.rank == 0 else None
        with self._exchange(len(mine)):
            dist.gather_object(mine, parts, dst=0)
        return [pickle.loads(part) for part in parts or ()]

    @contextmanager
    def _exchange(self, size: int) -> Iterator[None]:
        self.exchanges += 1
        self.bytes_sent += size
        try:
            yield
        except RuntimeError as error:
            raise RankLostError(
                f"Rank {self.rank} of {self.size} lost another rank, which died or stopped answering. "
                "Start the job again with the same checkpoint to resume."
            ) from error


def _packed(value: Any) -> bytes:
    """Each rank has a device of its own, so tensors travel as the host's."""
    return pickle.dumps(map_tensors(lambda tensor: tensor.cpu().contiguous(), value))


@contextmanager
def joined_ranks(device: torch.device, timeout: float) -> Iterator[Ranks]:
    """The caller's process group if there is one; else the one that torchrun describes, made for now."""
    if dist.is_initialized():
        yield Ranks()
        return
    if not {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys():
        raise InputError(
            "distributed is True, but there are no ranks. Start the script with torchrun, "
            "or call torch.distributed.init_process_group first."
        )
    with torch.cuda.device(_own_gpu(device) if device.type == "cuda" else -1):
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        try:
            dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
        except RuntimeError as error:
            raise RankLostError(f"The ranks did not all join: {error}") from error
        try:
            yield Ranks()
        finally:
            dist.destroy_process_group()


def _own_gpu(device: torch.device) -> int:
    on_node = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    if device.index is not None and on_node > 1:
        raise InputError(f"device is {device}, but each rank needs a GPU of its own. Use device=cuda.")
    if on_node > torch.cuda.device_count():
        raise InputError(
            f"This node has {on_node} ranks and {torch.cuda.device_count()} GPUs. "
            "Start one rank for each GPU, or use device=cpu."
        )
    return int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index

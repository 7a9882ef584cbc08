"""One swarm over the ranks of `torch.distributed`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchrcc.diffusion.team import Team
from torchrcc.errors import InputError


class RankLostError(RuntimeError):
    """Another rank died, or did not answer in time."""


class OneRank(Team):
    """A team that can also pass Python values to and from rank 0, which alone touches files."""

    def collect(self, value: Any) -> list[Any]:
        """On rank 0, every rank's value. Elsewhere, nothing."""
        return [value]

    def deal(self, values: list[Any]) -> Any:
        """This rank's item of rank 0's list."""
        return values[0]


class Ranks(OneRank):
    """Every rank of the default process group. Counts what it sends."""

    def __init__(self) -> None:
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self.exchanges = 0
        self.bytes_sent = 0
        backend = dist.get_backend_config()
        self._on_cpu, self._on_cuda = "cpu:" in backend, "nccl" in backend

    def gather(self, rows: Tensor) -> Tensor:
        mine = self._carried(rows)
        parts = [torch.empty_like(mine) for _ in range(self.size)]
        with self._exchange(mine.nbytes):
            dist.all_gather(parts, mine)
        return torch.cat(parts).to(rows.device)

    def any(self, flag: bool) -> bool:
        count = self._carried(torch.tensor([int(flag)]))
        with self._exchange(count.nbytes):
            dist.all_reduce(count)
        return bool(count.item())

    def collect(self, value: Any) -> list[Any]:
        values = [None] * self.size if self.rank == 0 else None
        with self._exchange(len(value) if isinstance(value, bytes) else 0):
            dist.gather_object(value, values, dst=0)
        return values or []

    def deal(self, values: list[Any]) -> Any:
        mine = [None]
        with self._exchange(0):
            dist.scatter_object_list(mine, values if self.rank == 0 else None, src=0)
        return mine[0]

    def _carried(self, tensor: Tensor) -> Tensor:
        """The tensor on a device that the group's backend serves."""
        to_cuda = self._on_cuda and (tensor.is_cuda or not self._on_cpu)
        return tensor.detach().to("cuda" if to_cuda else "cpu").contiguous()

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

"""One swarm over the ranks of `torch.distributed`."""

from __future__ import annotations

import os
import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torchrcc.diffusion.team import Team
from torchrcc.errors import InputError
from torchrcc.graph.capture import map_tensors

RANK_TIMEOUT = 600.0  # seconds: several times what a proof may take by default
# PyTorch counts a wait in whole milliseconds, takes 0 for "no limit", and gives it to `poll` in 32 bits.
_SHORTEST_WAIT, _LONGEST_WAIT = 1e-3, 2e6
_ROLL_CALL_PAUSE = 0.01  # seconds: short beside a solve, and long beside a request to the store
_LAUNCH = ("MASTER_ADDR", "MASTER_PORT", "RANK", "WORLD_SIZE")
_stores: dict[tuple[object, ...], dist.Store] = {}


class RankLostError(RuntimeError):
    """Another rank died, or did not answer in time."""


class Ranks(Team):
    """Every rank of the default process group, or of a `group` with the same ranks. Counts what it sends."""

    def __init__(self, group: dist.ProcessGroup | None = None) -> None:
        self.group = group
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self.exchanges = 0
        self.bytes_sent = 0

    def tell(self, message: Any = None) -> Any:
        box = [_packed(message) if self.rank == 0 else b""]
        with self._exchange(len(box[0])):
            dist.broadcast_object_list(box, src=0, group=self.group)
        return message if self.rank == 0 else pickle.loads(box[0])

    def collect(self, value: Any) -> list[Any]:
        mine = _packed(value)
        parts = [b""] * self.size if self.rank == 0 else None
        with self._exchange(len(mine)):
            dist.gather_object(mine, parts, dst=0, group=self.group)
        return [pickle.loads(part) for part in parts or ()]

    @contextmanager
    def _exchange(self, size: int) -> Iterator[None]:
        self.exchanges += 1
        self.bytes_sent += size
        try:
            yield
        except RuntimeError as error:
            raise RankLostError(
                f"Rank {self.rank} of {self.size} lost another rank, which died or did not answer within "
                "rank_timeout. Start the job again with the same checkpoint to resume."
            ) from error


def _packed(value: Any) -> bytes:
    """Each rank has a device of its own, so tensors travel as the host's."""
    return pickle.dumps(map_tensors(lambda tensor: tensor.cpu().contiguous(), value))


@contextmanager
def joined_ranks(device: torch.device, timeout: float | None) -> Iterator[Ranks]:
    """The caller's process group if there is one; else the one that torchrun describes, made for now.

    With no `timeout`, the caller's group keeps its own. One of 0 is no limit.
    """
    seconds = RANK_TIMEOUT if timeout is None else float(timeout) or _LONGEST_WAIT
    wait = timedelta(seconds=min(max(seconds, _SHORTEST_WAIT), _LONGEST_WAIT))
    with ExitStack() as stack:
        group = None
        if not dist.is_initialized():
            if not set(_LAUNCH) <= os.environ.keys():
                raise InputError(
                    "distributed is True, but there are no ranks. Start the script with torchrun, "
                    "or call torch.distributed.init_process_group first."
                )
            stack.enter_context(torch.cuda.device(_own_gpu(device) if device.type == "cuda" else -1))
            # Each new group wraps this hook once more, to put its rank before every line of a traceback.
            stack.callback(setattr, sys, "excepthook", sys.excepthook)
            with _joining():
                _make_default_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo", wait)
            stack.callback(dist.destroy_process_group)
        elif timeout is not None:
            # A group's timeout is set when it is made.
            with _joining():
                group = dist.new_group(backend="gloo", timeout=wait)
            stack.callback(dist.destroy_process_group, group)
        yield Ranks(group)


@contextmanager
def _joining() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankLostError(f"The ranks did not all join within rank_timeout: {error}") from error


def _make_default_group(backend: str, wait: timedelta) -> None:
    """Ranks find each other by addresses that they leave in a store, and torchrun's outlives its workers.

    Under PyTorch's own keys, a later call or a restarted worker would read the addresses of a group that
    is gone. So each group has keys of its own.
    """
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    store = _lasting_store(wait)
    name = _answer_roll(store, rank) if rank else _call_roll(store, size, wait)
    dist.init_process_group(
        backend, store=dist.PrefixStore(name, store), rank=rank, world_size=size, timeout=wait
    )


def _lasting_store(wait: timedelta) -> dist.Store:
    """Without torchrun, rank 0 serves it. With one for each call, a quick rank would join the old one."""
    launch = os.getpid(), *(os.environ[name] for name in _LAUNCH)
    if launch not in _stores:
        _stores[launch] = dist.PrefixStore("torchrcc", next(dist.rendezvous("env://", timeout=wait))[0])
    _stores[launch].set_timeout(wait)
    return _stores[launch]


def _call_roll(store: dist.Store, size: int, wait: timedelta) -> str:
    """Rank 0 draws a new name for the group, and posts it under each rank's newest ticket until it is taken.

    torchrun's count of restarts would not do for a name: each node counts only its own workers' failures.
    """
    name = f"group {store.add('groups', 1)}"
    absent, deadline = list(range(1, size)), time.monotonic() + wait.total_seconds()
    while absent := [rank for rank in absent if not store.check([f"{name} has {rank}"])]:
        if time.monotonic() > deadline:
            raise RuntimeError(f"rank {absent[0]} of {size} did not come in {wait.total_seconds():g} s.")
        for rank in absent:
            store.set(f"ticket {store.add(f'tickets of {rank}', 0)} of {rank}", name)
        time.sleep(_ROLL_CALL_PAUSE)
    return name


def _answer_roll(store: dist.Store, rank: int) -> str:
    """Nothing can have been posted under a ticket before it was drawn, so the name is never an old one."""
    name = store.get(f"ticket {store.add(f'tickets of {rank}', 1)} of {rank}").decode()
    store.set(f"{name} has {rank}", "")
    return name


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

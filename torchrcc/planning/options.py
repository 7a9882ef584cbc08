"""The solver's settings, and its links to the outside."""

from __future__ import annotations

import math
import numbers
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch

from torchrcc.diffusion.events import SwarmProgress
from torchrcc.diffusion.team import Team
from torchrcc.errors import InputError
from torchrcc.results.result import BestPlan, Estimate, Round

CHOICES = {
    "schedule": ("geometric", "linear", "logarithmic"),
    "method": ("exact", "one_atom", "all_atoms", "indicator"),
    "start": ("mean", "sample"),
    "trace": ("probe", "exact", "off"),
    "precision": ("float64", "float32"),
    "compile": ("auto", True, False),
    "prove": ("auto", True, False),
    "presolve": (True, False),
}


@dataclass(frozen=True)
class Options:
    """The keywords of `solve`. One set of defaults serves every problem."""

    seed: int = 0
    prove: bool | str = "auto"
    time_limit: float | None = None
    device: str | torch.device = "auto"
    particles: int | None = None  # None chooses by the cost of a step
    schedule: str = "geometric"
    temperature: float = 1.0  # multiplies the automatic starting temperature
    method: str = "exact"
    start: str = "mean"  # the first scenarios of the paper's methods
    trace: str = "probe"
    precision: str = "float64"  # of the swarm; bounds and refine are always float64
    compile: bool | str = "auto"
    tolerance: float = 2e-5  # on the relative gap between the model's value and the guaranteed one
    feasibility_tolerance: float = 1e-6
    max_rounds: int = 100
    proof_time_limit: float = 120.0
    presolve: bool = True

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in allowed:
                listed = ", ".join(map(str, allowed))
                raise InputError(f"{name} is {getattr(self, name)!r}; choose one of {listed}.")
        for name, least in (("seed", 0), ("particles", 16), ("max_rounds", 1)):
            self._check_number(name, numbers.Integral, least)
        for name in ("time_limit", "temperature", "tolerance", "feasibility_tolerance", "proof_time_limit"):
            self._check_number(name, numbers.Real, 0)
        self.torch_device()

    @property
    def proof_required(self) -> bool:
        """Whether the status rests on a proof."""
        return self.prove != "auto" and bool(self.prove)

    def _check_number(self, name: str, kind: type, least: int) -> None:
        value: Any = getattr(self, name)
        if value is None and name in ("particles", "time_limit"):
            return
        if isinstance(value, bool) or not isinstance(value, kind) or math.isnan(value) or value < least:  # type: ignore
            wanted = "a whole number" if kind is numbers.Integral else "a number"
            raise InputError(f"{name} is {value!r}; it must be {wanted}, at least {least}.")

    def torch_device(self) -> torch.device:
        if self.device == "auto":
            return torch.device("cuda" if torch.cuda.is_available() else "cpu")
        try:
            device = torch.device(self.device)
        except (RuntimeError, TypeError):
            device = None
        if device is None or device.type not in ("cpu", "cuda"):
            raise InputError(f"device is {self.device!r}; choose auto, cpu, cuda or cuda:N.")
        if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
            raise InputError(
                f"device is {self.device!r}, but PyTorch sees {torch.cuda.device_count()} CUDA devices. "
                "Use device=cpu or auto."
            )
        return device


Event = SwarmProgress | Round | BestPlan | Estimate


class StateStore(Protocol):
    """Where the outer loop keeps its state: nested dicts and lists of CPU tensors, numbers and strings."""

    def load(self) -> dict[str, Any] | None: ...

    def save(self, state: dict[str, Any]) -> None: ...


@dataclass(frozen=True)
class Hooks:
    """How a caller watches, interrupts, resumes and shares a run."""

    listen: Callable[[Event], None] | None = None
    interrupted: Callable[[], bool] = lambda: False
    store: StateStore | None = None  # read once at the start; offered the state after every round
    team: Team = field(default_factory=Team)
    started: float = field(default_factory=time.monotonic)  # when the time limit began to run

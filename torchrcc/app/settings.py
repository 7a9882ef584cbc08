"""The keys of the command, with their types and defaults."""

import sys
from dataclasses import dataclass, fields
from typing import Any

from torchrcc.errors import InputError
from torchrcc.planning.options import Options
from torchrcc.running.ranks import RANK_TIMEOUT
from torchrcc.running.session import Session
from torchrcc.tables.names import suggestion

# `prove` and `progress` are not typed as switches, since they may be "auto". They take
# every spelling that a switch does.
_SWITCH = dict.fromkeys(("true", "yes", "y", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "n", "off", "0"), False
)


@dataclass
class Settings:
    problem: Any = None
    audit: Any = None  # a plan's file, or the plan itself
    objective: float | None = None
    history: str | None = None
    check: str | None = None

    seed: int = Options.seed
    prove: Any = Options.prove
    time_limit: float | None = Options.time_limit
    device: str = "auto"
    particles: int | None = Options.particles
    schedule: str = Options.schedule
    temperature: float = Options.temperature
    method: str = Options.method
    start: str = Options.start
    trace: str = Options.trace
    precision: str = Options.precision
    compile: Any = Options.compile
    tolerance: float = Options.tolerance
    feasibility_tolerance: float = Options.feasibility_tolerance
    max_rounds: int = Options.max_rounds
    proof_time_limit: float = Options.proof_time_limit
    presolve: bool = Options.presolve

    checkpoint: Any = True  # true keeps one in the run's directory until the run has finished; or a path
    checkpoint_every: float = Session.checkpoint_every
    rank_timeout: float = RANK_TIMEOUT
    tensorboard: bool = True
    progress: Any = True
    x0: Any = None  # a plan to start from, given as for `audit`

    def shows_progress(self) -> bool:
        if (wanted := str(self.progress).lower()) == "auto":
            return sys.stderr.isatty()
        if wanted not in _SWITCH:
            raise InputError(f"progress is {self.progress!r}; choose one of auto, true, false.")
        return _SWITCH[wanted]

    def options(self) -> Options:
        values = {field.name: getattr(self, field.name) for field in fields(Options)}
        values["prove"] = _SWITCH.get(str(self.prove).lower(), self.prove)
        return Options(**values)


def unknown_setting(key: str) -> str:
    if key == "problem.file":
        return "problem.file names a network's file, and this problem is not a network: use problem=network."
    if key.startswith("problem."):
        return f"The problem's config has no key {key}. `--cfg job` lists its keys; +{key}=... adds one."
    if key in ("delta", "measure", "file"):
        return f"There is no setting {key!r}. Did you mean 'problem.{key}'?"
    return f"There is no setting {key!r}. {suggestion(key, [field.name for field in fields(Settings)])}"

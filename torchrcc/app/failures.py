"""Exit codes, and the one line that each expected failure earns."""

from __future__ import annotations

import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from logging import WARNING
from typing import Any

from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import (
    ConfigAttributeError,
    ConfigKeyError,
    MissingMandatoryValue,
    OmegaConfBaseException,
)

from torchrcc.app.job import OutputError
from torchrcc.app.progress import say
from torchrcc.app.settings import unknown_setting
from torchrcc.errors import InputError
from torchrcc.results.result import Status
from torchrcc.results.writing import cause
from torchrcc.running.ranks import RankLostError
from torchrcc.tables.names import suggestion

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
EXIT_CODES = {Status.SOLVED: 0, Status.UNPROVED: 3, Status.STOPPED: 4, Status.INFEASIBLE: 5}

_EXTRAS = {"joblib": "joblib", "pool": "joblib", "submitit": "submitit", "slurm": "submitit"}


def explained(error: BaseException) -> tuple[int, str] | None:
    """The exit code and the message. None for a fault of ours, which deserves its traceback."""
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        return BAD_INPUT, _config_message(error)
    if isinstance(error, OutputError | RankLostError):
        return FAILED, str(error)
    if isinstance(error, OSError):
        return FAILED, f"{error.filename or 'A file of this run'}: {cause(error)}."
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, "Interrupted."
    return None


def _config_message(error: BaseException) -> str:
    if isinstance(error, MissingConfigException):
        return _missing_option(error)
    wrapped = error.__cause__ or error.__context__
    inner = error
    if isinstance(error, HydraException) and isinstance(wrapped, OmegaConfBaseException | InputError):
        inner = wrapped
    key = getattr(inner, "full_key", None)
    if isinstance(inner, MissingMandatoryValue):
        return f"{key} needs a value: add {key}=..."
    if isinstance(inner, ConfigAttributeError | ConfigKeyError) and key:
        return unknown_setting(str(key))
    if isinstance(inner, OmegaConfBaseException):
        return f"{key or 'The config'}: {str(inner).splitlines()[0].replace('converted to', 'read as')}"
    return " ".join(str(inner).split("\nSee https")[0].split()) or "".join(
        traceback.format_exception_only(inner)
    )


def _missing_option(error: MissingConfigException) -> str:
    group, _, name = (error.missing_cfg_file or "").rpartition("/")
    for word, extra in _EXTRAS.items():
        if group == "hydra/launcher" and word in name and not any(extra in o for o in error.options or ()):
            return f"This launcher needs the {extra} extra: pip install hydra-{extra}-launcher"
    if not group or not error.options:
        return re.sub(r"\s+", " ", str(error).split("Config search path")[0]).strip()
    advice = {
        "problem": " For a file of your own, DIR/problem/NAME.yaml, add --config-dir DIR.",
        "device": " One GPU of several is cuda:N.",
    }
    return f"There is no {group} named {name!r}. {suggestion(name, error.options)}{advice.get(group, '')}"


@contextmanager
def plain_warnings(shown: bool = True) -> Iterator[None]:
    """Each warning once, as one line, with no file name or source code."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if shown and str(message) not in seen:
            seen.add(str(message))
            say(f"Warning: {message}", WARNING)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield

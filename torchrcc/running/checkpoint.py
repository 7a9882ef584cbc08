"""The solver's state on disk: a zip file of `header.json` and a `torch.save` archive, `rank0.pt`."""

from __future__ import annotations

import io
import json
import logging
import math
import os
import pickle
import time
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchrcc.errors import InputError
from torchrcc.results.writing import cause, replacing
from torchrcc.running.fingerprint import differences

log = logging.getLogger("torchrcc")

FORMAT_VERSION = 5
# Format 2 may hold NumPy's own numbers. Building one runs no code from the file.
_NUMPY_NUMBERS: list[Any] = [
    np.float64().__reduce__()[0],
    np.dtype,
    *(type(np.dtype(kind)) for kind in "?qd"),
    type(np.dtype(int)),
]


class _DamagedError(Exception):
    """The file was a checkpoint once, but is cut short or corrupt."""


class Checkpoint:
    """A `StateStore` that writes at most once every `period` seconds. Only rank 0 has one."""

    def __init__(
        self, path: Path, identity: dict[str, str], period: float, former: Callable[[], dict[str, str]] = dict
    ) -> None:
        """`former` gives the identity that an earlier release gave the same run."""
        self.path, self.identity, self.period, self.former = path, identity, period, former
        self._unwritten: bytes | None = None
        self._written_at = -math.inf
        self._failing = False

    def load(self) -> dict[str, Any] | None:
        part = self._read_newest()
        if part is None:
            return None
        try:
            with torch.serialization.safe_globals(_NUMPY_NUMBERS):
                state = torch.load(io.BytesIO(part), map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError):
            raise self._refusal("holds something other than tensors and plain values") from None
        log.info("Resumed from the checkpoint %s.", self.path)
        return state

    def save(self, state: dict[str, Any]) -> None:
        buffer = io.BytesIO()
        torch.save(state, buffer)
        self._unwritten = buffer.getvalue()
        if time.monotonic() - self._written_at >= self.period:
            self.flush()

    def flush(self) -> None:
        """Write the last state offered, if it is not on disk yet. A failure warns, and the run goes on."""
        if self._unwritten is None:
            return
        try:
            self._write(self._unwritten)
            self._failing = False
        except OSError as error:
            if not self._failing:
                warnings.warn(
                    f"Cannot write the checkpoint {self.path}: {cause(error)}. "
                    "The run goes on, and any earlier checkpoint is kept.",
                    stacklevel=1,
                )
            self._failing = True
        self._unwritten, self._written_at = None, time.monotonic()

    def _write(self, state: bytes) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path) as scratch:
            with zipfile.ZipFile(scratch, "w") as archive:
                header = {"format_version": FORMAT_VERSION, "run": self.identity}
                archive.writestr("header.json", json.dumps(header))
                archive.writestr("rank0.pt", state)
            if self.path.exists():
                with suppress(OSError):  # not every file system has hard links
                    _previous(self.path).unlink(missing_ok=True)
                    os.link(self.path, _previous(self.path))

    def _read_newest(self) -> bytes | None:
        if not self.path.exists():
            return None
        with suppress(_DamagedError):
            return self._read(self.path)
        state = None
        with suppress(_DamagedError, InputError):
            state = self._read(_previous(self.path))
        aside = self.path.with_name(f"{self.path.name}.damaged")
        with suppress(OSError):
            os.replace(self.path, aside)
        warnings.warn(
            f"The checkpoint {self.path} is cut short or corrupt, and is now {aside.name}. "
            + ("Resuming from the one before it." if state else "Starting from the beginning."),
            stacklevel=1,
        )
        return state

    def _read(self, path: Path) -> bytes:
        try:
            content = path.read_bytes()
        except OSError as error:
            raise self._refusal(f"cannot be read ({cause(error)})") from None
        # A zip file opens with four fixed bytes, and its first member's name stands at byte 30.
        if not b"PK\x03\x04header.json".startswith(content[:4] + content[30:41]):
            raise self._refusal("is some other kind of file")
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                self._check(json.loads(archive.read("header.json")))
                return archive.read("rank0.pt")
        except InputError:
            raise
        except Exception as error:  # a corrupt archive raises errors of many kinds
            raise _DamagedError from error

    def _check(self, header: dict[str, Any]) -> None:
        if header["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise self._refusal(
                f"has format {header['format_version']}, and this torchrcc reads up to {FORMAT_VERSION}"
            )
        if (changes := differences(header["run"], self.identity)) and differences(
            header["run"], self.former()
        ):
            raise self._refusal(f"is from a different run: {changes}")

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"The checkpoint {self.path} {reason}. To start afresh, move it away.")


def remove_checkpoint(path: Path) -> None:
    for file in (_previous(path), path):
        with suppress(OSError):
            file.unlink()


def _previous(path: Path) -> Path:
    return path.with_name(f"{path.name}.previous")

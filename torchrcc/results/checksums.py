"""The input files of a run, as its result names them."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any


def checksums(inputs: Iterable[Any]) -> dict[str, str]:
    """The SHA-256 of each input that is a file, by its path from the current directory."""
    found = {}
    for given in inputs:
        # A pipe can be read only once, and that is the run's.
        if isinstance(given, str | os.PathLike) and os.path.isfile(path := os.path.expanduser(given)):
            with suppress(OSError), open(path, "rb") as file:
                found[shown_path(Path(os.path.abspath(path)))] = hashlib.file_digest(
                    file, "sha256"
                ).hexdigest()
    return found


def shown_path(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)

"""Build the SIMD interpreter with the system's C compiler, once for each processor, and keep it on disk."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from torchrcc.graph import machine
from torchrcc.graph.scalars import NotCompilable

_FLAGS = ("-O3", "-shared", "-fPIC", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math")
# The first that works is used. Elsewhere than on Linux, a second OpenMP beside PyTorch's ends the process.
_EXTRAS: tuple[tuple[str, ...], ...] = (("-march=native",), ())
if sys.platform == "linux":
    _THREADED = ("-march=native", "-fopenmp")
    _VECTORISED = (*_THREADED, "-DVECTOR_MATH", "-Wl,--no-undefined", "-lmvec")
    _EXTRAS = ((*_VECTORISED, "-mprefer-vector-width=512"), _VECTORISED, _THREADED, *_EXTRAS)
_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_directory() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")).absolute() / "torchrcc"


def machine_for(single: bool) -> Callable[..., None]:
    """The C function `run`, in single or double precision."""
    return _load(single, cache_directory())


@cache
def _load(single: bool, directory: Path) -> Callable[..., None]:
    source = machine.source(single)
    key = hashlib.sha256(repr((source, _FLAGS, _EXTRAS, _processor())).encode()).hexdigest()[:24]
    path = directory / f"machine-{key}.so"
    try:
        if not _is_whole(path):
            _build(source, path)
        run = ctypes.CDLL(str(path)).run
    except OSError as error:
        raise NotCompilable(
            f"{directory} cannot be used ({error.strerror or error}); set XDG_CACHE_HOME to another directory"
        ) from error
    run.argtypes, run.restype = [ctypes.c_void_p], None
    return run


def _processor() -> tuple[object, ...]:
    """The code is for this processor's instructions, and a cluster's nodes share a home directory."""
    features = None
    with suppress(OSError):
        features = re.search(r"(?m)^(?:flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text())
    return sys.platform, platform.machine(), platform.libc_ver(), features[0] if features else platform.node()


def _is_whole(path: Path) -> bool:
    """The file ends with its own digest, since loading a damaged library would crash the process."""
    content = path.read_bytes() if path.is_file() else b""
    return hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]


def _compiler() -> list[str]:
    named = shlex.split(os.environ.get("CC", ""))
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    raise NotCompilable(
        f"the C compiler {named[0]!r} (CC) is not found" if named else "no C compiler is found"
    )


def _build(source: str, path: Path) -> None:
    compiler = _compiler()
    try:
        import fcntl
    except ImportError:
        raise NotCompilable("this system has no fcntl, which building the C code needs") from None

    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path.with_suffix(".lock"), "w") as lock, tempfile.TemporaryDirectory(dir=path.parent) as folder:
        # The lock only spares parallel jobs the same work. It is the rename that keeps the file whole.
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if _is_whole(path):
            return
        text, built = Path(folder, "machine.c"), Path(folder, "machine.so")
        text.write_text(source)
        for extra in _EXTRAS:
            command = [*compiler, *_FLAGS, str(text), "-o", str(built), *extra, "-lm"]
            ended = subprocess.run(command, capture_output=True, text=True, errors="replace")
            if ended.returncode == 0 and built.exists():
                content = built.read_bytes()
                built.write_bytes(content + hashlib.sha256(content).digest())
                built.replace(path)
                return
        complaint = next(iter(ended.stderr.strip().splitlines()), f"exit code {ended.returncode}")
        raise NotCompilable(f"the C compiler {compiler[0]!r} failed ({complaint})")

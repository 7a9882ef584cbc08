"""The `torchrcc` command."""

from __future__ import annotations

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from hydra._internal.hydra import Hydra
from hydra._internal.utils import get_args_parser
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchrcc.app.config_folders import BUNDLED_MAIN, make_hydra
from torchrcc.app.failures import EXIT_CODES, explained, plain_warnings
from torchrcc.app.job import Job, torchrun_rank
from torchrcc.app.progress import say
from torchrcc.app.sweep import run_sweep
from torchrcc.app.typed_values import typed_override
from torchrcc.errors import InputError
from torchrcc.results.result import Result


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    logging.raiseExceptions = False  # on a full disk, every line of the log would print a traceback
    logging.lastResort = logging.NullHandler()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with plain_warnings(shown=not torchrun_rank()):
            return _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except (Exception, KeyboardInterrupt) as error:
        explanation = explained(error)
        if explanation is None or os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        code, message = explanation
        say(f"Error: {message}", logging.ERROR)
        return code
    finally:
        GlobalHydra.instance().clear()


def _dispatch(arguments: list[str]) -> int:
    if "--version" in arguments:
        print(f"torchrcc {version('torchrcc')}")
        return 0
    parser = get_args_parser()
    parser.error = _refuse  # type: ignore[method-assign]
    flags = parser.parse_intermixed_args(arguments)
    if flags.experimental_rerun or (flags.config_dir and flags.config_path):
        raise InputError("--experimental-rerun is not supported, nor --config-path beside --config-dir.")
    hydra, name = make_hydra(flags.config_dir or flags.config_path, flags.config_name, arguments)
    if flags.shell_completion:
        hydra.shell_completion(name, flags.overrides)
        return 0
    sweep = flags.multirun or "hydra.mode=MULTIRUN" in flags.overrides
    if not sweep and name != BUNDLED_MAIN:
        sweep = hydra.get_mode(name, []) is RunMode.MULTIRUN
    overrides = flags.overrides = [typed_override(override, sweep) for override in flags.overrides]
    keys = {override.partition("=")[0].lstrip("+~") for override in overrides}
    if name == BUNDLED_MAIN and "problem.file" in keys and "problem" not in keys:
        overrides.insert(0, "problem=network")  # the only bundled problem that has a file
    if _show_information(hydra, name, parser, flags):
        return 0
    if sweep:
        if torchrun_rank() is not None:
            raise InputError(
                "torchrun spreads one solve over its ranks; for a sweep, use a launcher instead."
            )
        return run_sweep(hydra, name, [*overrides, "hydra.mode=MULTIRUN"])
    if torchrun_rank():
        # Hydra's own run would make a directory and a log for every rank.
        config = hydra.compose_config(name, overrides, RunMode.RUN)
        HydraConfig.instance().set_config(config)
        Job(hydra.get_sanitized_cfg(config, "job")).run()
        return 0  # else torchrun would end rank 0 before it has written
    ended = hydra.run(name, _run_job, overrides).return_value
    if isinstance(ended, Exception):
        raise ended
    return EXIT_CODES[ended.status]


def _run_job(config: DictConfig) -> Result | Exception:
    try:
        return Job(config).run()
    except Exception as error:  # if it reached Hydra, Hydra would print a line of its own
        return error


def _show_information(
    hydra: Hydra, name: str, parser: argparse.ArgumentParser, flags: argparse.Namespace
) -> bool:
    if flags.help:
        hydra.app_help(name, parser, flags)
    elif flags.hydra_help:
        hydra.hydra_help(name, parser, flags)
    elif flags.cfg:
        hydra.show_cfg(name, flags.overrides, flags.cfg, flags.package, flags.resolve)
    elif flags.info:
        hydra.show_info(flags.info, name, flags.overrides)
    else:
        return False
    return True


def _refuse(message: str) -> NoReturn:
    raise InputError(f"{message}. Settings are written key=value, as in seed=3; --help lists them.")

"""Build the problem that a config describes."""

from __future__ import annotations

import inspect
import re
import sys
import traceback
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from torchrcc.errors import InputError
from torchrcc.formulation.problem import Problem
from torchrcc.tables.names import suggestion

_NUMERIC = re.compile(r"((float|int|None)( \| )?)+")


def build_problem(config: Any, folders: Iterable[str]) -> Problem:
    """`folders` may hold the user's own modules; a console script does not look there by itself."""
    sys.path[:0] = [folder for folder in folders if folder not in sys.path]
    if not isinstance(config, Mapping) or not isinstance(config.get("_target_"), str):
        raise InputError("The problem's config needs a line `_target_: my_module.MyProblem`.")
    name = config["_target_"]
    try:
        _check_arguments(name, get_object(name), config)
        problem = instantiate(config, _convert_="all")
    except (ImportError, ValueError, InstantiationException) as error:
        raise _explained(name, error) from error
    if not isinstance(problem, Problem):
        raise InputError(f"{name} gives a {type(problem).__name__}; it must give a torchrcc.Problem.")
    return problem


def _check_arguments(name: str, target: Any, config: Mapping[str, Any]) -> None:
    """The signature is the problem's schema: it says which keys exist, and which are numbers."""
    if not callable(target):
        raise InputError(f"_target_ is {name}, which is not a class or a function.")
    parameters = inspect.signature(target).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    for key, value in config.items():
        if key in parameters:
            if _takes_number(parameters[key]) and isinstance(value, str):
                raise InputError(f"problem.{key} is the text {value!r}, but {name} takes a number there.")
        elif not takes_any and not re.fullmatch("_[a-z]+_", str(key)):
            raise InputError(
                f"problem.{key} is not an argument of {name}. {suggestion(str(key), parameters)}"
            )


def _takes_number(parameter: inspect.Parameter) -> bool:
    if parameter.annotation is parameter.empty:
        return type(parameter.default) in (int, float)
    return bool(_NUMERIC.fullmatch(getattr(parameter.annotation, "__name__", str(parameter.annotation))))


def _explained(name: str, error: BaseException) -> InputError:
    """Hydra wraps the real error, which is the one that the user needs."""
    while error.__cause__ is not None and not isinstance(error, InputError):
        error = error.__cause__
    if isinstance(error, InputError):
        return InputError(str(error))
    if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
        return InputError(
            f"_target_ is {name}, but {error.name!r} was not found. Check the spelling; "
            "your module must be in the current directory, in the config directory, or installed."
        )
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not re.search("site-packages|importlib", frame.filename)]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return InputError(f"Building {name} raised {type(error).__name__}{place}: {error}")

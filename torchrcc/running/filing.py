"""Give a result what it needs to be read and filed on its own."""

from __future__ import annotations

import datetime
import inspect
import math
import reprlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

from torchrcc.errors import InputError
from torchrcc.formulation.problem import Problem
from torchrcc.formulation.traced import TracedProblem
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.network.problem import PROFIT, NetworkProblem
from torchrcc.network.terms import in_user_terms, unit_of
from torchrcc.planning.options import Options
from torchrcc.results.checksums import checksums
from torchrcc.results.context import Context, Filing
from torchrcc.results.formatting import entries
from torchrcc.results.result import Result
from torchrcc.running.given_plan import arcs_have_changed
from torchrcc.running.session import Session

_PACKAGE = Path(__file__).resolve().parents[1]
_REMEDY = "Give the problem that was solved, or audit the plan for this one."


def file_run(
    problem: Problem, options: Options, inputs: Iterable[Any] = (), arguments: Mapping[str, Any] | None = None
) -> Filing:
    """Taken before the run, so that a file which is edited meanwhile is recorded as it was read."""
    settings = {name: value for name, value in (arguments or {}).items() if value is not None}
    for option in fields(Options):
        if option.name != "seed" and getattr(options, option.name) != option.default:
            settings[option.name] = getattr(options, option.name)
    return Filing(
        date=datetime.date.today().isoformat(),
        version=_version(),
        seed=int(options.seed),
        files=checksums([*_own_files(problem), *inputs]),
        settings={name: str(value) for name, value in settings.items()},
    )


@cache
def _version() -> str:
    try:
        return metadata.version("torchrcc")
    except metadata.PackageNotFoundError:  # run from a clone that was never installed
        return "unknown"


def _own_files(problem: Problem) -> list[Path | None]:
    """The user's module that defines the problem, and a network's file and history."""
    files: list[Path | None] = []
    with suppress(TypeError, OSError):  # a class from a notebook or a prompt has no file
        module = Path(inspect.getfile(type(problem))).resolve()
        files += [] if module.is_relative_to(_PACKAGE) else [module]
    if isinstance(problem, NetworkProblem):
        files += [problem.network.path, problem.network.history]
    return files


def in_terms_of(session: Session, problem: Problem, traced: TracedProblem, filing: Filing) -> Session:
    """The session, with its results and its record for TensorBoard in the user's own terms."""
    explain = partial(explained, problem, traced, filing=filing)
    return replace(session, explain=explain, variable_names=_variable_names(problem))


def _variable_names(problem: Problem) -> list[str] | None:
    """For a network, its variables by their arcs, in the order of a flat plan."""
    if not isinstance(problem, NetworkProblem):
        return None
    shares = [f"share of {arc.name}" for arc in problem.network.feeds]
    return shares + [arc.name for arc in problem.network.deliveries]


def explained(problem: Problem, traced: TracedProblem, result: Result, filing: Filing | None) -> Result:
    """The solver's result, with its context and its filing. A network's is given the plant's own names."""
    context = Context(
        deltas=dict(traced.deltas),
        variances=_variances(problem, result),
        grounds=result.context.grounds,
        route=result.context.route,
    )
    if not isinstance(problem, NetworkProblem):
        return replace(result, context=context, filing=filing)
    named = in_user_terms(problem, result)
    limits = [*named.breaches, *named.sensitivities.get("constraint", {})]
    items = [OBJECTIVE, *named.x, *traced.support.layout.names, *limits]
    context = replace(
        context,
        quantity=PROFIT,
        units={name: unit for name in items if (unit := unit_of(problem, name))},
        parameters={name: tuple(risk.atoms) for name, risk in named.risks.items()},
    )
    return replace(
        named, x=result.x, risks=result.risks, flows=entries(named.x), context=context, filing=filing
    )


def check_origin(problem: Problem, traced: TracedProblem, result: Result) -> None:
    """Refuse a result that cannot be of this problem, since a report would set the two side by side."""
    limits = {
        name: delta for name, delta in traced.deltas.items() if name != OBJECTIVE or traced.measure == "var"
    }
    pairs: list[tuple[str, object, object]] = [
        (
            "the variables",
            {name: tuple(value.shape) for name, value in result.x.items()},
            traced.variables.shapes,
        ),
        ("maximize", result.maximize, traced.maximize),
        ("the measure", result.measure, traced.measure),
        # An audit of a given objective has a risk for it under any measure.
        (
            "the risks",
            {name: risk.delta for name, risk in result.risks.items() if name in limits or name != OBJECTIVE},
            limits,
        ),
    ]
    for risk in result.risks.values():
        shapes = {name: tuple(rows.shape[1:]) for name, rows in risk.atoms.items()}
        pairs.append(("the uncertain parameters", shapes, traced.support.layout.shapes))
    if arcs_have_changed(problem, result):
        raise InputError(
            f"The result is of another problem: it has other arcs, or in another order. {_REMEDY}"
        )
    for what, found, expected in pairs:
        if found != expected:
            raise InputError(
                f"The result is of another problem: it has {what} {reprlib.repr(found)}, and the problem has "
                f"{reprlib.repr(expected)}. {_REMEDY}"
            )


def _variances(problem: Problem, result: Result) -> dict[str, float]:
    """Of a range, the end that binds: the upper one if more variance does harm."""
    slopes = entries(result.sensitivities.get("variance", {}))
    known = problem.uncertainty
    if not slopes or known is None or (marginals := known._marginals()) is None:
        return {}
    ends = zip(known._layout.names, *(end.tolist() for end in marginals.variances), strict=True)
    binding = {
        name: least if slopes[name] * (1 if result.maximize else -1) > 0 else most
        for name, least, most in ends
        if name in slopes
    }
    return {name: variance for name, variance in binding.items() if math.isfinite(variance)}

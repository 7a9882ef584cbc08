"""A plan as a user gives it to `audit` or `x0`, made into values by variable."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Any

import torch

from torchrcc.errors import InputError
from torchrcc.formulation.problem import Problem
from torchrcc.formulation.traced import trace_problem
from torchrcc.model.declarations import Variable
from torchrcc.model.labels import is_numbering
from torchrcc.model.layout import Layout
from torchrcc.network.problem import NetworkProblem
from torchrcc.network.terms import solver_plan
from torchrcc.results.result import Result
from torchrcc.tables.frames import is_pandas
from torchrcc.tables.names import fold, listed
from torchrcc.tables.plan import HEADER, last_headed, mapping_entries, matched, warn_of_rivals


def plan_by_name(problem: Problem, plan: Any, keyword: str) -> Mapping[str, Any]:
    """`plan` is a dict, a file's path, a Series, a DataFrame or a `Result`. Messages call it `keyword`."""
    if not isinstance(problem, Problem) or not hasattr(problem, "variables"):
        trace_problem(problem)  # which says what is wrong with it
    if not isinstance(plan, Mapping | str | os.PathLike | Result) and not is_pandas(plan):
        raise InputError(
            f"{keyword} is a {type(plan).__name__}; give a dict by name, such as result.x, a Result, "
            "a Series, a DataFrame, or a file's path."
        )
    variables = Layout("variable", problem.variables, Variable)
    if isinstance(plan, Result):
        plan = plan.flows if arcs_have_changed(problem, plan) else plan.x
    elif is_pandas(plan) and not isinstance(problem, NetworkProblem):
        plan = _of_table(variables, plan, keyword)
    named = solver_plan(problem, plan)
    try:
        variables.pack(named)
    except InputError as error:
        raise InputError(f"{keyword}: {error}") from None
    return named


def arcs_have_changed(problem: Problem, result: Result) -> bool:
    """Whether a network's result has an `x` that means other flows in this problem than it did."""
    if not isinstance(problem, NetworkProblem) or result.flows is None:
        return False
    shapes = {name: tuple(value.shape) for name, value in result.x.items()}
    if shapes != Layout("variable", problem.variables, Variable).shapes:
        return True
    before, now = result.flows, problem.flows(result.x)
    return now.keys() != before.keys() or not all(math.isclose(now[arc], before[arc]) for arc in now)


def _of_table(variables: Layout, table: Any, keyword: str) -> Mapping[str, Any]:
    """Its labels are the names of variables or their entries, or those that an array was declared with."""
    only, *others = variables.shapes
    if table.ndim == 2 and not others and len(variables.shapes[only]) == 2 and not _name_column(table):
        whole = table.shape == variables.shapes[only]
        if whole and not set(map(str, (*table.index, *table.columns))) & set(variables.names):
            return {only: table}
    series = _as_series(variables, table, keyword)
    if not others and len(variables.shapes[only]) == 1 and is_numbering(tuple(series.index.tolist())):
        return {only: series}
    own = dict(zip(variables.labels, variables.names, strict=True))
    own = own if len(own) == variables.size else {}  # two arrays with the same labels need their names
    pairs = [
        (own.get(label, label), value) for label, value in zip(series.index, series.tolist(), strict=True)
    ]
    found = (entry for name, value in pairs for entry in mapping_entries(keyword, {name: value}))
    values = matched(keyword, found, variables.names)
    if absent := [name for name in variables.names if name not in values]:
        raise InputError(f"{keyword} gives no value for {listed(absent)}.")
    return variables.unpack(torch.tensor([values[name] for name in variables.names], dtype=torch.float64))


def _headings(table: Any) -> list[str]:
    return [fold(str(heading)) for heading in table.columns]


def _name_column(table: Any) -> list[int]:
    """Where the columns of names and of values are, if it has both, as plan.csv does."""
    headings = _headings(table)
    return [last_headed(headings, title) for title in HEADER] if set(headings) >= set(HEADER) else []


def _as_series(variables: Layout, table: Any, keyword: str) -> Any:
    if table.ndim == 1:
        return table
    if (columns := _name_column(table)) and not set(table.columns[columns]) <= set(variables.names):
        warn_of_rivals(keyword, _headings(table), columns[1])
        return table.iloc[:, columns[1]].set_axis(table.iloc[:, columns[0]])
    across = {*variables.labels, *variables.shapes, *map(fold, variables.names)}
    if len(table) == 1 and (table.shape[1] > 1 or {*table.columns, *_headings(table)} & across):
        return table.iloc[0]
    if table.shape[1] == 1:
        return table.iloc[:, 0]
    raise InputError(
        f"{keyword} is a DataFrame of {len(table):,} rows and {table.shape[1]:,} columns. Give one row or "
        "one column, labelled by the variables, or two columns headed 'name' and 'value'."
    )

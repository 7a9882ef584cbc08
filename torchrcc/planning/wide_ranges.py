"""Bounds such as 1e12, which people write for "no limit".

Plans are searched in a unit box, where so wide a range would hide every value of ordinary size. So the linear
constraints tighten it where they can. What stays wide is solved roughly at each order of size, and the solve
itself then works in ranges that suit the best of those plans.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchrcc.formulation.problem import Hints
from torchrcc.formulation.traced import TracedProblem
from torchrcc.planning.plan_space import PlanSpace
from torchrcc.results.result import Result, Status

_WIDE = 1e6  # in a narrower range, a value near 1 is still found to the solve's tolerance
_WIDEST_IN_SMALL_UNITS = 1e9  # in a wider range, a value of 1 could be taken for 0
_FIRST_REACH = 1e2
_RUNG = 1e4  # the sizes that one box resolves
_HEADROOM = 10  # times a plan's size
_CLEARLY = 1e-6  # the relative gain for which a wider box is preferred
_AT_THE_END = 1e-3  # of a narrowed range: a plan this near its end may be held there
_PADDING = 1e-3, 1e-9  # on a tightened bound, and on its row's other terms, so that rounding cuts off no plan
_PASSES = 20  # of tightening: the longest chain of constraints that a bound is passed along


def around(problem: TracedProblem, plan: Tensor) -> TracedProblem:
    """For the audit of a plan, in which the ranges only set the scales."""
    return _within(problem, np.where(_wide(problem), _reach_for(problem, plan), np.inf))


def narrowed(problem: TracedProblem, scout: Callable[[TracedProblem], Result]) -> TracedProblem:
    """With ranges that a search can resolve. `scout` solves roughly."""
    if not _wide(problem).any():
        return problem
    problem = _tightened(replace(problem, hints=cache(problem.hints)))
    wide, widths = _wide(problem), (problem.variables.upper - problem.variables.lower).numpy()
    if not wide.any():
        return problem

    def scouted(reach: np.ndarray, known: Result | None) -> Result:
        return scout(_started(_within(problem, np.where(wide, reach, np.inf)), known))

    # Small units make wide ranges too. Then a plan on the whole box uses them, or rests on their ends.
    if (widths[wide] <= _WIDEST_IN_SMALL_UNITS).all() and _loss(whole := scout(problem)) < math.inf:
        sizes = np.abs(problem.variables.pack(whole.x).numpy() - _origin(problem))[wide] / widths[wide]
        if sizes.any() and (sizes[sizes > 0] > 1 / _RUNG).all():
            return _started(problem, whole)
    reach = rung = np.full(len(wide), _FIRST_REACH)
    best = scouted(rung, None)
    while (rung < widths)[wide].any():
        rung = rung * _RUNG
        if _beats(found := scouted(rung, None), best):
            best, reach = found, rung
    # Decisions can differ in size, so those that are lost in the best box get a smaller one.
    while (lost := wide & (_reach_for(problem, problem.variables.pack(best.x)) <= reach / _RUNG)).any():
        reach = np.where(lost, reach / _RUNG, reach)
        best = best if _beats(best, found := scouted(reach, best)) else found
    reach = np.maximum(reach, _reach_for(problem, problem.variables.pack(best.x)))
    return _started(_within(problem, np.where(wide, reach, np.inf)), best)


def with_ranges_checked(result: Result, declared: TracedProblem, searched: TracedProblem) -> Result:
    """A plan at the end of a narrowed range is not the best one."""
    if searched is declared:
        return result
    tight, own, plan = _tightened(declared).variables, searched.variables, declared.variables.pack(result.x)
    near = _AT_THE_END * (own.upper - own.lower)
    held = ((plan > own.upper - near) & (own.upper < tight.upper)) | (
        (plan < own.lower + near) & (own.lower > tight.lower)
    )
    if not (names := [name for name, is_held in zip(own.names, held, strict=True) if is_held]):
        # With integers, an optimum inside a part of the ranges says nothing of the rest.
        is_part = bool((own.upper < tight.upper).any() or (own.lower > tight.lower).any())
        return replace(result, bound_exact=False) if is_part and own.integer.any() else result
    note = (
        f"The range of {', '.join(names[:3])}{', …' * (len(names) > 3)} is too wide to search whole, and the "
        "plan lies at the end of the part that was searched. Give bounds as tight as you know them."
    )
    status = Status.INFEASIBLE if result.status == Status.INFEASIBLE else Status.STOPPED
    return replace(result, status=status, notes=(*result.notes, note), bound=None, sensitivities={}, kinks=())


def _origin(problem: TracedProblem) -> np.ndarray:
    """The plan nearest to 0."""
    return np.clip(0.0, problem.variables.lower.numpy(), problem.variables.upper.numpy())


def _wide(problem: TracedProblem) -> np.ndarray:
    widths = (problem.variables.upper - problem.variables.lower).numpy()
    return widths > _WIDE * np.maximum(np.abs(_origin(problem)), 1)


def _reach_for(problem: TracedProblem, plan: Tensor) -> np.ndarray:
    return np.maximum(_HEADROOM * np.abs(plan.numpy() - _origin(problem)), _FIRST_REACH)


def _within(problem: TracedProblem, reach: np.ndarray) -> TracedProblem:
    """The size of x0 says nothing of the best plan's, so x0 competes only in the boxes that hold it."""
    origin = _origin(problem)
    if problem.x0 is not None and (np.abs(problem.x0.numpy() - origin) > reach).any():
        problem = replace(problem, x0=None)
    return _bounded(problem, origin - reach, origin + reach)


def _bounded(problem: TracedProblem, lower: np.ndarray, upper: np.ndarray) -> TracedProblem:
    variables, whole = copy.copy(problem.variables), problem.variables.integer.numpy()
    variables.lower = variables.lower.maximum(torch.from_numpy(np.where(whole, np.floor(lower), lower)))
    variables.upper = variables.upper.minimum(torch.from_numpy(np.where(whole, np.ceil(upper), upper)))
    return replace(problem, variables=variables)


def _started(problem: TracedProblem, known: Result | None) -> TracedProblem:
    if known is None:
        return problem

    def hints() -> Hints:
        given = problem.hints()
        return replace(given, starts=[*given.starts, known.x]) if isinstance(given, Hints) else given

    return replace(problem, hints=hints)


def _beats(result: Result, other: Result) -> bool:
    loss, rival = _loss(result), _loss(other)
    return loss < rival and (rival == math.inf or rival - loss > _CLEARLY * abs(rival))


def _loss(result: Result) -> float:
    safe = not result.breaches and all(risk.upper <= (risk.delta or 0) for risk in result.risks.values())
    return (-result.objective if result.maximize else result.objective) if safe else math.inf


def _tightened(problem: TracedProblem) -> TracedProblem:
    """Each linear row bounds a wide variable by what its other terms leave."""
    wide = _wide(problem)
    space = PlanSpace(_within(problem, np.where(wide, _FIRST_REACH, np.inf)))
    rows = scipy.sparse.csr_array(space.matrix * (1 / np.where(space.width > 0, space.width, 1)))
    limits, equal = rows @ space.lower.numpy() - space.offset, np.arange(len(space.names)) < space.equalities
    equalities = np.flatnonzero(equal[space.is_linear])
    entries = scipy.sparse.vstack([rows, -rows[equalities]], "coo")
    limits = np.r_[limits, -limits[equalities]]
    row, column, slope = (part[entries.data != 0] for part in (entries.row, entries.col, entries.data))
    lower, upper = problem.variables.lower.numpy().copy(), problem.variables.upper.numpy().copy()
    for _ in range(_PASSES):
        terms = slope * np.where(slope > 0, lower[column], upper[column])
        # Vast terms are summed apart, so that taking one out again does not lose the others' digits.
        vast, others = wide[column] & (np.abs(terms / slope) > _WIDE), 0.0
        for part in (terms * vast, terms * ~vast):
            others = others + (np.bincount(row, part, len(limits))[row] - part)
        ends = (limits[row] - others) / slope
        padded = ends + np.sign(slope) * (_PADDING[0] * np.abs(ends) + _PADDING[1] * np.abs(others / slope))
        np.minimum.at(upper, column[wide[column] & (slope > 0)], padded[wide[column] & (slope > 0)])
        np.maximum.at(lower, column[wide[column] & (slope < 0)], padded[wide[column] & (slope < 0)])
        if (lower > upper).any():
            return problem  # no plan is feasible, which the solve will say with its own evidence
    return _bounded(problem, lower, upper)

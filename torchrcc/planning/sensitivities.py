"""How the best objective changes with each δ, mean, variance and limit: multipliers, times the slopes of the cuts.

A cut's slopes in δ and in the moments come from M_k's dual, q. A tangent carries its own. A single atom that
carries δ moves along q's level, and one that the support holds does not move at all.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.moments.auditor import Audit
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.graph.derivatives import linearise
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.master import Master
from torchrcc.planning.multipliers import Planes, priced_planes
from torchrcc.results.result import Risk

Sensitivities = dict[str, dict[str, float | Tensor]]

_TIGHT = 0.05  # by this share, a risk may fall short of δ and an atom's q may differ from 1
_TWO_SIDES = 0.05  # the share by which the slopes on two sides differ, for a kink worth naming
_AT_THE_EDGE = 1e-7  # of a range


def sensitivities(
    master: Master, subproblem: Subproblem | None, audit: Audit, nearby: Sequence[Cut]
) -> tuple[Sensitivities, tuple[tuple[str, str], ...]]:
    """At an optimum, with its integers held; and the keys at which the slope has two sides.

    `nearby` are the cuts that hold only near this plan. A slope that the cuts do not give is left out.
    """
    space, problem, cuts = master.space, master.space.problem, [*nearby, *master.cuts]
    planes = priced_planes(master, space.point(audit.plan), cuts)
    if planes is None:
        return {}, ()
    own = space.objective_rows + len(space.names)
    multipliers = np.array([np.bincount(planes.rows, each, own + len(cuts)) for each in planes.multipliers])
    shapes = [node.shape or () for node in problem.certain.outputs]
    named = dict(zip(problem.equalities + problem.inequalities, shapes, strict=True))
    slopes: dict[str, dict[str, np.ndarray]] = {"delta": {}, "mean": {}, "variance": {}} | {
        "constraint": _split(-multipliers[:, space.objective_rows : own], named),
        "upper": _split(planes.uppers, problem.variables.shapes),
    }
    if subproblem is not None and cuts:
        for group, found in _of_the_losses(master, subproblem, audit, cuts, planes).items():
            slopes[group] |= found
    values: Sensitivities = {group: {} for group in slopes}
    kinks = []
    for group, found in slopes.items():
        for name, (slope, first, second) in found.items():
            if not np.isnan(slope).all():
                signed = problem.sign * slope + 0.0
                values[group][name] = torch.from_numpy(signed) if signed.ndim else float(signed)
                if np.abs(first - second).max() > _TWO_SIDES * np.abs([slope, first, second]).max() > 0:
                    kinks.append((group, name))
    return values, tuple(kinks)


def _split(columns: np.ndarray, shapes: dict[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    ends = np.cumsum([0, *map(math.prod, shapes.values())])
    return {
        name: columns[:, start:end].reshape(len(columns), *shape)
        for (name, shape), start, end in zip(shapes.items(), ends, ends[1:], strict=False)
    }


def _of_the_losses(
    master: Master, subproblem: Subproblem, audit: Audit, cuts: Sequence[Cut], planes: Planes
) -> dict[str, dict[str, np.ndarray]]:
    space, losses, system = master.space, subproblem.losses, master.space.problem.moments
    owners = {entry: name for name, entries in losses.entries.items() for entry in entries}
    count, own = len(planes.multipliers), space.objective_rows + len(space.names)
    limits, direct = np.zeros((count, losses.count)), np.zeros((count, system.layout.size))
    shifts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((count, 1 + len(system.names))))
    for plane in np.flatnonzero((planes.rows >= own) & planes.multipliers.any(0)):
        cut, multiplier = cuts[planes.rows[plane] - own], planes.multipliers[:, plane, None]
        name, plan = owners[cut.entries[0]], space.plan(planes.points[planes.origins[plane]])
        weights = np.full(len(cut.entries), np.nan) if cut.weights is None else cut.weights
        atoms = torch.from_numpy(cut.scenarios.T.copy())
        found = losses.slopes(plan[:, None].expand(-1, len(weights)), atoms, torch.from_numpy(cut.entries))
        slope = found[2].numpy() @ weights
        np.subtract.at(limits.T, cut.entries, (multiplier * weights).T)
        direct += multiplier * slope
        if cut.shifts is not None:
            shifts[name] += multiplier * np.r_[cut.shifts[0], subproblem.space.declared(cut.shifts)[1:]]
        elif len(weights) > 1:
            shifts[name] += np.nan
        elif name in audit.risks:
            shifts[name] += multiplier * _of_one_atom(master, audit.risks[name], cut.scenarios[0], slope)
    chance = {name: entries for name, entries in losses.entries.items() if name != OBJECTIVE}
    return _of_the_moments(master, audit, shifts, direct) | {
        "delta": {name: shifts[name][:, 0] for name in space.problem.deltas},
        "constraint": {
            name: limits[:, entries if len(entries) > 1 else entries[0]] for name, entries in chance.items()
        },
    }


def _of_one_atom(master: Master, risk: Risk, atom: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The slopes of the loss at an atom, as it moves so that it still carries δ and no more."""
    system, certificate, delta = master.space.problem.moments, risk.certificate, risk.delta
    still = np.zeros(1 + len(system.names))
    if not delta or certificate is None or risk.lower < (1 - _TIGHT) * delta:
        return still
    coefficients, at = torch.tensor(certificate.coefficients, dtype=torch.float64), torch.from_numpy(atom)
    (q,), (rise,) = _linearised(lambda w: coefficients @ system.features(w), at)
    if abs(certificate.constant + q - 1) > _TIGHT:
        return still
    offset = atom - system.centre.numpy()
    edges = torch.minimum(at - system.layout.lower, system.layout.upper - at).numpy()
    free = (edges > _AT_THE_EDGE * np.abs(offset)) & ~system.layout.integer.numpy()
    # Outwards from the mean and along the support's edge, with each parameter in units of its offset.
    outwards = 1.0 * free
    margins, normals = _linearised(lambda w: system.support(w)[0], at)
    if len(margins):
        normals = normals * offset * free
        normals = normals[margins > -1e3 * _AT_THE_EDGE * np.abs(normals).sum(1)]
        outwards -= np.linalg.pinv(normals) @ (normals @ outwards)
    move = outwards * offset
    if (climb := rise @ move) < _TIGHT**2:
        return still
    return slope @ move / (delta * climb) * np.r_[-1.0, coefficients.numpy()]


def _linearised(function: Callable[[Tensor], Tensor], at: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Not by `torch.func`, whose first gradient imports the compiler, which takes two seconds."""
    values, slopes = linearise(lambda points: [function(points[:, 0]).flatten()[:, None]], at[:, None])
    return values[:, 0].numpy(), slopes[..., 0].numpy()


def _of_the_moments(
    master: Master, audit: Audit, shifts: dict[str, np.ndarray], direct: np.ndarray
) -> dict[str, dict[str, np.ndarray]]:
    """`direct` is the slope in each parameter itself, which is that in the mean of one that cannot vary."""
    system = master.space.problem.moments
    layout, means, (first, second) = system.layout, system.means.numpy(), system.pairs.numpy()
    mean, variance = np.zeros_like(direct), np.zeros_like(direct)
    products, squares = 1 + len(means) + np.arange(len(first)), first == second
    for name, slopes in shifts.items():
        mean[:, means] += slopes[:, 1 : 1 + len(means)]
        variance[:, first[squares]] += slopes[:, products[squares]]
        # Products are taken about the middle of the mean's range, which moves with it.
        if (worst := audit.risks.get(name) or audit.distribution) is not None:
            atoms = [worst.atoms[each].reshape(len(worst.weights), -1) for each in layout.shapes]
            offset = (worst.weights @ torch.cat(atoms, 1) - system.centre).numpy()
            for one, other in ((first, second), (second, first)):
                np.add.at(mean.T, one, (slopes[:, products] * offset[other]).T)
    constant = (layout.lower == layout.upper).numpy()
    constant[first[squares & (system.upper.numpy()[products - 1] == 0)]] = True
    mean[:, constant], variance[:, constant] = direct[:, constant], np.nan
    found = {}
    for group, slopes, stated in (("mean", mean, means), ("variance", variance, first[squares])):
        known = _split(np.isin(np.arange(layout.size), stated)[None], layout.shapes)
        found[group] = {
            name: part for name, part in _split(slopes, layout.shapes).items() if known[name].any()
        }
    return found

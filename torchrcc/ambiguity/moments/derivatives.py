"""How the best objective changes with each δ, mean and variance: multipliers, times the cuts' derivatives.

A cut's derivatives in δ and in the moments come from the dual function q. A tangent carries its own. A single
atom that carries δ moves along a contour of q, and one that the support holds does not move at all.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.cuts import owner
from torchrcc.ambiguity.linear.closed_forms import Derivatives
from torchrcc.ambiguity.messages import SIDES, PricedCut
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.ambiguity.oracle import by_name
from torchrcc.graph.derivatives import linearise
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Risk

_TIGHT = 0.05  # by this share, a risk may fall short of δ and an atom's q may differ from 1
_AT_THE_EDGE = 1e-7  # of a range


def derivatives_in_the_set(subproblem: Subproblem, audit: Audit, binding: Sequence[PricedCut]) -> Derivatives:
    """A derivative is NaN where the plan rests on an indicator cut, which has no dual solution."""
    losses, system = subproblem.losses, subproblem.functions.system
    direct = np.zeros((SIDES, system.layout.size))
    # By loss: in δ, and then in each moment.
    shifts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((SIDES, 1 + len(system.names))))
    for cut, plan, multipliers in binding:
        name, count = owner(cut, losses), len(cut.entries)
        weights = np.full(count, np.nan) if cut.weights is None else cut.weights
        atoms, entries = torch.from_numpy(cut.scenarios.T.copy()), torch.from_numpy(cut.entries)
        slope = losses.slopes(plan[:, None].expand(-1, count), atoms, entries)[2].numpy() @ weights
        direct += np.outer(multipliers, slope)
        if name == OBJECTIVE and audit.certificate is not None and audit.certificate.coefficients:
            shifts[name] += np.outer(multipliers, _of_a_mean(audit, losses.share(name)))
        elif cut.shifts is not None:
            shifts[name] += np.outer(
                multipliers, np.r_[cut.shifts[0], subproblem.space.declared(cut.shifts)[1:]]
            )
        elif count > 1:
            shifts[name] += np.nan
        elif name in audit.risks:
            shifts[name] += np.outer(
                multipliers, _of_one_atom(system, audit.risks[name], cut.scenarios[0], slope)
            )
    in_moments = _of_the_moments(system, audit, shifts, direct)
    return in_moments | {"delta": {name: shifts[name][:, 0] for name in losses.deltas}}


def _of_a_mean(audit: Audit, share: float) -> np.ndarray:
    """The mean is level + E[q] / share.

    Its cuts outlive the plans that made them, so their own q is stale.
    """
    certificate = audit.certificate
    assert certificate is not None
    return np.r_[certificate.level - audit.loss, certificate.coefficients] / share


def _of_one_atom(system: MomentSystem, risk: Risk, atom: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The slopes of the loss at an atom, as it moves so that it still carries δ and no more."""
    certificate, delta = risk.certificate, risk.delta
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
    system: MomentSystem, audit: Audit, shifts: dict[str, np.ndarray], direct: np.ndarray
) -> Derivatives:
    layout, means, (first, second) = system.layout, system.means.numpy(), system.pairs.numpy()
    mean, variance = np.zeros_like(direct), np.zeros_like(direct)
    products, squares = 1 + len(means) + np.arange(len(first)), first == second
    for name, slopes in shifts.items():
        mean[:, means] += slopes[:, 1 : 1 + len(means)]
        variance[:, first[squares]] += slopes[:, products[squares]]
        # Products are taken about the middle of the mean's range, which moves with it.
        worst = audit.risks.get(name) or audit.distribution
        if worst is not None and len(worst.weights):
            atoms = [worst.atoms[each].reshape(len(worst.weights), -1) for each in layout.shapes]
            offset = (worst.weights @ torch.cat(atoms, 1) - system.centre).numpy()
            for one, other in ((first, second), (second, first)):
                np.add.at(mean.T, one, (slopes[:, products] * offset[other]).T)
    return of_stated_moments(system, mean, variance, direct)


def of_stated_moments(
    system: MomentSystem, mean: np.ndarray, variance: np.ndarray, direct: np.ndarray
) -> Derivatives:
    """Returns the slopes by parameter, for those with such a moment.

    `direct` is the slope in each parameter itself, which is that in the mean of one that cannot vary.
    """
    layout, means, (first, second) = system.layout, system.means.numpy(), system.pairs.numpy()
    squares = first == second
    constant = (layout.lower == layout.upper).numpy()
    constant[first[squares & (system.upper.numpy()[len(means) :][: len(first)] == 0)]] = True
    mean[:, constant], variance[:, constant] = direct[:, constant], np.nan
    found = {}
    for group, slopes, stated in (("mean", mean, means), ("variance", variance, first[squares])):
        known = by_name(np.isin(np.arange(layout.size), stated)[None], layout.shapes)
        found[group] = {
            name: part for name, part in by_name(slopes, layout.shapes).items() if known[name].any()
        }
    return found

"""Certificates for a moment set at the edge of what is possible.

There the search looks only at the scenarios that can carry mass (a subspace, if the covariance is singular),
and its q says nothing of the others. Adding a large multiple of a combination of the features that is 0 on
those scenarios and positive elsewhere mends q, and leaves E[q] as it was. No bound rests on this: the
result is a certificate like any other.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchrcc.ambiguity.moments.subproblem.coordinates import Coordinates
from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.results.result import Certificate

_MULTIPLES = (1e1, 1e3, 1e5, 1e7)  # the larger, the more boxes the proof needs


def steepened(
    certificate: Certificate, system: MomentSystem, coordinates: Coordinates, unit: float = 1.0
) -> Iterator[Certificate]:
    """The certificate itself, then ever steeper ones if the set lies at an edge. `unit` is q's size."""
    yield certificate
    if coordinates.plain or not system.layout.size:
        return
    penalty = _penalty(system, coordinates)
    terms = penalty.new_tensor([certificate.constant, *certificate.coefficients])
    for multiple in _MULTIPLES if penalty.any() else ():
        constant, *coefficients = (terms + multiple * unit * penalty).tolist()
        yield Certificate(certificate.level, constant, tuple(coefficients))


def _penalty(system: MomentSystem, coordinates: Coordinates) -> Tensor:
    """The constant and the coefficients of the sum of those distances that the exact moments can express."""
    layout, exact = system.layout, system.lower == system.upper
    sobol = torch.quasirandom.SobolEngine(layout.size, scramble=True, seed=0)
    fractions = sobol.draw(256 + 4 * len(exact), dtype=torch.float64)
    scenarios = layout.lower + (layout.upper - layout.lower) * fractions
    design = torch.nn.functional.pad(torch.vmap(system.features)(scenarios)[:, exact], (1, 0), value=1.0)
    defined = design.isfinite().all(1)
    penalty = design.new_zeros(1 + len(exact))
    if defined.sum() < 2 * design.shape[1]:
        return penalty
    design, distances = design[defined], _distances(scenarios[defined].T, coordinates).T
    sizes = design.abs().amax(0).clamp(min=1e-300)
    fit = torch.linalg.lstsq(design / sizes, distances, driver="gelsd").solution / sizes[:, None]
    expressed = (design @ fit - distances).abs().amax(0) <= 1e-10 * distances.abs().amax(0)
    penalty[torch.nn.functional.pad(exact, (1, 0), value=True)] = fit[:, expressed].sum(1)
    return penalty


def _distances(scenarios: Tensor, coordinates: Coordinates) -> Tensor:
    """Functions of the scenarios (columns) that are at least 0, and are 0 wherever mass can lie."""
    offsets = (scenarios - coordinates.origin) / coordinates.unit
    off_subspace = offsets - coordinates.basis @ offsets
    inside = (scenarios - coordinates.least) * (coordinates.most - scenarios) / coordinates.unit**2
    two_point = coordinates.step == coordinates.most - coordinates.least
    return torch.cat([off_subspace**2, inside * two_point])

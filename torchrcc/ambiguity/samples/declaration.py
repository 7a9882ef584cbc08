"""The distributions that lie near a table of past observations."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.samples.ambiguity_set import Ball
from torchrcc.ambiguity.samples.rows import Samples
from torchrcc.ambiguity.sets import Range, Support, Uncertainty
from torchrcc.errors import InputError
from torchrcc.model.changes import Sources, digest
from torchrcc.model.confidence import Interval
from torchrcc.model.declarations import Numbers, Uncertain, to_array
from torchrcc.model.layout import Layout
from torchrcc.model.observations import Observations, observations
from torchrcc.model.samples import (
    by_sample_name,
    flat_table,
    is_confidence,
    likeness_notes,
    listed,
    stated_box,
    stated_ends,
)


class SampleSet(Uncertainty):
    """Every distribution on the support within a type-1 Wasserstein distance `radius` of the rows.

    Args:
        samples: the observations of each parameter, one a row and the latest last, as `read_history` gives
            them, or a DataFrame. Dates, text, totals and masked rows are left out, with a warning.
        support: (lower, upper) by name. An end that is not given lies beyond the data by their own range.
        radius: how far the rows may be moved, on average. 0 is the rows themselves. With None, `solve`
            plans on the first half of the rows, and chooses a radius by a test on the second.
        scale: the unit of distance of each parameter, by name. By default, its standard deviation.
        confidence: that all the claims of a test hold together. It plays no part if there is a radius.

    The last three are also attributes, and a change to one counts at the next call.
    """

    def __init__(
        self,
        samples: Mapping[str, Numbers],
        support: Mapping[str, tuple[Numbers | None, Numbers | None]] | None = None,
        radius: float | None = None,
        scale: Mapping[str, Numbers] | None = None,
        confidence: float = 0.95,
    ) -> None:
        _check_keywords(support, scale, confidence)
        self.radius, self.confidence = _checked_radius(radius), float(confidence)
        self._observed = observed = observations(samples, [*(support or ()), *(scale or ())], paired=True)
        self._sources = Sources("SampleSet")
        self._sources.watch("samples", samples, observed.arrays)
        self._sources.watch("support", support or {})
        self._sources.watch("scale", scale or {})
        self._support = stated_ends(observed, support or {})
        self.scale: dict[str, Any] = _own_scales(observed, scale or {})
        self._usual_scales: dict[str, bytes] = {}  # the digests of those that were taken from the rows
        read = getattr(samples, "notes", ()) if isinstance(samples, Mapping) else ()
        self._notes = (*read, *observed.notes)
        self._read()
        for note in observed.notes:
            warnings.warn(note, stacklevel=2)

    def _read(self) -> None:
        """Whether there is a radius decides which rows give the scales and ends that are not stated."""
        _check_keywords(None, self.scale, self.confidence)
        observed, radius = self._observed, _checked_radius(self.radius)
        table, names = flat_table(observed)
        # The split never looks at the data, and nothing below it reads a held-out row but to check it.
        count = len(table) if radius is not None else len(table) // 2
        rows = table[:count]
        box, unstated = stated_box(observed, self._support, lambda array: _widened(array[:count]))
        given = by_sample_name("scale", observed.arrays, self.scale or {})
        stated = {name: own for name, own in given.items() if digest(own) != self._usual_scales.get(name)}
        scale = _scale(observed, stated, rows, box)
        self.parameters = _declared(observed, box)
        self._layout = Layout("uncertain parameter", self.parameters, Uncertain)
        self._layout.axes = observed.axes
        mean = torch.from_numpy(rows.mean(0).clip(*box))
        self._mean = Range(mean, mean)
        self._samples = Samples(
            rows,
            table[count:],
            scale,
            radius,
            float(self.confidence),
            (_support_note(unstated),) if unstated else (),
            tuple(likeness_notes(table - table.mean(0), names)),
            observed.rows,
        )
        shown = dict(self._layout.unpack(torch.from_numpy(scale.copy())))
        usual = {name: digest(own) for name, own in shown.items() if name not in stated}
        # The user may still hold the dict, so it is replaced only if it no longer shows what is used.
        if any(digest(given.get(name)) != own for name, own in usual.items()):
            self.scale = shown | stated
        self._usual_scales = usual
        self._digests = self._present_digests()

    def _present_digests(self) -> tuple[bytes, bytes]:
        """Returns a digest of the attributes that may change, and one of those that may not."""
        return digest([self.radius, self.confidence, self.scale]), digest(self.parameters)

    def _ambiguity_set(self) -> Ball:
        settings, parameters = self._present_digests()
        # A subclass may keep its arguments under their own names.
        strays = [name for name in ("samples", "support") if name in vars(self) and type(self) is SampleSet]
        for name in ["parameters"] if parameters != self._digests[1] else strays:
            raise InputError(
                f"SampleSet.{name} cannot be changed. Build a new SampleSet, with the samples and the "
                "support that you want."
            )
        if settings != self._digests[0]:
            self._read()
        notes = (*self._notes, *self._sources.checked())
        return Ball(self._samples, Support.box(self._layout, self._mean.lower), notes)


def _check_keywords(support: Any, scale: Any, confidence: Any) -> None:
    if support is not None and not isinstance(support, Mapping):
        raise InputError("support must be a dict of (lower, upper) by name.")
    if scale is not None and not isinstance(scale, Mapping):
        raise InputError("scale must be a dict of positive numbers by name.")
    if not is_confidence(confidence):
        raise InputError(f"confidence is {confidence!r}; give a number from 0.5 to below 1, such as 0.95.")


def _checked_radius(radius: Any) -> float | None:
    if radius is None:
        return None
    if isinstance(radius, Tensor) and radius.numel() == 1:
        radius = radius.item()
    if isinstance(radius, bool) or not isinstance(radius, numbers.Real) or not 0 <= float(radius) < math.inf:
        raise InputError(
            f"radius is {radius!r}; give a finite number, at least 0, or None to have it chosen."
        )
    return float(radius)


def _widened(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    least, most = array.min(0), array.max(0)
    return least - (most - least), most + (most - least)


def _declared(observed: Observations, box: Interval) -> dict[str, Uncertain]:
    parameters, start = {}, 0
    for name, array in observed.arrays.items():
        shape, part, start = array.shape[1:], slice(start, start + array[0].size), start + array[0].size
        lower, upper = (end[part].reshape(shape).tolist() for end in box)
        parameters[name] = Uncertain(lower, upper, shape=shape)
    return parameters


def _scale(observed: Observations, stated: Mapping[str, Any], rows: np.ndarray, box: Interval) -> np.ndarray:
    """A column that never varies has no deviation, so the width of its support stands in."""
    width = np.where(box.upper > box.lower, box.upper - box.lower, 1.0)
    scale = np.where(np.ptp(rows, axis=0) > 0, rows.std(0), width)
    given, start = _own_scales(observed, stated), 0
    for name, array in observed.arrays.items():
        if name in given:
            scale[start : start + array[0].size] = given[name].numpy().reshape(-1)
        start += array[0].size
    return scale


def _own_scales(observed: Observations, stated: Mapping[str, Any]) -> dict[str, Tensor]:
    """Returns checked copies of the stated scales, under the samples' own names."""
    scales = {}
    for name, given in by_sample_name("scale", observed.arrays, stated).items():
        label = f"The scale of {name!r}"
        own = scales[name] = to_array(label, given, observed.arrays[name].shape[1:], [observed.axes[name]])
        if not (own.isfinite() & (own > 0)).all():
            raise InputError(f"{label} must be finite and above 0: distances are divided by it.")
    return scales


def _support_note(unstated: list[str]) -> str:
    return (
        f"The support of {listed(unstated)} was not given in full. An end that was not given lies beyond the "
        "data by their own range. Give the true range if you know it."
    )

"""From past observations to the declarations of a moment set."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from torchrcc.errors import InputError
from torchrcc.model.confidence import Interval, moment_intervals
from torchrcc.model.declarations import Between, Uncertain, to_array
from torchrcc.model.layout import check_size, entry_names
from torchrcc.model.observations import Observations

_EXACT, _WIDENED = "The moments of", "Moments were estimated from"  # how the note on the estimate begins


def estimate(
    observed: Observations,
    support: Mapping[str, Any],
    confidence: float | None,
    covariance: bool,
) -> tuple[dict[str, Uncertain], np.ndarray | Between | None, tuple[str, ...]]:
    """The parameters, their covariance if it is asked for, and remarks on how they were found."""
    if confidence is not None and not is_confidence(confidence):
        raise InputError(
            f"confidence is {confidence!r}; give a number from 0.5 to below 1, such as 0.95, or None."
        )
    if not isinstance(covariance, bool):
        raise InputError("covariance must be True or False: it says whether to estimate covariances.")
    shapes = {name: array.shape[1:] for name, array in observed.arrays.items()}
    table, names = flat_table(observed)
    box, unstated = stated_box(observed, support, lambda array: (array.min(0), array.max(0)))
    centre = table.mean(0).clip(table.min(0), table.max(0))
    # Fourth powers are taken, so work in units of the range.
    unit = np.where(box.upper > box.lower, box.upper - box.lower, 1.0)
    offsets = (table - centre) / unit
    square = np.outer(unit, unit) if covariance else unit**2
    if confidence is None:
        means = [centre]
        seconds = [square * (offsets.T @ offsets / len(table) if covariance else (offsets**2).mean(0))]
    else:
        about = Interval(*((end - centre) / unit for end in box))
        mean, second = moment_intervals(offsets, about, 1 - confidence, covariance)
        means = [(centre + unit * end).clip(*box) for end in mean]
        seconds = [square * end for end in second]
    variances = [matrix.diagonal() for matrix in seconds] if covariance else seconds
    parameters, start = {}, 0
    for name, shape in shapes.items():
        part, start = slice(start, start + math.prod(shape)), start + math.prod(shape)
        known = [[box.lower], [box.upper], means, variances]
        lower, upper, *moments = ([end[part].reshape(shape).tolist() for end in ends] for ends in known)
        parameters[name] = Uncertain(lower[0], upper[0], *map(_value_or_range, moments), shape=shape)  # type: ignore[misc]
    notes = tuple(_notes(offsets, names, confidence, unstated))
    return parameters, _value_or_range(seconds) if covariance else None, notes


def is_confidence(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0.5 <= float(value) < 1


def flat_table(observed: Observations) -> tuple[np.ndarray, list[str]]:
    """One flat scenario a row, and the name of each column."""
    arrays = observed.arrays
    check_size("samples' rows", sum(array[0].size for array in arrays.values()), Uncertain)
    names = [entry for name, array in arrays.items() for entry in entry_names(name, array.shape[1:])]
    return np.concatenate([array.reshape(len(array), -1) for array in arrays.values()], axis=1), names


def _value_or_range(ends: list[Any]) -> Any:
    return Between(*ends) if len(ends) == 2 else ends[0]


def stated_box(
    observed: Observations,
    support: Mapping[str, Any],
    usual_ends: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> tuple[Interval, list[str]]:
    """The flat box, and the names with an end that was not given. It is then one of the `usual_ends`."""
    arrays = observed.arrays
    given = stated_ends(observed, support)
    lowers, uppers, unstated = [], [], []
    for name, array in arrays.items():
        ends = given.get(name, (None, None))
        lower, upper = (
            usual if end is None else end for end, usual in zip(ends, usual_ends(array), strict=True)
        )
        if not np.isfinite(upper - lower).all():
            raise InputError(
                f"The support of {name!r} is infinite. Give finite ends, or None to use the data's."
            )
        outside = ((array < lower) & (ends[0] is not None)) | ((array > upper) & (ends[1] is not None))
        for place in np.argwhere(outside)[:1]:
            row, entry = place[0], tuple(place[1:])
            raise InputError(
                f"Observation {observed.rows[row]} of {name!r} is {array[row][entry]:g}, outside its range "
                f"[{lower[entry]:g}, {upper[entry]:g}]. Widen the range, or correct the value or its unit."
            )
        if any(end is None for end in ends):
            unstated.append(name)
        lowers.append(lower.reshape(-1))
        uppers.append(upper.reshape(-1))
    return Interval(np.concatenate(lowers), np.concatenate(uppers)), unstated


def stated_ends(
    observed: Observations, support: Mapping[str, Any]
) -> dict[str, tuple[np.ndarray | None, ...]]:
    """Returns a copy of `support` under the samples' own names, with each end in its parameter's shape."""
    stated = {}
    for name, ends in by_sample_name("support", observed.arrays, support).items():
        ends = (ends.lower, ends.upper) if isinstance(ends, Between) else ends
        label, shape = f"The support of {name!r}", observed.arrays[name].shape[1:]
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f"{label} must be a pair, (lower, upper).")
        stated[name] = tuple(
            None if end is None else to_array(label, end, shape, [observed.axes[name]]).numpy()
            for end in ends
        )
    return stated


def by_sample_name(keyword: str, arrays: dict[str, np.ndarray], stated: Mapping[str, Any]) -> dict[str, Any]:
    given = {}
    for written, value in stated.items():
        alike = [name for name in arrays if str(name).casefold().split() == str(written).casefold().split()]
        if written not in arrays and len(alike) != 1:
            raise InputError(
                f"{keyword} names {written!r}, which has no samples. The names are: {listed(list(arrays))}."
            )
        given[written if written in arrays else alike[0]] = value
    return given


def _notes(offsets: np.ndarray, names: list[str], confidence: float | None, unstated: list[str]) -> list[str]:
    count = len(offsets)
    if confidence is None:
        notes = [f"{_EXACT} {count:,} observations were taken as exact; their sampling error is not covered."]
    else:
        notes = [
            f"{_WIDENED} {count:,} observations, and widened to ranges that all hold with "
            f"{100 * confidence:.6g}% confidence, if the observations are independent and nothing changes."
        ]
    if unstated:
        notes.append(
            f"The support of {listed(unstated)} was taken from the data. The guarantee does not cover "
            f"a value beyond those seen, which for each has a chance of up to 2 in {count + 1:,}. "
            "Give the true range if you know it."
        )
    return notes if confidence is None else [*notes, *likeness_notes(offsets, names)]


def likeness_notes(offsets: np.ndarray, names: list[str]) -> list[str]:
    """A note if any column, given less its mean, is clearly correlated with the row before."""
    threshold = max(0.3, 4 / math.sqrt(len(offsets)))
    persistent = (offsets[1:] * offsets[:-1]).sum(0) > threshold * (offsets**2).sum(0)
    drifting = [name for name, flagged in zip(names, persistent, strict=True) if flagged]
    note = (
        f"Successive observations of {listed(drifting)} are alike (a trend, a season or sorted rows), "
        "so the confidence may be overstated."
    )
    return [note] if drifting else []


def were_estimated(notes: Sequence[str]) -> bool:
    """Whether these are the notes of a moment set that came from samples."""
    return any(note.startswith((_EXACT, _WIDENED)) for note in notes)


def listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:8])) + (f" and {len(names) - 8} more" if len(names) > 8 else "")

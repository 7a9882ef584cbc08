"""The set of distributions that fit what the user knows."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchrcc.ambiguity.moments.ambiguity_set import Moments
from torchrcc.ambiguity.moments.conditions import moment_system
from torchrcc.ambiguity.moments.system import ROUNDING
from torchrcc.ambiguity.moments.wording import description
from torchrcc.ambiguity.sets import Marginals, Range, Uncertainty, stated_means
from torchrcc.errors import EmptyMomentSetError, InputError
from torchrcc.model.changes import Sources, digest
from torchrcc.model.declarations import (
    Between,
    Moment,
    Numbers,
    ScenarioFunction,
    Uncertain,
    to_array,
    to_floats,
    to_range,
)
from torchrcc.model.labels import Axes, axes_of
from torchrcc.model.layout import Layout
from torchrcc.model.observations import observations
from torchrcc.model.samples import estimate

_CHANGED_NOTE = (
    "The set was changed after it was estimated, so what is said of the estimate may not hold for it."
)


class MomentSet(Uncertainty):
    """Every distribution on the support that has the given moments.

    Args:
        parameters: the uncertain parameters by name.
        covariance: a matrix, or a `Between` of two, over the flattened parameters in order.
            A DataFrame is matched by its labels.
        moments: further statements about expected values.
        support: a function of `w` whose entries are all ≤ 0 inside the support.

    Each is also an attribute, and a change to one counts at the next call.
    """

    _digest: bytes | None = None  # of the parameters and the covariance, as they were last read
    _sources = Sources()
    _sample_axes: Mapping[tuple[str, tuple[int, ...]], Axes] = {}  # the samples' labels, by name and shape

    def __init__(
        self,
        parameters: Mapping[str, Uncertain],
        covariance: Numbers | Between | None = None,
        moments: Sequence[Moment] = (),
        support: ScenarioFunction | None = None,
    ) -> None:
        self.parameters = dict(parameters) if isinstance(parameters, Mapping) else parameters
        self.covariance = covariance
        self.moments = (moments,) if isinstance(moments, Moment) else tuple(moments)
        self.support = support
        # Remarks on how the set was made, repeated in every result that rests on it.
        self._notes: tuple[str, ...] = ()
        self._as_it_stands()

    def _as_it_stands(self) -> MomentSet:
        """Returns a checked copy that has the present value of every attribute, with unlabelled moments."""
        if self._digest is None or self._digest != digest([self.parameters, self.covariance]):
            if self._digest and self._notes and _CHANGED_NOTE not in self._notes:
                self._notes += (_CHANGED_NOTE,)
            self._digest = None  # a reading that fails halfway must not pass for the last one
            self._read()
            self._digest = digest([self.parameters, self.covariance])
        if self.support is not None and not callable(self.support):
            raise InputError("support must be a function of w whose entries are ≤ 0 inside the support.")
        moments = (self.moments,) if isinstance(self.moments, Moment) else self.moments
        stated = copy.copy(self)
        stated._notes += self._sources.checked()
        stated.moments = tuple(self._by_position(index, moment) for index, moment in enumerate(moments))
        return stated

    def _read(self) -> None:
        self._layout = layout = Layout("uncertain parameter", self.parameters, Uncertain)
        for name, shape in layout.shapes.items():
            layout.axes[name] = layout.axes[name] or self._sample_axes.get((name, shape), ())
        self._mean = self._declared("mean")
        self._variance = self._variances()
        vars(self).pop("_covariance", None)
        if self.covariance is not None:
            self._variance = Range(*(end.diagonal() for end in self._covariance))
        self._check_means_and_variances()

    @classmethod
    def from_samples(
        cls,
        samples: Mapping[str, Numbers],
        *,
        support: Mapping[str, tuple[Numbers | None, Numbers | None]] | None = None,
        confidence: float | None = 0.95,
        covariance: bool = False,
    ) -> MomentSet:
        """The set that past observations allow, with ranges that hold all the true moments at once.

        Args:
            samples: the observations of each parameter, one a row, as `read_history` gives them,
                or a DataFrame. Dates, text, totals and masked rows are left out, with a warning.
            support: (lower, upper) by name. An end that is not given is taken from the data.
            confidence: that every range holds its true moment. None takes the sample's moments as exact.
            covariance: whether to estimate covariances too.
        """
        if support is not None and not isinstance(support, Mapping):
            raise InputError("support must be a dict of (lower, upper) by name.")
        observed = observations(samples, list(support or ()), paired=covariance is True)
        parameters, matrix, notes = estimate(observed, support or {}, confidence, covariance)
        for note in observed.notes:
            warnings.warn(note, stacklevel=2)
        moment_set = cls(parameters, matrix)
        moment_set._layout.axes = observed.axes
        shapes = moment_set._layout.shapes
        moment_set._sample_axes = {(name, shapes[name]): axes for name, axes in observed.axes.items()}
        moment_set._sources = Sources("MomentSet")
        moment_set._sources.watch("samples", samples, observed.arrays)
        moment_set._sources.watch("support", support or {})
        read = getattr(samples, "notes", ()) if isinstance(samples, Mapping) else ()
        moment_set._notes = (*read, *observed.notes, *notes)
        return moment_set

    def _ambiguity_set(self) -> Moments:
        system = moment_system(self._as_it_stands())
        variances, coupled = self._marginals()
        further = {
            "covariances": bool(coupled.any()),
            "further moments": bool(self.moments),
            "a support within these ranges": self.support is not None,
        }
        stated = [name for name, given in further.items() if given]
        means = stated_means(self, system.centre)
        return Moments(system, description(self._layout, means, self._mean, variances, stated))

    def _marginals(self) -> Marginals:
        if self.covariance is None:
            return Marginals(self._variance, torch.zeros(self._layout.size, dtype=torch.bool))
        lower, upper = self._covariance
        return Marginals(self._variance, (lower.isfinite() | upper.isfinite()).fill_diagonal_(False).any(1))

    def _by_position(self, index: int, moment: Moment) -> Moment:
        """A function's result has no labels, so its value may have only a parameter's, in their order."""
        if not isinstance(moment, Moment) or not callable(moment.function):
            raise InputError(f"moments[{index}] must be a Moment(function, value).")
        label = f"The value of moments[{index}]"
        known = {labels for axes in self._layout.axes.values() for labels in axes if labels}

        def plain(numbers: Numbers) -> Numbers:
            axes = axes_of(label, numbers)
            namings = [tuple(labels if labels in known else None for labels in axes)]
            return to_array(label, numbers, None, namings) if axes else numbers

        if isinstance(moment.value, Between):
            return Moment(moment.function, Between(plain(moment.value.lower), plain(moment.value.upper)))
        return Moment(moment.function, plain(moment.value))

    def _declared(self, field: str) -> Range:
        nothing = torch.zeros(0, dtype=torch.float64)
        ends = [
            to_range(
                f"The {field} of {name!r}",
                getattr(self.parameters[name], field),
                shape,
                self._layout.namings(name),
            )
            for name, shape in self._layout.shapes.items()
        ]
        return Range(*(torch.cat([nothing, *(pair[side] for pair in ends)]) for side in (0, 1)))

    def _variances(self) -> Range:
        for name, item in self.parameters.items():
            if item.std is not None and item.variance is not None:
                raise InputError(f"The uncertain parameter {name!r} has both a variance and a std; keep one.")
        variance, std = self._declared("variance"), self._declared("std")
        for index in (std.upper < 0).nonzero().flatten().tolist():
            raise InputError(f"The std of {self._layout.names[index]!r} is negative; give 0 or more.")
        least = torch.where(std.lower < 0, variance.lower, std.lower.square())
        return Range(least, variance.upper.minimum(std.upper.square()))

    @cached_property
    def _covariance(self) -> Range:
        """The range of each entry of the covariance matrix, with the variances on its diagonal."""
        size, given, variance = self._layout.size, self.covariance, self._variance
        for end in (given.lower, given.upper) if isinstance(given, Between) else (given,):
            shape = (size, size) if end is None else to_floats("covariance", end).shape
            if shape != (size, size) and (shape or (size > 1 and not isinstance(given, Between))):
                raise InputError(
                    f"covariance has shape {shape}, but the parameters flatten to {size} numbers; "
                    f"give a {size} by {size} matrix."
                )
        names = self._layout.names
        namings = [(labels, labels) for labels in (self._layout.labels, tuple(names))]
        ends = to_range("covariance", given, (size, size), namings)
        lower, upper = (end.reshape(size, size) for end in ends)
        spread = upper.diagonal().abs().nan_to_num(posinf=0).sqrt()
        for end in (lower, upper):
            for row, column in ((end - end.T).abs() > 1e-6 * spread.outer(spread)).nonzero().tolist():
                raise InputError(f"covariance is not symmetric: see {names[row]!r} and {names[column]!r}.")
        lower, upper = (lower + lower.T) / 2, (upper + upper.T) / 2
        least, most = lower.diagonal().maximum(variance.lower), upper.diagonal().minimum(variance.upper)
        for index in (least - most > 1e-6 * most.abs()).nonzero().flatten().tolist():
            raise InputError(
                f"The variance of {names[index]!r} conflicts with its entry on the diagonal of covariance. "
                "Give one of the two, or make them agree."
            )
        lower.diagonal().copy_(least.minimum(most))
        upper.diagonal().copy_(most)
        _check_positive_semidefinite(lower, upper, names)
        return Range(lower, upper)

    def _check_means_and_variances(self) -> None:
        layout = self._layout
        columns = (layout.lower, layout.upper, *self._mean, *self._variance)
        rows = zip(layout.names, layout.integer.tolist(), torch.stack(columns, 1).tolist(), strict=True)
        for name, whole, row in rows:
            low, high, least_mean, most_mean, least_variance, most_variance = row
            if least_mean > high or most_mean < low:
                raise EmptyMomentSetError(
                    f"The mean of {name!r}, {_shown(least_mean, most_mean)}, is outside its range "
                    f"[{low:g}, {high:g}]. Correct the mean or widen the range."
                )
            if most_variance < 0:
                raise EmptyMomentSetError(f"The variance of {name!r} is negative; give 0 or more.")
            least_mean, most_mean = max(least_mean, low), min(most_mean, high)
            if not math.isfinite(high - low) and not math.isfinite(most_mean - least_mean + most_variance):
                raise InputError(
                    f"The uncertain parameter {name!r} has an infinite bound, [{low:g}, {high:g}]. That "
                    "needs a bounded mean and a bounded variance: state both, or give finite bounds."
                )
            if whole:
                _check_whole_variance(name, least_mean, most_mean, most_variance)
            mean = max(least_mean, min(most_mean, low / 2 + high / 2))
            largest = (mean - low) * (high - mean) if low < mean < high else 0.0
            near, far = sorted((mean - low, high - mean))
            if least_variance > largest + (ROUNDING * far * (near + abs(mean)) if far < math.inf else 0.0):
                raise EmptyMomentSetError(
                    f"No distribution on [{low:g}, {high:g}] has both the mean and the variance of {name!r}: "
                    f"with mean {mean:g} the variance is at most {largest:g}, not {least_variance:g}. "
                    "Widen the range or lower the variance."
                )


def _check_whole_variance(name: str, least_mean: float, most_mean: float, most_variance: float) -> None:
    """The narrowest distribution lies on the two whole numbers beside its mean."""
    if math.ceil(least_mean) <= most_mean:
        return
    smallest, mean = min((end % 1 * (1 - end % 1), end) for end in (least_mean, most_mean))
    if most_variance < smallest - ROUNDING * (1 + abs(mean)):
        raise EmptyMomentSetError(
            f"No distribution on whole numbers has both the mean and the variance of {name!r}: with mean "
            f"{mean:g} the variance is at least {smallest:.10g}, not {most_variance:.10g}. Raise it or, "
            "if the parameter takes two values only, leave it out."
        )


def _shown(lower: float, upper: float) -> str:
    return f"{lower:g}" if lower == upper else f"between {lower:g} and {upper:g}"


def _check_positive_semidefinite(lower: Tensor, upper: Tensor, names: list[str]) -> None:
    if not names or not torch.equal(lower, upper) or (lower.diagonal() < 0).any():
        return
    spread = lower.diagonal().sqrt()
    spread = torch.where(spread > 0, spread, 1.0)
    values, vectors = torch.linalg.eigh(lower / spread.outer(spread))
    if values[0] < -1e-6:
        involved = [
            name for name, part in zip(names, vectors[:, 0].tolist(), strict=True) if abs(part) > 0.05
        ]
        raise EmptyMomentSetError(
            f"No distribution has this covariance: it is not positive semidefinite in {', '.join(involved)}. "
            "Check the correlations among them."
        )

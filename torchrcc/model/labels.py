"""The labels of a Series or a DataFrame, which must never be read by position against their meaning."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torchrcc.errors import InputError

Labels = tuple[Hashable, ...]
Axes = tuple[Labels | None, ...]  # of an array's last dimensions; None where one has no labels

BY_POSITION = "use .to_numpy() to read it by position"
_NAMED = 6  # labels in a message
_PLAIN = (int, float, str, np.generic, np.ndarray)


def axes_of(what: str, numbers: Any) -> Axes:
    """Tables are known by their attributes, so that none of their libraries is needed."""
    kind = type(numbers)
    if hasattr(kind, "axes") and hasattr(kind, "iloc"):  # pandas
        return tuple(tuple(axis.tolist()) for axis in numbers.axes)
    if hasattr(kind, "indexes") and hasattr(kind, "dims"):  # xarray
        indexes = [numbers.indexes.get(dimension) for dimension in numbers.dims]
        return tuple(None if index is None else tuple(index.tolist()) for index in indexes)
    if hasattr(kind, "schema"):  # Polars and Arrow
        return None, tuple(getattr(numbers, "column_names", None) or numbers.columns)
    if isinstance(numbers, list | tuple) and not all(issubclass(k, _PLAIN) for k in set(map(type, numbers))):
        return shared_axes(
            {f"{what} (item {at + 1})": axes_of(what, item) for at, item in enumerate(numbers)}
        )
    return ()


def is_numbering(labels: Labels) -> bool:
    """Whether these are 0, 1, 2 and so on, which a table has when nobody labelled it."""
    return all(isinstance(label, int) and label == at for at, label in enumerate(labels))


def shared_axes(given: Mapping[str, Axes]) -> Axes:
    """The labels of arrays that describe the same entries. No order has precedence, so they must agree."""
    found: dict[int, tuple[str, Labels]] = {}
    for what, axes in given.items():
        for depth, labels in enumerate(reversed(axes)):
            if labels is None:
                continue
            other, first = found.setdefault(depth, (what, labels))
            if labels == first:
                continue
            if set(labels) == set(first) or not (is_numbering(labels) or is_numbering(first)):
                raise _disagreement(what, labels, other, first)
            if is_numbering(first):
                found[depth] = what, labels
    depths = range(max(found, default=-1), -1, -1)
    return tuple(found[depth][1] if depth in found else None for depth in depths)


def check_one_order(declared: Iterable[tuple[str, Axes]]) -> None:
    """`forward` pairs entries by position, so the same labels must have one order throughout."""
    seen: dict[frozenset[Hashable], tuple[str, Labels]] = {}
    for what, axes in declared:
        for labels in filter(None, axes):
            if len(distinct := frozenset(labels)) == len(labels):
                other, first = seen.setdefault(distinct, (what, labels))
                if labels != first:
                    raise _disagreement(what, labels, other, first)


def _disagreement(what: str, labels: Labels, other: str, first: Labels) -> InputError:
    at = next((at for at, pair in enumerate(zip(labels, first, strict=False)) if pair[0] != pair[1]), 0)
    start = f" from position {at}" if at else ""
    return InputError(
        f"{what} has the labels {shown(labels[at:])}{start}, but {other[0].lower()}{other[1:]} has "
        f"{shown(first[at:])}. Give both the same labels in one order, with .reindex(), or {BY_POSITION}."
    )


def order_of(what: str, labels: Labels, *namings: Sequence[Hashable] | None) -> list[int]:
    """Where each entry is among `labels`. Each naming is one way to label all the entries."""
    known = [tuple(naming) for naming in namings if naming is not None]
    position = {label: at for at, label in enumerate(labels)}
    for naming in known:
        if naming == labels:
            return list(range(len(labels)))
        if len(position) == len(labels) == len(naming) and position.keys() == set(naming):
            return [position[label] for label in naming]
    if is_numbering(labels):
        return list(range(len(labels)))
    if not known:
        raise InputError(
            f"{what} has the labels {shown(labels)}, and nothing to match them to; {BY_POSITION}."
        )
    nearest = max(known, key=lambda naming: len(position.keys() & naming))
    if absent := [label for label in nearest if label not in position]:
        fault = f"lacks {shown(absent)}"
    elif extra := list(position.keys() - set(nearest)):
        fault = f"also has {shown(sorted(extra, key=position.__getitem__))}"
    else:
        fault = "a label is repeated"
    raise InputError(
        f"{what} is labelled {shown(labels)}, and {fault}. Label it {shown(nearest)}, or {BY_POSITION}."
    )


def shown(labels: Sequence[Hashable]) -> str:
    more = f" and {len(labels) - _NAMED:,} more" if len(labels) > _NAMED else ""
    return ", ".join(repr(label)[:80] for label in labels[:_NAMED]) + more

"""Tell whether what a set was read from has changed since.

A problem is recorded afresh for every call. A set is costly to read, so it keeps its reading, with a digest
of what it read. If its own attributes have changed by the next call, it reads them again.
"""

from __future__ import annotations

import dataclasses
import hashlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.model.labels import axes_of


def digest(item: Any) -> bytes:
    """Returns a digest of the numbers and the labels in a declaration, an array, or a dict of them.

    It depends on no address, so a copy or a pickle has the same one.
    """
    hashed = hashlib.sha256()
    for part in _parts(item):
        hashed.update(part.encode() + b"\0" if isinstance(part, str) else part)
    return hashed.digest()


def _parts(item: Any) -> Iterator[str | bytes]:
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        yield type(item).__name__
        yield from _parts([getattr(item, field.name) for field in dataclasses.fields(item)])
    elif isinstance(item, Mapping):
        yield from _parts(list(item.items()))
    elif isinstance(item, list | tuple) and not set(map(type, item)) <= {int, float}:
        yield f"{len(item)} items"
        for each in item:
            yield from _parts(each)
    elif isinstance(item, Tensor):
        yield from _parts(
            item.detach().to("cpu", torch.complex128 if item.is_complex() else torch.float64).numpy()
        )
    elif hasattr(item, "__len__") and not isinstance(item, str):
        yield repr(axes_of("An array", item))
        yield from _cells(item)
    else:
        yield repr(item)


def _cells(numbers: Any) -> Iterator[str | bytes]:
    """Yields an array's contents without its labels. The bytes of an array of objects are only addresses."""
    array = np.asarray(numbers)
    yield f"{array.shape} {array.dtype}"
    yield repr(array.tolist()) if array.dtype.hasobject else array.tobytes()
    if isinstance(numbers, np.ma.MaskedArray):
        yield np.ma.getmaskarray(numbers).tobytes()


class Sources:
    """The user's own arrays from which a set was made, and which are not among its attributes.

    An edit of one may only reuse the array for other data, so the set keeps the values that it read. It may
    also have been meant for the set, so the user is told.
    """

    def __init__(self, kind: str = "set") -> None:
        self._kind = kind
        self._watched: list[tuple[str, Any, Any, bytes | None]] = []
        self._edited = ""

    def watch(self, keyword: str, given: Any, names: Any = None) -> None:
        """Watches the entries of a dict, or the columns of a DataFrame, that are in `names` if it is given.

        A dict is copied, as it is everywhere else. A DataFrame is kept, since its columns may be copies.
        """
        table = dict(given.items()) if not hasattr(given, "iloc") else given
        for name in table if names is None else names:
            self._watched.append((f"{keyword}[{name!r}]", table, name, _digest_of_entry(table, name)))

    def checked(self) -> tuple[str, ...]:
        """Warns of an edit, and returns the note for the result."""
        if not (edited := self._first_edited()):
            return ()
        note = (
            f"{edited} has been changed in place since the {self._kind} was made from it, and the set still "
            f"has the old values. Build a new {self._kind} to use the new ones."
        )
        warnings.warn(note, stacklevel=2)
        return (note,)

    def _first_edited(self) -> str:
        edited = (
            label for label, table, name, read in self._watched if _digest_of_entry(table, name) != read
        )
        return self._edited or next(edited, "")

    def __getstate__(self) -> dict[str, Any]:
        """A copy shares no array with the user, so it need only remember an edit that was already made."""
        return {"_kind": self._kind, "_watched": [], "_edited": self._first_edited()}


def _digest_of_entry(table: Any, name: Any) -> bytes | None:
    if name not in table:
        return None
    # A frame's columns share one index, so its labels do not bear on which values share a row.
    return digest(np.asarray(table[name]) if hasattr(table, "iloc") else table[name])

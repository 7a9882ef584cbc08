"""Take checked values out of the mappings of a network file."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Collection
from typing import Any

from torchrcc.errors import InputError
from torchrcc.tables.document import described
from torchrcc.tables.names import find, fold, quoted, suggestion, tidy
from torchrcc.tables.numbers import parse_number

MAX_NAME_LENGTH = 200
# Products of three such numbers stay far from overflow.
MAX_MAGNITUDE = 1e30

_NO_LIMIT = ("inf", "+inf", ".inf", "+.inf", "infinity")
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class Fields:
    """One mapping, whose keys must all be known. `label` says where it is, for messages."""

    def __init__(self, label: str, mapping: Any, keys: Collection[str], kind: str = "key") -> None:
        if not isinstance(mapping, dict):
            raise InputError(f"{label} must be a mapping of keys to values, but it is {described(mapping)}.")
        self.label = label
        self.values: dict[str, Any] = {}
        for written, value in mapping.items():
            key = find(written, keys)
            if key is None:
                split = written[:1].isdigit() and value is None
                hint = "Inside { }, a comma ends a value: use a decimal point." if split else ""
                raise InputError(
                    f"{label}: unknown {kind} {quoted(written)}. {hint or suggestion(written, keys)}"
                )
            if key in self.values:
                raise InputError(f"{label}: the {kind} {quoted(key)} is given twice; keep one.")
            self.values[key] = value

    def __contains__(self, key: str) -> bool:
        return self.values.get(key) is not None

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise InputError(f"{self.label}: {quoted(key)} is missing.")
        return self.values[key]

    def place(self, key: str) -> str:
        return f"{self.label}: {quoted(key)}"

    def name(self, key: str) -> str:
        return checked_name(self.place(key), self[key])

    def text(self, key: str) -> str:
        if not isinstance(self[key], str):
            raise InputError(f"{self.place(key)} must be text, but it is {described(self[key])}.")
        return self[key]

    def number(self, key: str) -> float:
        return checked_number(self.place(key), self[key])

    def amount(self, key: str, default: float) -> float:
        """A limit on a flow."""
        if key not in self or (default == math.inf and self.is_infinite(key)):
            return default
        if isinstance(self[key], dict):
            raise InputError(
                f"{self.place(key)} must be a number. Only costs, prices, qualities and a product's "
                "'demand' may be uncertain."
            )
        if (amount := self.number(key)) < 0:
            raise InputError(f"{self.place(key)} is {amount:g}, but a flow cannot be negative.")
        return amount

    def is_infinite(self, key: str) -> bool:
        return isinstance(self[key], str) and fold(self[key]) in _NO_LIMIT

    def probability(self, key: str, default: float) -> float:
        if key not in self:
            return default
        if not 0 <= (value := parse_number(self.text(key), self.place(key))) < 1:
            raise InputError(f"{self.place(key)} is {value:g}, but it must lie in [0, 1): write 0.05 or 5%.")
        return value

    def flag(self, key: str) -> bool:
        if key in self and fold(self.text(key)) not in _BOOLEANS:
            raise InputError(f"{self.place(key)} is {described(self[key])}; write true or false.")
        return key in self and _BOOLEANS[fold(self[key])]

    def items(self, key: str, most: int, required: bool = True) -> list[Any]:
        items = self[key] if required or key in self else []
        if not isinstance(items, list):
            raise InputError(f"{self.place(key)} must be a list, but it is {described(items)}.")
        if required and not items:
            raise InputError(f"{self.place(key)} is empty; give at least one.")
        if len(items) > most:
            raise InputError(f"{self.place(key)} has {len(items):,} entries; the limit is {most:,}.")
        return items


def checked_name(label: str, value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(name := tidy(value)) <= MAX_NAME_LENGTH:
        raise InputError(f"{label} is {described(value)}; give text of 1 to {MAX_NAME_LENGTH} characters.")
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        raise InputError(f"{label} is {described(value)}; remove its control characters.")
    return name


def checked_number(label: str, value: Any) -> float:
    if not isinstance(value, str):
        raise InputError(f"{label} must be a number, but it is {described(value)}.")
    if abs(number := parse_number(value, label, percent=False)) > MAX_MAGNITUDE:
        raise InputError(f"{label} is {number:g}; numbers are limited to {MAX_MAGNITUDE:g} in size.")
    return number

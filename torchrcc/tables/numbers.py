"""Numbers as people write them, one at a time or a column at once."""

from __future__ import annotations

import math
import re

import numpy as np

from torchrcc.errors import InputError
from torchrcc.tables.names import quoted

MARKS = (".", ",")
OTHER_MARK = {".": ",", ",": "."}
SYMBOLS = "%$€£¥"

_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
_LOOKALIKES |= dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
_LOOKALIKES |= {chr(ord(usual) + 0xFEE0): usual for usual in "0123456789.,+-%"}  # full-width forms
# Accountants write (5), and some business systems 5-.
OTHER_NEGATIVE = re.compile(r"(?m)^(?:\(([$€£¥]? ?[0-9][^\n)]*)\)|([0-9][0-9.,' ]*)-)$")
_SYMBOL = re.compile(r"(?m)^([+-]?)[$€£¥] ?(?=[-+.,0-9])|(?<=[0-9]) ?[%$€£¥]$")


def _grammar(mark: str) -> str:
    point, other = re.escape(mark), re.escape(OTHER_MARK[mark])
    grouped = "|".join(rf"(?:{separator}[0-9]{{3}})+" for separator in (other, " ", "'"))
    whole = rf"(?:[0-9]++|[1-9][0-9]{{0,2}}(?:{grouped}))"
    return rf"[+-]?(?:{whole}(?:{point}[0-9]*+)?|{point}[0-9]++)(?:[eE][+-]?[0-9]++)?"


_NUMBER = {mark: re.compile(_grammar(mark)) for mark in MARKS}
_NUMBER_LINES = {mark: re.compile(rf"(?:(?:{_grammar(mark)})?\n)*+") for mark in MARKS}


def plain(text: str) -> str:
    """The text with typographic minus signs and spaces replaced by the keyboard's."""
    if not text.isascii():
        for odd, usual in _LOOKALIKES.items():
            text = text.replace(odd, usual)
    return text


def has_other_negatives(text: str) -> bool:
    """A quick test, which may also say yes where there are none."""
    return "(" in text or "-\n" in text or text.endswith("-")


def without_symbols(text: str) -> str:
    """Each line without its percent or currency sign, and with any minus in front."""
    if has_other_negatives(text):
        text = OTHER_NEGATIVE.sub(r"-\1\2", text)
    return _SYMBOL.sub(r"\1", text) if any(symbol in text for symbol in SYMBOLS) else text


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    cell = without_symbols(plain(cell).strip())
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def first_misfit(lines: str, mark: str) -> int | None:
    """The index of the first line that is neither empty nor a number with this decimal mark."""
    match = _NUMBER_LINES[mark].match(lines + "\n")
    end = match.end() if match else 0
    return None if end > len(lines) else lines.count("\n", 0, end)


def to_floats(lines: str, mark: str) -> np.ndarray:
    """One number for each line, and NaN for an empty one. Every line must fit the mark."""
    for separator in (OTHER_MARK[mark], " ", "'"):
        lines = lines.replace(separator, "")
    return np.array([float(cell or "nan") for cell in lines.replace(",", ".").split("\n")])


def parse_number(text: str, label: str, percent: bool = True) -> float:
    """A typed number, such as `0,05`, `5%` or `1 234.5`. `label` names it in errors."""
    cell, scale = plain(text).strip(), 1
    if cell.endswith("%"):
        if not percent:
            raise InputError(
                f"{label} is {quoted(text)}. Write it with no percent sign, in the same unit as the rest."
            )
        cell, scale = cell[:-1].rstrip(), 100
    readings = [float(to_floats(cell, mark)[0]) for mark in MARKS if _NUMBER[mark].fullmatch(cell)]
    if not readings or not math.isfinite(readings[0]):
        raise InputError(f"{label} is {quoted(text)}, which is not a finite number.")
    if len(readings) == 2 and "," in cell:
        raise InputError(
            f"{label} is {quoted(text)}, which could be {cell.replace(',', '')} or {cell.replace(',', '.')}; "
            "write the one you mean."
        )
    if re.fullmatch(r"[+-]?0[0-9]+", cell):
        raise InputError(
            f"{label} is {quoted(text)}: an octal number, or the end of one with a decimal comma? "
            "Write it with no leading zero, and use a decimal point."
        )
    return readings[0] / scale

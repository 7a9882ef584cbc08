"""Risks named `key[index]`, as those of `Outcome.individual` are, taken together as groups."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from torchrcc.results.evidence import beyond, over

if TYPE_CHECKING:  # a result prints itself through this module
    from torchrcc.results.result import Risk

# A risk within this share of its δ is at its limit. A solve leaves a binding one a little room for its proof.
NEAR_LIMIT = 1e-2

_INDEX = r"\[[0-9]+(?:, [0-9]+)*\]"
_ENTRY = re.compile(f"(.*){_INDEX}", re.DOTALL)


class Group(NamedTuple):
    """The entries of one tensor, the worst first. Any other risk is a group of one, keyed by its name."""

    key: str
    names: list[str]

    @property
    def worst(self) -> str:
        return self.names[0]

    @property
    def is_single(self) -> bool:
        return len(self.names) == 1

    def label(self, shown_name: str) -> str:
        """Returns the heading of the row in which the worst entry, shown by this name, stands for all."""
        return shown_name if self.is_single else f"{shown_name}, worst of {len(self.names):,}"


def grouped(names: Iterable[str], severity: Callable[[str], Any] = lambda name: 0) -> list[Group]:
    """Returns the groups in the order of their first names. The worst entry has the greatest `severity`."""
    members = defaultdict(list)
    for name in names:
        entry = _ENTRY.fullmatch(name)
        # The flag keeps a risk that is named "lines" apart from one that is named "lines[0]".
        members[entry[1] if entry else name, bool(entry)].append(name)
    return [
        Group(key if len(own) > 1 else own[0], sorted(own, key=severity, reverse=True))
        for (key, _), own in members.items()
    ]


def risk_groups(risks: Mapping[str, Risk]) -> list[Group]:
    """Returns the groups of some risks. Entries may differ in δ, so each is judged against its own."""

    def severity(name: str) -> tuple[bool, bool, bool, float, float]:
        risk = risks[name]
        allowed = risk.delta or 1.0
        return beyond(risk), over(risk), at_limit(risk), risk.upper / allowed, risk.lower / allowed

    return grouped(risks, severity)


def merged_notes(notes: Iterable[str], groups: Sequence[Group]) -> list[str]:
    """Returns the notes, with one in place of all that differ only in the entry of a group that they name."""
    keys = "|".join(re.escape(group.key) for group in groups if not group.is_single)
    alike = defaultdict(list)
    for note in dict.fromkeys(notes):
        alike[re.sub(f"({keys}){_INDEX}", r"\1[]", note) if keys else note].append(note)
    merged = []
    for first, *others in alike.values():
        entries = "entry" if len(others) == 1 else "entries"
        merged.append(f"{first} The same goes for {len(others):,} more {entries}." if others else first)
    return merged


def at_limit(risk: Risk) -> bool:
    """Returns whether a risk is within its limit, and uses it up. A δ of 0 has nothing to use."""
    if not risk.delta or over(risk):
        return False
    return risk.lower >= (1 - NEAR_LIMIT) * risk.delta

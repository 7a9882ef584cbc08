"""The names of a problem's risks, and the δ that its `delta` allows each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from torchrcc.errors import InputError
from torchrcc.formulation.problem import checked_delta
from torchrcc.model.declarations import OBJECTIVE

Groups = Mapping[str, Sequence[str]]  # the names of the entries of each tensor in `individual`, by its key


def check_distinct(chance: Sequence[str], groups: Groups) -> None:
    """Refuse a name that would stand for two things, in `result.risks` or in `delta`."""
    owners = {name: f"chance[{name!r}]" for name in chance}
    for key, entries in groups.items():
        for name in dict.fromkeys([key, *entries]):
            owner = f"individual[{key!r}]" if name == key else f"an entry of individual[{key!r}]"
            if name in owners:
                raise InputError(f"The name {name!r} is both {owners[name]} and {owner}; rename one of them.")
            owners[name] = owner


def allowed_risks(
    delta: float | Mapping[str, float], chance: Sequence[str], groups: Groups, for_objective: bool
) -> dict[str, float]:
    """Returns the δ of each risk. An entry has that of its group, unless `delta` names the entry itself."""
    keys = {name: name for name in ([OBJECTIVE, *chance] if for_objective else chance)}
    keys |= {name: key for key, entries in groups.items() for name in entries}
    if not isinstance(delta, Mapping):
        return dict.fromkeys(keys, checked_delta("delta", delta))
    for name in delta:
        if name != OBJECTIVE and name not in keys and name not in groups:
            raise InputError(_unknown(name, chance, groups))
    risks = {}
    for name, key in keys.items():
        given = name if name in delta else key
        if given not in delta:
            raise InputError(f"delta gives no risk for {key!r}. Add it, or give one number for all.")
        risks[name] = checked_delta(f"delta[{given!r}]", delta[given])
    return risks


def _unknown(name: object, chance: Sequence[str], groups: Groups) -> str:
    """Returns the message for a key of `delta` that names no risk."""
    for key, entries in groups.items():
        if entries and str(name).startswith(f"{key}["):
            known = repr(entries[0]) if len(entries) == 1 else f"{entries[0]!r} to {entries[-1]!r}"
            return f"delta names {name!r}, which is not an entry of individual[{key!r}]. That has {known}."
    known = ", ".join(map(repr, (OBJECTIVE, *chance, *groups)))
    return f"delta names {name!r}, which is not a chance constraint. The names are: {known}."

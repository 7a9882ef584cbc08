"""result.json: a whole `Result` as strict JSON, and back."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.context import Context, Filing
from torchrcc.results.formatting import short
from torchrcc.results.grounds import Grounds
from torchrcc.results.reflected import Reflected
from torchrcc.results.result import Certificate, Distribution, Result, Risk, Round, Status
from torchrcc.results.sample_use import SampleUse, grounds_of
from torchrcc.tables.names import quoted
from torchrcc.tables.text import MEGABYTE, FilePath, read_text

FORMAT_VERSION = 5
MAX_RESULT_BYTES = 500 * MEGABYTE
_NOT_FINITE = ("inf", "-inf", "nan")  # JSON has no such numbers, so they are stored as this text
_KINDS = {bool: "true or false", int: "a whole number", str: "text", list: "a list", dict: "a mapping"}
_T = TypeVar("_T")


def write_result(path: Path, result: Result, extras: Mapping[str, Any]) -> None:
    """`extras` are further keys, for people and other programs. The reader passes over them."""
    worst: list[Risk | Distribution] = [*result.risks.values(), *filter(None, [result.distribution])]
    clouds = {id(each.atoms.cloud): each.atoms.cloud for each in worst if isinstance(each.atoms, Reflected)}
    places = {key: place for place, key in enumerate(clouds)}
    document = {
        "format_version": FORMAT_VERSION,
        **_plain(result, places),
        "clouds": _plain([*clouds.values()]),
    }
    document |= _plain(extras)
    path.write_text(f"{_json(document)}\n", encoding="ascii")


def read_result(path: FilePath) -> Result:
    """The `Result` that a run stored in its result.json."""
    text = read_text(path, MAX_RESULT_BYTES)
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
        stored = _Stored(document)["format_version"]
        if isinstance(version := stored.value, str):
            raise stored.misplaced(version, _KINDS[int])
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path} has format {version!r}, and this torchrcc reads up to {FORMAT_VERSION}."
            )
        return _result(_Stored(_migrated(document)))
    except InputError:
        raise
    except (ValueError, OverflowError, RuntimeError) as error:
        cause = f"it is not valid JSON ({error})" if isinstance(error, json.JSONDecodeError) else error
        raise InputError(f"{path} is not a whole result.json of torchrcc: {cause}.") from None


def _migrated(document: dict[str, Any]) -> dict[str, Any]:
    """A document of any version, as the current one."""
    if document["format_version"] == 1:
        risk = _Stored(document)["risks"].named(_risk).get(OBJECTIVE)
        proved = bool(risk and risk.proved and risk.upper <= (risk.delta or 0))
        document = document | {"bound": None, "objective_proved": proved, "objective_certificate": None}
    if document["format_version"] <= 2:
        # Only the command wrote these versions, and it gave flows only for a network.
        flows = document.get("flows")
        context = Context() if flows is None else Context(quantity="profit")
        added = {"sensitivities": {}, "kinks": [], "bound_exact": False, "samples": None, "filing": None}
        document = document | added | {"flows": flows, "context": _plain(context)}
    if document["format_version"] <= 3:
        stored = _Stored(document)
        use = stored["samples"].optional(_sample_use)
        grounds = Grounds() if use is None else grounds_of(use)
        document = document | {"context": stored["context"].exactly(dict) | {"grounds": _plain(grounds)}}
    if document["format_version"] <= 4:
        document = document | {
            "context": _Stored(document)["context"].exactly(dict) | {"route": ""},
            "clouds": [],
        }
    return document


def _plain(value: Any, clouds: Mapping[int, int] = {}) -> Any:
    """Atoms that are kept as a rule are stored as a list of it alone. `clouds` has the places of theirs."""
    if isinstance(value, Reflected):
        return [
            {
                name: clouds[id(item)] if name == "cloud" else _plain(item)
                for name, item in vars(value).items()
            }
        ]
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name), clouds) for field in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item, clouds) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _json(value: Any, indent: str = "") -> str:
    """One key a line, and each array on one line."""
    if not isinstance(value, dict) or not value:
        return json.dumps(value, allow_nan=False, default=str)
    lines = [f"{indent}  {json.dumps(key)}: {_json(item, indent + '  ')}" for key, item in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(mapping := dict(pairs)) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {quoted(key)} is given twice")
    return mapping


@dataclass(frozen=True)
class _Stored:
    """A value of the file with the keys that lead to it, so that a fault can be placed."""

    value: Any
    keys: tuple[str, ...] = ()

    def fault(self, cause: str) -> ValueError:
        return ValueError(f"in {'/'.join(map(short, self.keys))}, {cause}" if self.keys else cause)

    def misplaced(self, value: Any, wanted: str) -> ValueError:
        shown = _KINDS[type(value)] if isinstance(value, list | dict) else json.dumps(value)[:40]
        return self.fault(f"{shown} stands where {wanted} belongs")

    def __getitem__(self, key: str) -> _Stored:
        if key not in self.exactly(dict):
            raise self.fault(f"it has no {key!r}")
        return _Stored(self.value[key], (*self.keys, key))

    def exactly(self, kind: type) -> Any:
        if kind is int and type(self.value) is float and self.value.is_integer():
            return int(self.value)
        if type(self.value) is not kind:
            raise self.misplaced(self.value, _KINDS[kind])
        return self.value

    def optional(self, read: Callable[[_Stored], _T]) -> _T | None:
        return None if self.value is None else read(self)

    def named(self, read: Callable[[_Stored], _T]) -> dict[str, _T]:
        return {name: read(self[name]) for name in self.exactly(dict)}

    def listed(self, read: Callable[[_Stored], _T]) -> tuple[_T, ...]:
        items = [] if self.value in ({}, "") else self.exactly(list)  # anything empty has no items
        return tuple(read(_Stored(item, (*self.keys, str(at)))) for at, item in enumerate(items))

    def pair(self, read: Callable[[_Stored], _T]) -> tuple[_T, _T]:
        if len(items := self.listed(read)) != 2:
            raise self.fault(f"a list of {len(items):,} stands where a pair belongs")
        return items[0], items[1]


def _float(stored: _Stored, value: Any) -> float:
    if type(value) not in (int, float) and value not in _NOT_FINITE:
        raise stored.misplaced(value, "a number")
    return float(value)


def _floats(stored: _Stored, value: Any) -> Any:
    return [_floats(stored, item) for item in value] if isinstance(value, list) else _float(stored, value)


def _number(stored: _Stored) -> float:
    return _float(stored, stored.value)


def _whole(stored: _Stored) -> int:
    return stored.exactly(int)


def _flag(stored: _Stored) -> bool:
    return stored.exactly(bool)


def _text(stored: _Stored) -> str:
    return stored.exactly(str)


def _tensor(stored: _Stored) -> Tensor:
    numbers = _floats(stored, stored.value)
    try:
        return torch.tensor(numbers, dtype=torch.float64)
    except (TypeError, ValueError):
        raise stored.fault("the lists differ in length or depth") from None


def _status(stored: _Stored) -> Status:
    if stored.value not in list(Status):
        raise stored.misplaced(stored.value, f"one of {', '.join(Status)}")
    return Status(stored.value)


def _reflected(stored: _Stored, clouds: Sequence[Tensor]) -> Reflected:
    shapes = stored["shapes"].named(lambda shape: shape.listed(_whole))
    size, place = sum(map(math.prod, shapes.values())), _whole(stored["cloud"])
    if place not in range(len(clouds)):
        raise stored.fault(f"there is no cloud {place}")
    tail, centre, loads, direction = (
        _tensor(stored[key]) for key in ("tail", "centre", "loads", "direction")
    )
    tail, cloud = tail if tail.numel() else tail.new_zeros(0, *centre.shape), clouds[place]
    lengths = [tail.shape[1:], centre.shape, direction.shape, cloud.shape[1:]]
    if (
        any(length != (size,) for length in lengths)
        or loads.shape != cloud.shape[:1]
        or min(sum(shapes.values(), (1,))) < 1
    ):
        raise stored.fault("the parts of the rule for the atoms differ in size")
    return Reflected(shapes, tail, centre, _number(stored["scale"]), cloud, loads, direction)


def _distribution(stored: _Stored, clouds: Sequence[Tensor] = ()) -> Distribution:
    atoms: Mapping[str, Tensor]
    if isinstance(stored["atoms"].value, list) and len(stored["atoms"].value) == 1:
        (atoms,) = stored["atoms"].listed(lambda rule: _reflected(rule, clouds))
        counts = [torch.Size([len(atoms.tail) + len(atoms.cloud)])]
    else:
        atoms = stored["atoms"].named(_tensor)
        counts = [rows.shape[:1] for rows in atoms.values()]
    weights = _tensor(stored["weights"])
    if weights.ndim != 1 or any(count != weights.shape for count in counts):
        raise stored.fault("the atoms and weights differ in number")
    return Distribution(atoms, weights)


def _certificate(stored: _Stored) -> Certificate:
    coefficients = stored["coefficients"].listed(_number)
    return Certificate(_number(stored["level"]), _number(stored["constant"]), coefficients)


def _risk(stored: _Stored, clouds: Sequence[Tensor] = ()) -> Risk:
    distribution = _distribution(stored, clouds)
    failing = torch.tensor(stored["failing"].listed(_flag), dtype=torch.bool)
    if failing.shape != distribution.weights.shape:
        raise stored.fault("the failing flags and weights differ in number")
    return Risk(
        lower=_number(stored["lower"]),
        upper=_number(stored["upper"]),
        proved=_flag(stored["proved"]),
        atoms=distribution.atoms,
        weights=distribution.weights,
        failing=failing,
        delta=stored["delta"].optional(_number),
        certificate=stored["certificate"].optional(_certificate),
        proved_upper=stored["proved_upper"].optional(_number),
        notes=stored["notes"].listed(_text),
    )


def _round(stored: _Stored) -> Round:
    return Round(
        index=_whole(stored["index"]),
        model_value=_number(stored["model_value"]),
        guaranteed_value=stored["guaranteed_value"].optional(_number),
        risk_bounds=stored["risk_bounds"].named(lambda bounds: bounds.pair(_number)),
    )


def _slope(stored: _Stored) -> float | Tensor:
    return _tensor(stored) if isinstance(stored.value, list) else _number(stored)


def _sample_use(stored: _Stored) -> SampleUse:
    use = SampleUse(
        radius=_number(stored["radius"]),
        rows=_whole(stored["rows"]),
        held_out=_whole(stored["held_out"]),
        confidence=stored["confidence"].optional(_number),
        passed=_flag(stored["passed"]),
        failures=stored["failures"].named(_whole),
        allowed=stored["allowed"].named(_whole),
    )
    if use.failures.keys() != use.allowed.keys() or (use.failures and not use.held_out):
        raise stored.fault("the test on held-out rows is incomplete")
    return use


def _grounds(stored: _Stored) -> Grounds:
    table = stored["table"].listed(lambda row: row.listed(_text))
    if any(not row or len(row) != len(table[0]) for row in table):
        raise stored["table"].fault("the rows are empty or differ in length")
    return Grounds(
        scope=_text(stored["scope"]),
        promise=_text(stored["promise"]),
        table=table,
        tested=_flag(stored["tested"]),
        certified=_flag(stored["certified"]),
    )


def _context(stored: _Stored) -> Context:
    return Context(
        quantity=_text(stored["quantity"]),
        units=stored["units"].named(_text),
        parameters=stored["parameters"].named(lambda names: names.listed(_text)),
        deltas=stored["deltas"].named(_number),
        variances=stored["variances"].named(_number),
        grounds=_grounds(stored["grounds"]),
        route=_text(stored["route"]),
    )


def _filing(stored: _Stored) -> Filing:
    return Filing(
        date=_text(stored["date"]),
        version=_text(stored["version"]),
        seed=_whole(stored["seed"]),
        files=stored["files"].named(_text),
        settings=stored["settings"].named(_text),
    )


def _result(stored: _Stored) -> Result:
    clouds = stored["clouds"].listed(_tensor)
    return Result(
        status=_status(stored["status"]),
        x=stored["x"].named(_tensor),
        objective=_number(stored["objective"]),
        risks=stored["risks"].named(lambda risk: _risk(risk, clouds)),
        maximize=_flag(stored["maximize"]),
        measure=_text(stored["measure"]),
        distribution=stored["distribution"].optional(lambda worst: _distribution(worst, clouds)),
        breaches=stored["breaches"].named(_number),
        notes=stored["notes"].listed(_text),
        rounds=stored["rounds"].listed(_round),
        bound=stored["bound"].optional(_number),
        objective_proved=_flag(stored["objective_proved"]),
        objective_certificate=stored["objective_certificate"].optional(_certificate),
        sensitivities=stored["sensitivities"].named(lambda slopes: slopes.named(_slope)),
        kinks=stored["kinks"].listed(lambda kink: kink.pair(_text)),
        bound_exact=_flag(stored["bound_exact"]),
        samples=stored["samples"].optional(_sample_use),
        flows=stored["flows"].optional(lambda flows: flows.named(_number)),
        context=_context(stored["context"]),
        filing=stored["filing"].optional(_filing),
    )

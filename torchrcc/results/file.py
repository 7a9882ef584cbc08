"""result.json: a whole `Result` as strict JSON, and back."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.model.problem import OBJECTIVE
from torchrcc.proof.claim import Certificate
from torchrcc.results.context import Context, Filing
from torchrcc.results.result import Distribution, Result, Risk, Round, Status
from torchrcc.results.sample_use import SampleUse
from torchrcc.tables.text import MEGABYTE, FilePath, read_text

FORMAT_VERSION = 3
MAX_RESULT_BYTES = 500 * MEGABYTE
_NOT_FINITE = ("inf", "-inf", "nan")  # JSON has no such numbers, so they are stored as this text
_KINDS = {bool: "true or false", int: "a whole number", str: "text", list: "a list"}


def write_result(path: Path, result: Result, extras: Mapping[str, Any]) -> None:
    """`extras` are further keys, for people and other programs. The reader passes over them."""
    document = {"format_version": FORMAT_VERSION, **_plain(result), **_plain(extras)}
    path.write_text(f"{_json(document)}\n", encoding="ascii")


def read_result(path: FilePath) -> Result:
    """The `Result` that a run stored in its result.json."""
    text = read_text(path, MAX_RESULT_BYTES)
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
        if (version := document["format_version"]) not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path} has format {version!r}, and this torchrcc reads up to {FORMAT_VERSION}."
            )
        return _result(_migrated(document))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, RuntimeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is not a whole result.json of torchrcc: {cause}.") from None


def _migrated(document: dict[str, Any]) -> dict[str, Any]:
    """A document of any version, as the current one."""
    if document["format_version"] == 1:
        risk = document["risks"].get(OBJECTIVE)
        proved = bool(risk and risk["proved"] and _number(risk["upper"]) <= (_optional(risk["delta"]) or 0))
        document = document | {"bound": None, "objective_proved": proved, "objective_certificate": None}
    if document["format_version"] <= 2:
        # Only the command wrote these versions, and it gave flows only for a network.
        flows = document.get("flows")
        context = Context() if flows is None else Context(quantity="profit")
        added = {"sensitivities": {}, "kinks": [], "bound_exact": False, "samples": None, "filing": None}
        document = document | added | {"flows": flows, "context": _plain(context)}
    return document


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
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
        raise ValueError("a key is given twice")
    return mapping


def _number(value: Any) -> float:
    if type(value) not in (int, float) and value not in _NOT_FINITE:
        raise ValueError(f"{str(value)[:40]!r} stands where a number belongs")
    return float(value)


def _optional(value: Any) -> float | None:
    return None if value is None else _number(value)


def _exactly(kind: type, value: Any) -> Any:
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if type(value) is not kind:
        raise ValueError(f"{str(value)[:40]!r} stands where {_KINDS[kind]} belongs")
    return value


def _numbers(value: Any) -> Any:
    return [_numbers(item) for item in value] if isinstance(value, list) else _number(value)


def _tensor(value: Any) -> Tensor:
    return torch.tensor(_numbers(value), dtype=torch.float64)


def _tensors(named: Mapping[str, Any]) -> dict[str, Tensor]:
    return {name: _tensor(value) for name, value in named.items()}


def _texts(stored: Any) -> tuple[str, ...]:
    return tuple(_exactly(str, text) for text in _exactly(list, stored))


def _texts_by_name(stored: Mapping[str, Any]) -> dict[str, str]:
    return {name: _exactly(str, text) for name, text in stored.items()}


def _numbers_by_name(stored: Mapping[str, Any]) -> dict[str, float]:
    return {name: _number(value) for name, value in stored.items()}


def _distribution(stored: Mapping[str, Any]) -> Distribution:
    atoms, weights = _tensors(stored["atoms"]), _tensor(stored["weights"])
    if weights.ndim != 1 or any(rows.shape[:1] != weights.shape for rows in atoms.values()):
        raise ValueError("its atoms and weights differ in number")
    return Distribution(atoms, weights)


def _certificate(stored: Mapping[str, Any] | None) -> Certificate | None:
    if stored is None:
        return None
    coefficients = tuple(map(_number, stored["coefficients"]))
    return Certificate(_number(stored["level"]), _number(stored["constant"]), coefficients)


def _risk(stored: Mapping[str, Any]) -> Risk:
    distribution = _distribution(stored)
    failing = torch.tensor([_exactly(bool, flag) for flag in stored["failing"]], dtype=torch.bool)
    if failing.shape != distribution.weights.shape:
        raise ValueError("its failing flags and weights differ in number")
    return Risk(
        lower=_number(stored["lower"]),
        upper=_number(stored["upper"]),
        proved=_exactly(bool, stored["proved"]),
        atoms=distribution.atoms,
        weights=distribution.weights,
        failing=failing,
        delta=_optional(stored["delta"]),
        certificate=_certificate(stored["certificate"]),
        proved_upper=_optional(stored["proved_upper"]),
        notes=_texts(stored["notes"]),
    )


def _round(stored: Mapping[str, Any]) -> Round:
    return Round(
        index=_exactly(int, stored["index"]),
        model_value=_number(stored["model_value"]),
        guaranteed_value=_optional(stored["guaranteed_value"]),
        risk_bounds={
            name: (_number(low), _number(high)) for name, (low, high) in stored["risk_bounds"].items()
        },
    )


def _slopes(stored: Mapping[str, Any]) -> dict[str, float | Tensor]:
    return {
        name: _tensor(slope) if isinstance(slope, list) else _number(slope) for name, slope in stored.items()
    }


def _sample_use(stored: Mapping[str, Any]) -> SampleUse:
    use = SampleUse(
        radius=_number(stored["radius"]),
        rows=_exactly(int, stored["rows"]),
        held_out=_exactly(int, stored["held_out"]),
        confidence=_optional(stored["confidence"]),
        passed=_exactly(bool, stored["passed"]),
        failures={name: _exactly(int, count) for name, count in stored["failures"].items()},
        allowed={name: _exactly(int, count) for name, count in stored["allowed"].items()},
    )
    if use.failures.keys() != use.allowed.keys() or (use.failures and not use.held_out):
        raise ValueError("its test on held-out rows is incomplete")
    return use


def _context(stored: Mapping[str, Any]) -> Context:
    return Context(
        quantity=_exactly(str, stored["quantity"]),
        units=_texts_by_name(stored["units"]),
        parameters={name: _texts(names) for name, names in stored["parameters"].items()},
        deltas=_numbers_by_name(stored["deltas"]),
        variances=_numbers_by_name(stored["variances"]),
    )


def _filing(stored: Mapping[str, Any]) -> Filing:
    return Filing(
        date=_exactly(str, stored["date"]),
        version=_exactly(str, stored["version"]),
        seed=_exactly(int, stored["seed"]),
        files=_texts_by_name(stored["files"]),
        settings=_texts_by_name(stored["settings"]),
    )


def _result(stored: Mapping[str, Any]) -> Result:
    return Result(
        status=Status(stored["status"]),
        x=_tensors(stored["x"]),
        objective=_number(stored["objective"]),
        risks={name: _risk(risk) for name, risk in stored["risks"].items()},
        maximize=_exactly(bool, stored["maximize"]),
        measure=_exactly(str, stored["measure"]),
        distribution=None if stored["distribution"] is None else _distribution(stored["distribution"]),
        breaches=_numbers_by_name(stored["breaches"]),
        notes=_texts(stored["notes"]),
        rounds=tuple(map(_round, stored["rounds"])),
        bound=_optional(stored["bound"]),
        objective_proved=_exactly(bool, stored["objective_proved"]),
        objective_certificate=_certificate(stored["objective_certificate"]),
        sensitivities={kind: _slopes(named) for kind, named in stored["sensitivities"].items()},
        kinks=tuple((kind, name) for kind, name in map(_texts, _exactly(list, stored["kinks"]))),
        bound_exact=_exactly(bool, stored["bound_exact"]),
        samples=None if stored["samples"] is None else _sample_use(stored["samples"]),
        flows=None if stored["flows"] is None else _numbers_by_name(stored["flows"]),
        context=_context(stored["context"]),
        filing=None if stored["filing"] is None else _filing(stored["filing"]),
    )

"""Record a user's function once, in double precision, and explain why if that cannot be done."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchrcc.errors import InputError
from torchrcc.graph.graph import Graph
from torchrcc.graph.tracing import Recorder, UntraceableError

Box = tuple[Tensor, Tensor]

_LEAVES_TORCH = {Tensor.numpy, Tensor.__array__, Tensor.tolist}
_REBUILDS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}


class _EscapeGuard(TorchFunctionMode):
    """Refuses the calls that read a tensor's numbers behind the recorder's back."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _LEAVES_TORCH and self.recorder.varies(args[0]):
            raise UntraceableError(
                "it hands a tensor to NumPy or to a list; use torch's own functions, "
                "and turn NumPy constants into tensors with torch.as_tensor"
            )
        if func in _REBUILDS:
            nested = [item for item in args if isinstance(item, list | tuple)]
            if any(map(self.recorder.varies, tree_leaves(nested))):
                raise UntraceableError("it builds torch.tensor([...]) from other tensors; use torch.stack")
        return func(*args, **(kwargs or {}))


@contextmanager
def _double_precision() -> Iterator[None]:
    distribution = torch.distributions.Distribution
    dtype, validates = torch.get_default_dtype(), distribution._validate_args
    torch.set_default_dtype(torch.float64)
    distribution.set_default_validate_args(False)  # its checks are Python `if`s on tensors
    try:
        with torch.no_grad():
            yield
    finally:
        torch.set_default_dtype(dtype)
        distribution.set_default_validate_args(validates)


def record(label: str, function: Callable[..., Sequence[Tensor]], *boxes: Box) -> Graph:
    """The graph of `function`, which takes one flat vector from each box. `label` names it in errors."""
    graph, _ = _record_at(label, function, _inner_points(boxes, 0.37))
    # A second point exposes any dependence on the inputs that the recording did not see.
    points = _inner_points(boxes, 0.71)
    _, expected = _record_at(label, function, points)
    replayed = graph(*points)
    if len(replayed) != len(expected) or not all(
        got.shape == wanted.shape and torch.allclose(got, wanted, rtol=1e-9, atol=0, equal_nan=True)
        for got, wanted in zip(replayed, expected, strict=True)
    ):
        raise InputError(
            f"{label} is not a fixed function of its arguments: it keeps state, draws random numbers or "
            "computes outside torch. Write it with torch operations alone."
        )
    return graph


def _inner_points(boxes: Sequence[Box], phase: float) -> list[Tensor]:
    points = []
    for lower, upper in boxes:
        fractions = (phase + 0.618 * torch.arange(len(lower), dtype=torch.float64)) % 1
        points.append(lower + (upper - lower) * (0.2 + 0.6 * fractions))
    return points


def _record_at(
    label: str, function: Callable[..., Sequence[Tensor]], points: Sequence[Tensor]
) -> tuple[Graph, Sequence[Tensor]]:
    inputs = [point.clone() for point in points]
    recorder = Recorder(inputs, torch.float64)
    try:
        with _double_precision(), recorder, _EscapeGuard(recorder):
            outputs = [output.to(torch.float64).clone() for output in function(*inputs)]
    except InputError:
        raise
    except UntraceableError as error:
        raise InputError(f"{label} cannot be batched{_user_line(error)}: {error}.") from error
    except Exception as error:
        raise InputError(f"{label} raised {type(error).__name__}{_user_line(error)}: {error}") from error
    with _double_precision():
        return recorder.graph(outputs, points), outputs


def _user_line(error: Exception) -> str:
    libraries = (str(Path(torch.__file__).parent), str(Path(__file__).parent.parent))
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(libraries) and "site-packages" not in frame.filename:
            code = f", `{frame.line}`" if frame.line else ""
            return f" ({Path(frame.filename).name}, line {frame.lineno}{code})"
    return ""


def as_tensor(label: str, value: Any) -> Tensor:
    """What a user's function returned, as a tensor."""
    if isinstance(value, list | tuple) and value:
        return torch.cat([as_tensor(label, item).reshape(-1) for item in value])
    if isinstance(value, int | float) and not isinstance(value, bool):
        return torch.tensor(float(value), dtype=torch.float64)
    if not isinstance(value, Tensor):
        raise InputError(f"{label} must be a tensor, not {type(value).__name__}.")
    return value


def as_margin(label: str, value: Any) -> Tensor:
    """A tensor whose sign carries the meaning, so that a comparison would be misread."""
    tensor = as_tensor(label, value)
    if tensor.dtype == torch.bool:
        raise InputError(
            f"{label} is a comparison (True or False). Return the difference of its two sides instead, "
            "such as `load - limit`."
        )
    return tensor

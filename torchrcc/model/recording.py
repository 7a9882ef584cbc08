"""Record a user's function once, in double precision, and explain why if that cannot be done."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.graph.batching import check_batching
from torchrcc.graph.closures import marking_roots, with_roots
from torchrcc.graph.graph import Graph
from torchrcc.graph.kernel import without_collection
from torchrcc.graph.state import plain_state
from torchrcc.graph.tracing import UntraceableError
from torchrcc.model.comparison import Function, Original, first_difference
from torchrcc.model.escapes import EscapeGuard, ModelRecorder
from torchrcc.model.precision import model_settings

Box = tuple[Tensor, Tensor]

_GOLDEN_STEP = 0.618  # spreads a point's entries evenly, so that no two are alike
_RECORDED_PHASE, _CHECKED_PHASE = 0.37, 0.71  # any two that differ


@dataclass(frozen=True)
class Recording:
    """A user's function and its graph. `label` names the function in errors."""

    label: str
    graph: Graph
    original: Original

    def check(
        self,
        point: Sequence[Tensor],
        where: Callable[[], str],
        names: Sequence[str] = (),
        strict: bool = True,
    ) -> None:
        """Raise an InputError if the two differ at `point`. `names` are the outputs' names.

        An error that the function alone raises, as at a singular system, stands for NaN. If `strict`, the
        graph must give one.
        """
        expected = failure = None
        try:
            expected = self.original(*point)
        except InputError:
            raise
        except Exception as error:
            failure = error
        try:
            recorded = self.graph(*point)
        except Exception as error:
            raise InputError(_raised(self.label, failure or error, f" at {where()}")) from failure or error
        if expected is None:
            assert failure is not None
            if strict and not any(output.isnan().any() for output in recorded):
                raise InputError(
                    f"{_raised(self.label, failure, f' at {where()}')} No output of its recording is NaN "
                    "there, so the failure would not count. Let it reach an output, or avoid it."
                ) from failure
        elif difference := first_difference(self.graph, point, recorded, expected):
            index, how = difference
            raise InputError(
                f"{self.label} differs from its recording: at {where()}, "
                f"{names[index] if names else 'its value'} {how}. It keeps state, draws random numbers or "
                "computes outside torch. Write it as a fixed function, with torch operations alone."
            )


def record(label: str, function: Function, *boxes: Box) -> Graph:
    """The graph of `function`, which takes one flat vector from each box. `label` names it in errors."""
    recording = record_unchecked(label, function, boxes)
    for point in trial_points(boxes):
        recording.check(point, lambda: in_brief(torch.cat(point).tolist()), strict=False)  # noqa: B023
    return recording.graph


@plain_state()
@without_collection()
def record_unchecked(label: str, function: Function, boxes: Sequence[Box], module: Any = None) -> Recording:
    """The caller checks it at `trial_points`. `module` is put in evaluation mode for each call."""
    point = _inner_point(boxes, _RECORDED_PHASE)
    inputs = [part.clone() for part in point]
    recorder = ModelRecorder(inputs)
    guard = EscapeGuard(recorder)
    with model_settings(module):
        try:
            with recorder, guard, marking_roots(inputs[-1]):
                outputs = [output.to(torch.float64).clone() for output in function(*inputs)]
            graph = recorder.graph(outputs, point)
            check_batching(graph, point)
            graph = with_roots(graph, point)
        except InputError:
            raise
        except UntraceableError as error:
            raise InputError(f"{label} cannot be batched{_user_line(error)}: {error}.") from error
        except Exception as error:
            raise InputError(_raised(label, error)) from error
    promotes = recorder.changed_the_arithmetic or guard.was_needed
    return Recording(label, graph, Original(function, module, promotes))


def trial_points(boxes: Sequence[Box]) -> list[list[Tensor]]:
    """Another inner point and the two far corners, to expose what one recording did not see."""
    return [_inner_point(boxes, _CHECKED_PHASE), *map(list, zip(*boxes, strict=True))]


def in_brief(entries: Sequence[Any], most: int = 6) -> str:
    texts = [f"{entry:.10g}" if isinstance(entry, float) else entry for entry in entries[:most]]
    return ", ".join(texts) + (f" and {len(entries) - most} more" if len(entries) > most else "")


def _inner_point(boxes: Sequence[Box], phase: float) -> list[Tensor]:
    """In the middle three fifths of each range."""
    point = []
    for lower, upper in boxes:
        fractions = (phase + _GOLDEN_STEP * torch.arange(len(lower), dtype=torch.float64, device="cpu")) % 1
        point.append(lower + (upper - lower) * (0.2 + 0.6 * fractions))
    return point


def _raised(label: str, error: Exception, where: str = "") -> str:
    return f"{label} raised {type(error).__name__}{_user_line(error)}{where}: {error}"


def _user_line(error: Exception) -> str:
    libraries = (str(Path(torch.__file__).parent), str(Path(__file__).parent.parent), "<torchrcc")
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
    if value.is_complex():
        raise InputError(f"{label} is complex. Return a real quantity, such as its `.abs()` or its `.real`.")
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

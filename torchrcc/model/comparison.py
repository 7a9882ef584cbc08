"""Compare a recording with the user's own function."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import torch
from torch import Tensor

from torchrcc.graph.graph import Graph
from torchrcc.model.precision import Doubles, MatchingTypes, Promotion, model_settings

Function = Callable[..., Sequence[Tensor]]

# The two do the same operations, and differ only where a dropped copy changes the order of a sum.
_RELATIVE_ROUNDING = 1e-9
# A value near 0 is a difference of larger ones, and may be off by some thousand units in their last place.
_ROUNDING_OF_TERMS = 1e-12


class Original:
    """The user's function itself, in double precision. `module` is what evaluation mode applies to.

    Without `promotes`, nothing stands between the function and PyTorch, and a call costs a tenth as much.
    """

    def __init__(self, function: Function, module: object, promotes: bool) -> None:
        self._function, self._module, self._promotes = function, module, promotes
        self._doubles = Doubles()

    def __call__(self, *point: Tensor) -> list[Tensor]:
        with model_settings(self._module), ExitStack() as modes:
            if self._promotes:
                modes.enter_context(Promotion(self._doubles))
                modes.enter_context(MatchingTypes(self._doubles))
            outputs = self._function(*(part.clone() for part in point))
            return [output.to(torch.float64, copy=True) for output in outputs]


def first_difference(
    graph: Graph, point: Sequence[Tensor], recorded: Sequence[Tensor], expected: Sequence[Tensor]
) -> tuple[int, str] | None:
    """The first output in which `recorded`, the graph's value at `point`, differs; and how, in words."""
    if len(recorded) != len(expected):
        return 0, f"is one of {len(expected)} outputs, where {len(recorded)} were recorded"
    for index, (got, wanted) in enumerate(zip(recorded, expected, strict=True)):
        if got.shape != wanted.shape:
            return index, f"has shape {tuple(wanted.shape)}, but {tuple(got.shape)} in the recording"
        if torch.equal(got, wanted):
            continue
        differs = ~torch.isclose(got, wanted, rtol=_RELATIVE_ROUNDING, atol=0, equal_nan=True)
        if differs.any():
            differs &= ~((got - wanted).abs() <= _ROUNDING_OF_TERMS * _largest_term(graph, index, point))
        if differs.any():
            first = [float(side[differs][0]) for side in (wanted, got)]
            return index, f"is {first[0]:.10g}, but {first[1]:.10g} in the recording"
    return None


def _largest_term(graph: Graph, output: int, point: Sequence[Tensor]) -> float:
    """The largest finite number that is computed on the way to an output."""
    nodes = graph.select([output]).nodes
    terms = [node for node in nodes if node.value is None and node.dtype == torch.float64]
    values = Graph(graph.inputs, nodes, [node for node in terms if math.prod(node.shape or ())])(*point)
    return max((float(value.nan_to_num(0, 0, 0).abs().max()) for value in values), default=0.0)

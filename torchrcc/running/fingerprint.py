"""What identifies a run, item by item, so that two runs that differ can say where."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping

import torch
from torch import Tensor

from torchrcc.formulation.traced import TracedProblem
from torchrcc.graph.graph import Graph
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.model.layout import Layout
from torchrcc.planning.options import Options

# The limits and the device may change when a run resumes; these may not.
_SETTINGS = "seed prove particles schedule temperature method start trace precision"
_TOLERANCES = "tolerance feasibility_tolerance"
_DIGEST = "sha256:"
_SAME_SEARCH = "prove", {"False", "auto"}  # they differ only once the search has ended


def fingerprint(
    problem: TracedProblem, options: Options, ranks: int, constants: bool = True
) -> dict[str, str]:
    """`constants` are the formulas' tensors, which another processor may have rounded otherwise."""
    moments = problem.moments
    items = _bounds(problem.variables) | _bounds(moments.stated)
    # Means are stored as offsets from the centre.
    shift = torch.zeros_like(moments.lower)
    shift[: len(moments.means)] = moments.centre[moments.means]
    items |= _ranges(list(moments.names), moments.lower + shift, moments.upper + shift)
    items |= {f"delta for {name!r}": f"{delta:.12g}" for name, delta in problem.deltas.items()}
    items |= {"maximize": str(problem.maximize), "measure": problem.measure}
    graphs = {
        "the objective" if name == OBJECTIVE else f"chance constraint {name!r}": loss
        for name, loss in problem.losses.items()
    }
    kinds = ["equality"] * len(problem.equalities) + ["inequality"] * len(problem.inequalities)
    for index, name in enumerate(problem.equalities + problem.inequalities):
        graphs[f"{kinds[index]} {name!r}"] = problem.certain.select([index])
    graphs |= {"the moments' functions": moments.custom, "the support": moments.support}
    items |= {f"the formula of {name}": _graph_digest(graph, constants) for name, graph in graphs.items()}
    if (samples := problem.samples) is not None:
        items |= {"the table of samples": _digest(samples.rows.tobytes() + samples.held_out.tobytes())}
        items |= {"radius": str(samples.radius), "confidence": str(samples.confidence)}
        scale = torch.from_numpy(samples.scale)
        items |= _ranges([f"the scale of {name!r}" for name in moments.layout.names], scale, scale)
    items["the order of the declarations"] = _digest(repr(list(items)).encode())
    for name in f"{_SETTINGS} {_TOLERANCES}".split():
        value = getattr(options, name)
        items[name] = f"{value:.12g}" if isinstance(value, float) else str(value)
    return items | {"the kind of device": options.torch_device().type, "the number of ranks": str(ranks)}


def differences(before: Mapping[str, str], now: Mapping[str, str], most: int = 3) -> str:
    """The first few differences, in words. Empty if there are none."""
    found = []
    for name in {**now, **before}:
        if name not in before or name not in now:
            found.append(f"{name} is {'new' if name in now else 'gone'}")
        elif before[name] != now[name] and (name, {before[name], now[name]}) != _SAME_SEARCH:
            opaque = now[name].startswith(_DIGEST)
            found.append(f"{name} differs" if opaque else f"{name} was {before[name]} and is {now[name]}")
    return "; ".join(found[:most]) + (f"; and {len(found) - most} more" if len(found) > most else "")


def _bounds(layout: Layout) -> dict[str, str]:
    names = [f"the range of {layout.kind} {name!r}" for name in layout.names]
    whole = {
        f"that {name!r} is whole": "True"
        for name, flag in zip(layout.names, layout.integer, strict=True)
        if flag
    }
    return _ranges(names, layout.lower, layout.upper) | whole


def _ranges(names: list[str], lower: Tensor, upper: Tensor) -> dict[str, str]:
    return {
        name: f"{low:.13g}" if low == high else f"[{low:.13g}, {high:.13g}]"
        for name, low, high in zip(names, lower.tolist(), upper.tolist(), strict=True)
    }


def _graph_digest(graph: Graph, constants: bool) -> str:
    parts = [graph.source()[0].encode()]
    for constant in graph.constants if constants else ():
        # A requeued job may land on another processor, whose exp or log differs in the last bits.
        mantissa, exponent = torch.frexp(constant.to(torch.float64))
        parts += [(mantissa * 2**40).round().numpy().tobytes(), exponent.numpy().tobytes()]
    return _digest(b"".join(parts))


def _digest(content: bytes) -> str:
    return _DIGEST + hashlib.sha256(content).hexdigest()[:32]

"""What identifies a run, item by item, so that two runs that differ can say where."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from functools import cache

import torch

from torchrcc.ambiguity.sets import written_range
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
    identity = problem.ambiguity.identity()
    items = _bounds(problem.variables) | _bounds(problem.support.stated)
    items |= identity.figures
    items |= {f"delta for {name!r}": f"{delta:.12g}" for name, delta in problem.deltas.items()}
    items |= {"maximize": str(problem.maximize), "measure": problem.measure}
    graphs = {
        "the objective" if name == OBJECTIVE else f"chance constraint {name!r}": loss
        for name, loss in problem.losses.items()
    }
    kinds = ["equality"] * len(problem.equalities) + ["inequality"] * len(problem.inequalities)
    for index, name in enumerate(problem.equalities + problem.inequalities):
        graphs[f"{kinds[index]} {name!r}"] = problem.certain.select([index])
    graphs |= {**identity.formulas, "the support": problem.support.constraints}
    rounded = cache(_rounded) if constants else None  # the entries of a group share theirs
    items |= {f"the formula of {name}": _graph_digest(graph, rounded) for name, graph in graphs.items()}
    items |= {
        name: _digest(item) if isinstance(item, bytes) else item for name, item in identity.data.items()
    }
    items["the order of the declarations"] = _digest(repr(list(items)).encode())
    for name in f"{_SETTINGS} {_TOLERANCES}".split():
        value = getattr(options, name)
        items[name] = f"{value:.12g}" if isinstance(value, float) else str(value)
    if not options.presolve:  # checkpoints from before that setting have no such item
        items["presolve=False"] = ""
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
    ranges = map(written_range, layout.lower.tolist(), layout.upper.tolist())
    return dict(zip(names, ranges, strict=True)) | whole


def _graph_digest(graph: Graph, rounded: Callable[[torch.Tensor], bytes] | None) -> str:
    constants = map(rounded, graph.constants) if rounded else ()
    return _digest(b"".join([graph.source()[0].encode(), *constants]))


def _rounded(constant: torch.Tensor) -> bytes:
    """A requeued job may land on another processor, whose exp or log differs in the last bits."""
    mantissa, exponent = torch.frexp(constant.to(torch.float64))
    return (mantissa * 2**40).round().numpy().tobytes() + exponent.numpy().tobytes()


def _digest(content: bytes) -> str:
    return _DIGEST + hashlib.sha256(content).hexdigest()[:32]

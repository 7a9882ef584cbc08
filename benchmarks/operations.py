"""PyTorch's own table of operations (OpInfo), taken through recording, replay, derivatives and compilation.

python -m benchmarks.operations [--samples 6] [--part 40] [--seed 0] [--only NAME ...] [--list]

Each sample becomes a model whose floating-point tensors all vary. It is recorded at the sample's own numbers,
and compared with eager PyTorch there, nearby, and with edge values among its inputs.
"""

from __future__ import annotations

import argparse
import math
import random
import re
import sys
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.testing._internal.common_methods_invocations import op_db
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torchrcc import InputError
from torchrcc.graph.failures import NAN_ON_FAILURE
from torchrcc.graph.graph import Graph
from torchrcc.graph.kernel import Kernel
from torchrcc.graph.program import Program
from torchrcc.graph.runner import Runner
from torchrcc.graph.scalars import NotCompilable
from torchrcc.graph.tracing import trace
from torchrcc.model.recording import record

COMPILED, EAGER, REFUSED, WRONG = "right, and compiled", "right, not compiled", "refused by name", "wrong"
FINITE = "right, and compiled for finite inputs"
VERDICTS = (COMPILED, FINITE, EAGER, REFUSED, WRONG)  # an operation has the last that any of its samples has
# With ∞ or NaN among their inputs, these may differ once compiled: a product with a known zero is dropped,
# a mean is taken by summing, and the place of a maximum is that of the first NaN, not the last.
FOR_FINITE_INPUTS = (
    *("interpolate", "upsample_bilinear", "dropout", "dropout2d", "dropout3d", "dropout_backward"),
    *("var_mean", "std_mean", "native_group_norm", "native_layer_norm", "_softmax_backward_data"),
    *("max_pool1d", "max_pool2d", "max_pool3d", "max_pool2d_with_indices_backward"),
)
WITH_ERROR_CODES = ("linalg.cholesky_ex", "linalg.inv_ex", "linalg.solve_ex")
# PyTorch's own derivative gives a slope to the entries that are overwritten.
WRONG_EAGER_SLOPE = ("as_strided_scatter",)
SINGLE = (torch.float32, torch.float16, torch.bfloat16, torch.complex64, torch.complex32)
MOST_NUMBERS = 600  # in a sample's inputs, to keep the whole table to minutes
TOLERANCE = 1e-8  # of a result's own size, or of the largest at its point
KINKS = (0.0, 1.0, -1.0, 0.5, 2.0, -2.5)
FACTORS = (1e30, 1e-30)  # their products still fit a double, so that no order of work overflows
NOT_FINITE = (math.inf, -math.inf, math.nan)
EXTREME = ("huge and tiny", "not finite")
EDGE_SHARE = 0.3  # of the entries of an edge point


class Differs(Exception):
    pass


def model_of(op: Any, sample: Any) -> tuple[Callable[[Tensor], list[Tensor]], Tensor]:
    """The sample as a function of one flat vector, and its own value of that vector."""
    leaves, structure = tree_flatten((sample.input, sample.args, sample.kwargs))
    leaves = [leaf.double() if getattr(leaf, "dtype", None) == torch.float32 else leaf for leaf in leaves]
    varying = {
        at: leaf
        for at, leaf in enumerate(leaves)
        if isinstance(leaf, Tensor) and leaf.dtype == torch.float64 and leaf.layout is torch.strided
    }

    def model(flat: Tensor) -> list[Tensor]:
        parts = dict(zip(varying, flat.split([leaf.numel() for leaf in varying.values()]), strict=True))
        filled = [
            parts[at].reshape(leaf.shape).clone() if at in parts else leaf for at, leaf in enumerate(leaves)
        ]
        first, args, kwargs = tree_unflatten(filled, structure)
        results = [part for part in tree_leaves(op(first, *args, **kwargs)) if isinstance(part, Tensor)]
        if any(part.dtype in SINGLE for part in results):
            raise ValueError("a recording is in double precision throughout")
        results = [torch.stack([part.real, part.imag]) if part.is_complex() else part for part in results]
        return [torch.cat([flat[:0], *(part.double().reshape(-1) for part in results)])]

    return model, torch.cat(
        [torch.zeros(0).double(), *(leaf.detach().reshape(-1) for leaf in varying.values())]
    )


def points_about(point: Tensor, generator: torch.Generator) -> Iterator[tuple[str, Tensor]]:
    def uniform() -> Tensor:
        return torch.rand(len(point), generator=generator, dtype=torch.float64)

    yield "the sample", point
    yield "nearby", point * (1 - 0.05 * uniform())
    for kind, values in (("kinks", KINKS), ("huge and tiny", FACTORS), ("not finite", NOT_FINITE)) * 2:
        chosen = point.new_tensor(values)[(uniform() * len(values)).long()]
        chosen = chosen * point if values is FACTORS else chosen
        yield kind, torch.where(uniform() < max(EDGE_SHARE, 1 / len(point)), chosen, point)


def eager_slope(model: Callable[[Tensor], list[Tensor]], point: Tensor, weights: Tensor) -> Tensor | None:
    """None where PyTorch has none."""
    point = point.clone().requires_grad_()
    try:
        return torch.autograd.grad(model(point), point, weights)[0]
    except (RuntimeError, ValueError):
        return None


def linearised(graph: Graph) -> Callable[[Tensor, Tensor], Sequence[Tensor]]:
    """What the solver records: values and weighted slopes, with the points as columns."""

    def function(points: Tensor, weights: Tensor) -> Sequence[Tensor]:
        points = points.detach().requires_grad_()
        (values,) = torch.vmap(graph, 1, 1)(points)
        if not values.requires_grad:
            return values, torch.zeros_like(points)
        return values.detach(), *torch.autograd.grad(values, points, weights, materialize_grads=True)

    return function


def compare(stage: str, kind: str, got: Tensor, expected: Tensor) -> None:
    scale = max(float(expected.nan_to_num(0, 0, 0).abs().max()), 1.0)
    same = torch.isclose(got, expected, TOLERANCE, TOLERANCE * scale, equal_nan=True)
    if not same.all():
        raise Differs(f"{stage}, at {kind}: {float(got[~same][0])} for {float(expected[~same][0])}")


def eager_value(model: Callable[[Tensor], list[Tensor]], point: Tensor) -> Tensor | None:
    """None outside the operation's domain."""
    try:
        return model(point)[0]
    except (RuntimeError, ValueError, IndexError, AssertionError):
        return None


def judge(op: Any, sample: Any, generator: torch.Generator) -> tuple[str, str] | None:
    """The verdict and its cause. None if the sample is no model: nothing varies, or nothing comes of it."""
    if op.name in WITH_ERROR_CODES:
        sample.kwargs["check_errors"] = True
    model, point = model_of(op, sample)
    if not 0 < len(point) <= MOST_NUMBERS or not point.isfinite().all():
        return None
    if (value := eager_value(model, point)) is None or not len(value):
        return None
    try:
        graph = record(op.name, model, (point, point))
    except InputError as error:
        return REFUSED, re.sub(r" \(operations.py.*`\)", "", str(error))
    factorises = any(node.op in NAN_ON_FAILURE for node in graph.nodes)
    # Eager LAPACK may hang at a NaN, and has no right digit at a condition number of 1e30. There the
    # recording need only survive.
    tried = [
        (kind, at, None if factorises and kind in EXTREME else eager_value(model, at))
        for kind, at in points_about(point, generator)
    ]
    cases = [(kind, at, value) for kind, at, value in tried if value is not None]
    points = torch.stack([at for _, at, _ in tried if factorises] or [at for _, at, _ in cases], 1)
    weights = torch.rand(len(value), points.shape[1], generator=generator, dtype=torch.float64)
    results = {"replay": Kernel(linearised(graph))(points, weights)}
    try:
        one = trace(linearised(graph), points[:, :1].contiguous(), weights[:, :1].contiguous())
        results["compiled"] = Runner(Program(one, [True, True], torch.float64))(points, weights)
        verdict = COMPILED, ""
    except NotCompilable as reason:
        verdict = EAGER, str(reason)
    for index, (kind, at, expected) in enumerate(tried if factorises else cases):
        values = {"recording": graph(at)[0]} | {stage: pair[0][:, index] for stage, pair in results.items()}
        if factorises and (expected is None or not expected.isfinite().all()):
            # A failed factorisation is NaN, where PyTorch raises or returns what was left in its workspace.
            if expected is None and kind not in EXTREME and not values["recording"].isnan().any():
                raise Differs(f"recording, at {kind}: no NaN for an error")
            continue
        assert expected is not None
        if kind == "not finite" and verdict[0] != EAGER and op.name.endswith(FOR_FINITE_INPUTS):
            del values["compiled"]
            verdict = FINITE, ""
        for stage, got in values.items():
            compare(stage, kind, got, expected)
        # At a kink any slope between the two sides' will do, so the compiled one is held to the replayed one.
        slope = (
            results["replay"][1][:, index]
            if kind == "kinks" or op.name in WRONG_EAGER_SLOPE
            else eager_slope(model, at, weights[:, index])
        )
        if kind not in EXTREME and slope is not None and slope.isfinite().all():
            for stage, (_, slopes) in results.items():
                compare(f"{stage} slope", kind, slopes[:, index], slope)
    return verdict


def verdicts_of(op: Any, samples: int, seed: int) -> list[tuple[str, str]]:
    torch.manual_seed(seed)
    candidates = list(op.sample_inputs("cpu", torch.float64))
    random.Random(seed).shuffle(candidates)
    verdicts, generator = [], torch.Generator().manual_seed(seed)
    for sample in candidates:
        try:
            verdict = judge(op, sample, generator)
        except Differs as difference:
            verdict = WRONG, str(difference)
        except Exception as error:
            verdict = WRONG, f"{type(error).__name__}: {error}"
        verdicts += [verdict] if verdict else []
        if len(verdicts) == samples:
            break
    return verdicts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--samples", type=int, default=6, help="for each operation")
    parser.add_argument("--part", type=int, help="take only this many operations, at random")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", help="the names of the operations to take")
    parser.add_argument("--list", action="store_true", help="say why each is refused, or is not compiled")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)  # as while a model is recorded
    # What `empty` and its kin return is not defined.
    ops = [op for op in op_db if op.supports_dtype(torch.float64, "cpu") and "empty" not in op.name]
    ops = [op for op in ops if not options.only or op.name in options.only]
    if options.part:
        ops = random.Random(options.seed).sample(ops, options.part)
    samples: Counter[str] = Counter()
    operations = defaultdict(list)
    for op in ops:
        if verdicts := verdicts_of(op, options.samples, options.seed):
            samples.update(verdict for verdict, _ in verdicts)
            verdict, cause = max(verdicts, key=lambda pair: VERDICTS.index(pair[0]))
            operations[verdict].append(op.full_name)
            if verdict == WRONG or (options.list and cause):
                print(f"{verdict}: {op.full_name}: {cause.splitlines()[0][:200]}", flush=True)
    print("| Verdict | Operations | Samples |\n|---|---|---|")
    for verdict in VERDICTS:
        print(f"| {verdict.capitalize()} | {len(operations[verdict])} | {samples[verdict]} |")
    return int(samples[WRONG] > 0)


if __name__ == "__main__":
    sys.exit(main())

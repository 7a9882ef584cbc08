"""The CPU time of a proof against the number of uncertain parameters. Takes about 4 minutes.

python -m benchmarks.proof_scaling

Each parameter has mean 0 and variance 1 on [−4, 4]. The search gives a certificate, and only its proof, to
within 5e-4 of the search's bound, is timed. A model is dropped once a proof runs out of time.
"""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row
from torchrcc.ambiguity.moments.conditions import moment_system
from torchrcc.ambiguity.moments.proof.claim import Claim
from torchrcc.ambiguity.moments.proof.prover import prove
from torchrcc.formulation.traced import trace_event

Loss = Callable[[Tensor], Tensor]
ROOM = 5e-4


def linear(size: int) -> Loss:
    return lambda w: torch.linspace(0.5, 1.5, size) @ w / size - 2


def newsvendors(size: int) -> Loss:
    """The mean shortfall of sales: one kink for each parameter."""
    orders = torch.linspace(-0.5, 0.5, size)
    return lambda w: -torch.minimum(w, orders).mean() - 2


def network(activation: Callable[[Tensor], Tensor], units: int) -> Callable[[int], Loss]:
    def build(size: int) -> Loss:
        generator = torch.Generator().manual_seed(size)
        first, bias, second = (
            torch.randn(shape, generator=generator) for shape in ((units, size), units, units)
        )

        def output(w: Tensor) -> Tensor:
            return activation(w @ first.T.double() / (2 * math.sqrt(size)) + bias) @ second.double()

        # It fails beyond 70% of the largest change from the mean's output that some corners show.
        usual = output(torch.zeros(size).double())
        changes = output(4 * torch.randn(256, size, generator=generator).sign().double()) - usual
        largest = changes[changes.abs().argmax()]
        return lambda w: (output(w) - usual) / largest - 0.7

    return build


MODELS = {
    "linear": linear,
    "a kink for each": newsvendors,
    "16 tanh units": network(torch.tanh, 16),
    "16 ReLU units": network(torch.relu, 16),
}


def measured(loss: Loss, size: int, seconds: float, options: dict) -> tuple[str, bool]:
    """A cell of the table, and whether the proof ended in time."""
    uncertainty = torchrcc.MomentSet({"w": torchrcc.Uncertain(-4, 4, 0, 1, (size,))})

    def event(w: dict[str, Tensor]) -> Tensor:
        return loss(w["w"])

    risk = torchrcc.worst_case_probability(event, uncertainty, prove=False, presolve=False, **options)
    system = moment_system(uncertainty)
    plan = torch.zeros(0, dtype=torch.float64)
    claim = Claim(trace_event(event, system.layout), plan, system, risk.certificate, risk.upper + ROOM)
    start = time.process_time()
    verdict = prove(
        claim,
        seconds=math.inf,
        interrupted=lambda: time.process_time() - start > seconds,
        device=torch.device(options["device"]),
    )
    spent = duration(time.process_time() - start)
    if verdict.closed:
        return spent, True
    if len(verdict.counterexamples):
        return f"{spent}, to find what the search missed", True
    return f"over {duration(seconds)}: {verdict.bound:.3f} proved, {risk.upper:.3f} searched", False


def main() -> None:
    parser = parser_for(__doc__, MODELS)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 32, 64])
    parser.add_argument("--seconds", type=float, default=30, help="of CPU time, for each proof")
    arguments = parser.parse_args()
    options, going = begin(arguments), dict.fromkeys(arguments.problems, True)
    header("Parameters", *going)
    for size in arguments.sizes:
        cells = dict.fromkeys(going, "")
        for name in filter(going.get, cells):
            cells[name], going[name] = measured(MODELS[name](size), size, arguments.seconds, options)
        row(size, *cells.values())


if __name__ == "__main__":
    main()

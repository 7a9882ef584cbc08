"""Solve invented networks, with known and with uncertain qualities, and compare with SCIP."""

import json
import tempfile
from pathlib import Path

import torchrcc
from benchmarks.harness import begin, header, parser_for, row, tally, timed
from benchmarks.peers.scip import solve_network
from benchmarks.suites.large import DELTA, UncertainNetwork
from benchmarks.suites.random_networks import SHAPES, random_network
from benchmarks.suites.task import TOLERANCE

KINDS = ("known", "uncertain")


def compared(index: int, kind: str, folder: Path, options: dict) -> tuple[float, float]:
    """The share of SCIP's profit that is missed, which is 1 for a plan that is not valid, and the seconds."""
    network, file = UncertainNetwork(random_network(index)), folder / f"{index}.json"
    file.write_text(json.dumps(network.plain if kind == "known" else network.document()), encoding="utf-8")
    problem = torchrcc.NetworkProblem(file)
    result, seconds = timed(torchrcc.solve, problem, seed=index, **options)
    point = network.plant.point(problem.flows(result.x))
    loss, limits, _ = network.plant.evaluated(point)
    valid = result.status == "solved" and max(limits) <= 1e-6
    valid &= kind == "known" or max(network.risks(point).values()) <= DELTA + 1e-9
    plant = network.plant if kind == "known" else network.equivalent()
    best = plant.evaluated(solve_network(plant, seed=0, seconds=20)[0])[0]
    return (loss - best) / max(-best, 1.0) if valid else 1.0, seconds


def main() -> None:
    parser = parser_for(__doc__, KINDS)
    parser.add_argument("--count", type=int, default=5, help="networks of each size")
    arguments = parser.parse_args()
    options = begin(arguments)
    print("Each cell: networks at SCIP's best profit, median time, and the largest shortfall.\n")
    header("Inputs, pools, products, qualities", *(f"Qualities {kind}" for kind in arguments.problems))
    with tempfile.TemporaryDirectory() as folder:
        for first, shape in enumerate(SHAPES):
            cells, indices = [], range(first, arguments.count * len(SHAPES), len(SHAPES))
            for kind in arguments.problems:
                gaps, seconds = zip(
                    *(compared(index, kind, Path(folder), options) for index in indices), strict=True
                )
                worst = f", {max(gaps):.2%}" if max(gaps) > TOLERANCE else ""
                cells.append(tally([gap <= TOLERANCE for gap in gaps], seconds) + worst)
            row(", ".join(map(str, shape)), *cells)


if __name__ == "__main__":
    main()

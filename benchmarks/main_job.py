"""Plans and probabilities under uncertainty, beside a hand-written loop, mystic and RSOME."""

import argparse
import statistics
from collections.abc import Callable
from dataclasses import dataclass

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row, tally, timed
from benchmarks.peers import conic, expert_jobs
from benchmarks.peers.expert import Job, expert_loop
from benchmarks.peers.optimal_uq import mystic_probability
from benchmarks.suites.robust import Obstacles, portfolio
from tests.reference.cases import PLANS, PROBABILITIES, TOLERANCE, PlanCase
from tests.reference.more_plans import HARD, MEASURES


@dataclass(frozen=True)
class Contest:
    """Each side returns its answer, or NaN if it has none."""

    answer: float
    tolerance: float
    ours: Callable[[int, dict], float]  # of the seed and the keywords
    peer: str
    theirs: Callable[[int, argparse.Namespace], float]


def plan_contest(case: PlanCase, peer: str, theirs: Callable) -> Contest:
    def ours(seed: int, options: dict) -> float:
        result = torchrcc.solve(case.build(), seed=seed, **options)
        return result.objective if result.status == "solved" else float("nan")

    return Contest(case.objective, TOLERANCE * abs(case.objective), ours, peer, theirs)


def against_expert(case: PlanCase, job: Job, sign: int = 1) -> Contest:
    return plan_contest(
        case,
        "expert",
        lambda seed, arguments: sign * expert_loop(job, seed, arguments.time, arguments.starts),
    )


def against_mystic(name: str) -> Contest:
    case = PROBABILITIES[name]

    def ours(seed: int, options: dict) -> float:
        return torchrcc.worst_case_probability(case.event, case.uncertainty, seed=seed, **options).upper

    return Contest(
        case.value,
        TOLERANCE,
        ours,
        "mystic",
        lambda seed, arguments: mystic_probability(name, seed, arguments.time),
    )


CONTESTS = {
    "pooling": against_expert(PLANS["B1"], expert_jobs.pooling_job(), sign=-1),
    "portfolio10": against_expert(portfolio(10), expert_jobs.portfolio_job(10)),
    "obstacles": against_expert(Obstacles().case(), expert_jobs.obstacles_job(Obstacles())),
    "A4": against_mystic("A4"),
    "A7": against_mystic("A7"),
    "shortfall": plan_contest(PLANS["B6"], "rsome", lambda *_: conic.shortfall()),
    "cvar": plan_contest(MEASURES["CVaR of profit"], "rsome", lambda *_: conic.newsvendor_cvar()),
    "stall": plan_contest(HARD["kinks, expectation"], "rsome", lambda *_: conic.stall()),
}


def measure(contest: Contest, side: Callable, settings: object, seeds: int) -> tuple[str, float]:
    """The cell of the table, and the median time."""
    answers, seconds = zip(*(timed(side, seed, settings) for seed in range(seeds)), strict=True)
    errors = [abs(answer - contest.answer) for answer in answers]
    right = [error <= contest.tolerance for error in errors]
    misses = [error for error, hit in zip(errors, right, strict=True) if not hit]
    return tally(right, seconds) + (f", off by {max(misses):.2g}" if misses else ""), statistics.median(
        seconds
    )


def main() -> None:
    parser = parser_for(__doc__, CONTESTS, ("torchrcc", "expert", "mystic", "rsome"), seeds=3)
    parser.add_argument("--time", type=float, default=15, help="the most seconds for one run of a peer")
    parser.add_argument(
        "--starts", type=int, help="of each of the expert's audits, in place of its own choice"
    )
    arguments = parser.parse_args()
    options = begin(arguments)
    print("Each cell: seeds with the right answer, and median time. The first call may compile.\n")
    header(
        "Problem", "Answer", "torchrcc, first call", "torchrcc", "Peer", "Peer's result", "Peer's time / ours"
    )
    for name in arguments.problems:
        contest, first, ours, theirs = CONTESTS[name], "", None, None
        if "torchrcc" in arguments.only:
            first = duration(timed(contest.ours, arguments.seeds, options)[1])
            ours = measure(contest, contest.ours, options, arguments.seeds)
        if contest.peer in arguments.only:
            theirs = measure(contest, contest.theirs, arguments, arguments.seeds)
        ratio = f"{theirs[1] / ours[1]:.3g}" if ours and theirs else ""
        if ours or theirs:
            row(
                name,
                f"{contest.answer:.7g}",
                first,
                ours[0] if ours else "",
                contest.peer,
                theirs[0] if theirs else "",
                ratio,
            )


if __name__ == "__main__":
    main()

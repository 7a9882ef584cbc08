"""How often a tested plan's claims are false, and how much risk it really takes, where the law is known.

Each history has two independent columns from one law. A reserve must cover the first, and the cost grows with
the reserve and with the second. Both claims' true risks are the law's own tail probabilities.
"""

import time

import numpy as np
import scipy.stats

from benchmarks.harness import begin, duration, header, parser_for, row
from torchrcc import Outcome, Problem, SampleSet, Status, Variable, solve

DELTA, CONFIDENCE = 0.05, 0.95


class TwoPeaks:
    """The upper peak holds 7% of the mass, so the limit falls on its near side."""

    share, gap = 0.07, 5

    def rvs(self, size, random_state):
        return random_state.normal(size=size) + self.gap * (random_state.random(size) < self.share)

    def sf(self, level):
        return (1 - self.share) * scipy.stats.norm.sf(level) + self.share * scipy.stats.norm.sf(
            level - self.gap
        )


LAWS = {
    "bell-shaped": scipy.stats.norm(),
    "skewed": scipy.stats.lognorm(0.8),
    "heavy-tailed": scipy.stats.t(3),
    "two-peaked": TwoPeaks(),
}


class Reserve(Problem):
    def __init__(self, rows):
        uncertainty = SampleSet({"need": rows[:, 0], "fee": rows[:, 1]}, confidence=CONFIDENCE)
        super().__init__({"reserve": Variable(0, 1000)}, uncertainty, DELTA)

    def forward(self, x, w):
        return Outcome(x["reserve"] + w["fee"], chance={"enough": w["need"] - x["reserve"]})


def true_risks(law, result):
    reserve = result.x["reserve"].item()
    return law.sf(reserve), law.sf(result.objective - reserve)


def main():
    parser = parser_for(__doc__, LAWS, seeds=200)
    parser.add_argument("--rows", type=int, default=1000)
    arguments = parser.parse_args()
    keywords = begin(arguments)
    header(
        "Law",
        "Solved",
        "With a false claim",
        "p-value against 5%",
        "Median risk: reserve",
        "cost",
        "CPU time each",
    )
    for name in arguments.problems:
        law, risks, began = LAWS[name], [], time.process_time()
        for seed in range(arguments.seeds):
            random = np.random.default_rng([list(LAWS).index(name), seed])
            result = solve(Reserve(law.rvs((arguments.rows, 2), random_state=random)), **keywords)
            if result.status is Status.SOLVED:
                risks.append(true_risks(law, result))
        false = int((np.array(risks) > DELTA).any(1).sum())
        chance = scipy.stats.binom.sf(false - 1, arguments.seeds, 1 - CONFIDENCE)
        medians = (f"{median:.4f}" for median in np.median(risks, 0))
        each = duration((time.process_time() - began) / arguments.seeds)
        row(name, f"{len(risks)}/{arguments.seeds}", false, f"{chance:.2g}", *medians, each)


if __name__ == "__main__":
    main()

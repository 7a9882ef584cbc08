"""Convex problems over a ball of samples, beside RSOME with ECOS, which solves them as cone programmes."""

import time

from rsome import E, dro, maxof, norm

from benchmarks.harness import begin, duration, header, parser_for, row
from benchmarks.peers.conic import optimum
from tests.ambiguity.samples.convex import CASES, Case
from torchrcc import solve


def by_rsome(case: Case) -> float:
    count, size = case.rows.shape
    model = dro.Model(count)
    x, level, w, distance = model.dvar(size), model.dvar(), model.rvar(size), model.rvar()
    ball = model.ambiguity()
    for index, own in enumerate(case.rows):
        near = norm((w - own) * (1 / case.rows.std(0))) <= distance
        ball[index].suppset(w >= case.support[0], w <= case.support[1], near)
    ball.exptset(E(distance) <= case.radius)
    ball.probset(model.p == 1 / count)
    pieces = case.pieces(x, w)
    if case.delta < 1:
        pieces = [level, *(level + (piece - level) * (1 / case.delta) for piece in pieces)]
    model.minsup(E(maxof(*pieces) if len(pieces) > 1 else pieces[0]), ball)
    model.st(x >= 0, x <= case.most)
    if case.budget:
        model.st(x.sum() == 1)
    return optimum(model)


def main():
    arguments = parser_for(__doc__, CASES).parse_args()
    keywords = begin(arguments)
    header("Problem", "RSOME", "torchrcc", "Relative difference", "CPU time: RSOME", "torchrcc")
    for name in arguments.problems:
        began = time.process_time()
        reference, between = by_rsome(CASES[name]), time.process_time()
        value = solve(CASES[name].problem(), **keywords).objective
        times = duration(between - began), duration(time.process_time() - between)
        row(name, f"{reference:.7g}", f"{value:.7g}", f"{abs(value / reference - 1):.0e}", *times)


if __name__ == "__main__":
    main()

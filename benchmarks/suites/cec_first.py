"""Problems g01 to g13 of CEC 2006 (Liang et al., 2006), with their optima when equalities hold exactly."""

from math import pi

import numpy as np

from benchmarks.suites.task import task


@task(0, [1] * 9 + [100] * 3 + [1], -15)
def g01(x, m):
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = m.entries(x)
    pairs = [2 * (x1 + x2) + x10 + x11, 2 * (x1 + x3) + x10 + x12, 2 * (x2 + x3) + x11 + x12]
    caps = [x10 - 8 * x1, x11 - 8 * x2, x12 - 8 * x3, x10 - 2 * x4 - x5, x11 - 2 * x6 - x7, x12 - 2 * x8 - x9]
    return 5 * m.sum(x[:4] - x[:4] ** 2) - m.sum(x[4:]), [total - 10 for total in pairs] + caps, []


@task(1e-16, [10] * 20, -0.80361910)
def g02(x, m):
    waves = m.cos(x) ** 2
    bump = (m.sum(waves**2) - 2 * m.prod(waves)) / m.sqrt(m.sum(m.constant(range(1, 21)) * x**2))
    return -m.abs(bump), [0.75 - m.prod(x), m.sum(x) - 150], []


@task(0, [1] * 10, -1)
def g03(x, m):
    return -1e5 * m.prod(x), [], [m.sum(x**2) - 1]


@task([78, 33, 27, 27, 27], [102, 45, 45, 45, 45], -30665.538672)
def g04(x, m):
    x1, x2, x3, x4, x5 = m.entries(x)
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    cost = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    return cost, [-u, u - 92, 90 - v, v - 110, 20 - w, w - 25], []


@task([0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55], 5126.498110)
def g05(x, m):
    x1, x2, x3, x4 = m.entries(x)

    def power(first, second):
        return 1000 * (m.sin(first - 0.25) + m.sin(second - 0.25))

    balances = [power(-x3, -x4) + 894.8 - x1, power(x3, x3 - x4) + 894.8 - x2, power(x4, x4 - x3) + 1294.8]
    return 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3, [x3 - x4 - 0.55, x4 - x3 - 0.55], balances


@task([13, 0], 100, -6961.813876)
def g06(x, m):
    x1, x2 = m.entries(x)
    crescent = [100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81]
    return (x1 - 10) ** 3 + (x2 - 20) ** 3, crescent, []


@task(-10, [10] * 10, 24.306209)
def g07(x, m):
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = m.entries(x)
    squares = m.constant([1, 4, 1, 2, 5, 7, 2, 1]) * (x[2:] - m.constant([10, 5, 3, 1, 0, 11, 10, 7])) ** 2
    limits = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + m.sum(squares) + 45, limits, []


@task(1e-5, [10, 10], -0.095825041)
def g08(x, m):
    x1, x2 = m.entries(x)
    waves = m.sin(2 * pi * x1) ** 3 * m.sin(2 * pi * x2)
    return -waves / (x1**3 * (x1 + x2)), [x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2], []


@task(-10, [10] * 7, 680.630057)
def g09(x, m):
    x1, x2, x3, x4, x5, x6, x7 = m.entries(x)
    cost = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    limits = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return cost + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7, limits, []


@task([100, 1000, 1000] + [10] * 5, [10_000] * 3 + [1000] * 5, 7049.248021)
def g10(x, m):
    x1, x2, x3, x4, x5, x6, x7, x8 = m.entries(x)
    limits = [
        (x4 + x6) / 400 - 1,
        (x5 + x7 - x4) / 400 - 1,
        (x8 - x5) / 100 - 1,
        x1 * (100 - x6) + 833.33252 * x4 - 83333.333,
        x2 * (x4 - x7) + 1250 * (x5 - x4),
        x3 * (x5 - x8) + 2500 * (500 - x5),
    ]
    return x1 + x2 + x3, limits, []


@task(-1, [1, 1], 0.75)
def g11(x, m):
    x1, x2 = m.entries(x)
    return x1**2 + (x2 - 1) ** 2, [], [x2 - x1**2]


@task(0, [10] * 3, -1)
def g12(x, m):
    nearest = m.clip(m.floor(x + 0.5), 1, 9)  # of the centres of the 729 feasible balls
    return m.sum((x - 5) ** 2) / 100 - 1, [m.sum((x - nearest) ** 2) - 0.0625], []


@task(-np.array([2.3, 2.3, 3.2, 3.2, 3.2]), [2.3, 2.3, 3.2, 3.2, 3.2], 0.053949848)
def g13(x, m):
    x1, x2, x3, x4, x5 = m.entries(x)
    return m.exp(m.prod(x)), [], [m.sum(x**2) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]

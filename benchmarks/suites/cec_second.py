"""Problems g14 to g24 of CEC 2006, but for g20 and g22, with their optima when equalities hold exactly."""

from math import cos, sin

from benchmarks.suites.task import task


@task(1e-6, [10] * 10, -47.761091)
def g14(x, m):
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = m.entries(x)
    energies = -m.constant([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    elements = [
        x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2,
        x4 + 2 * x5 + x6 + x7 - 1,
        x3 + x7 + x8 + 2 * x9 + x10 - 1,
    ]
    return m.sum(x * (energies + m.log(x / m.sum(x)))), [], elements


@task(0, [10] * 3, 961.715172)
def g15(x, m):
    x1, x2, x3 = m.entries(x)
    circle = [m.sum(x**2) - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56]
    return 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * (x2 + x3), [], circle


G16_LEAST = (213.1, 17.505, 11.275, 214.228, 7.458, 0.961, 1.612, 0.146, 107.99)
G16_LEAST += (922.693, 926.832, 18.766, 1072.163, 8961.448, 0.063, 71084.33, 2802713)
G16_MOST = (405.23, 1053.6667, 35.03, 665.585, 584.463, 265.916, 7.046, 0.222, 273.366)
G16_MOST += (1286.105, 1444.046, 537.141, 3247.039, 26844.086, 0.386, 140000, 12146108)


@task([704.4148, 68.6, 0, 193, 25], [906.3855, 288.88, 134.75, 287.0966, 84.1988], -1.905155)
def g16(x, m):
    x1, x2, x3, x4, x5 = m.entries(x)
    y1 = x2 + x3 + 41.6
    y2 = 12.5 / (0.024 * x4 - 4.62) + 12
    y3 = x1 * (0.0003535 * x1 + 0.5311 + 0.08705 * y2) / (0.052 * x1 + 78 + 0.002377 * y2 * x1)
    y4 = 19 * y3
    c4 = 0.04782 * (x1 - y3) + 0.1956 * (x1 - y3) ** 2 / x2 + 0.6376 * y4 + 1.594 * y3
    y5 = (x1 - y3 - y4) * (0.95 - c4 / (100 * x2))
    y6 = x1 - y3 - y4 - y5
    y7, y8 = 0.995 * (y4 + y5) / y1, 0.995 * (y4 + y5) / 3798
    y9 = 96.82 / (y7 - 0.0663 * y7 / y8 - 0.3153) + 0.321 * y1
    y10 = 1.29 * y5 + 1.258 * y4 + 2.29 * y3 + 1.71 * y6
    y11 = 1.71 * x1 - 0.452 * y4 + 0.58 * y3
    c12 = 0.995 * y10 + 1998
    y12 = x1 * (12.3 / 752.3 + 1.75 * 0.995 * y2 / c12)
    y13 = c12 - 1.75 * y2
    y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146312 / (y9 + x5)
    y15 = y13 / (0.995 * y10 + 60.8 * x2 + 48 * x4 - 0.1121 * y14 - 5095)
    y16 = 148000 - 331000 * y15 + 40 * y13 - 61 * y15 * y13
    y17 = 14130000 - 1328 * y10 - 531 * y11 + (2324 * y10 - 28740000 * y2) / c12
    cost = 1.17e-4 * y14 + 0.1365 + 2.358e-5 * y13 + 1.502e-6 * y16 + 0.0321 * y12 + 0.004324 * y5
    cost = cost + 1e-4 * (y13 / y15 - y13 / 0.52) / (1.104 - 0.72 * y15) + 37.48 * y2 / c12 - 5.843e-7 * y17
    limits = [0.28 / 0.72 * y5 - y4, x3 - 1.5 * x2, 3496 * y2 / c12 - 21, 110.6 + y1 - 62212 / (y9 + x5)]
    states = y1, y2, y3, y4, y5, y6, y7, y8, y9, y10, y11, y12, y13, y14, y15, y16, y17
    for state, least, most in zip(states, G16_LEAST, G16_MOST, strict=True):
        limits += [least - state, state - most]
    return cost, limits, []


@task([0, 0, 340, 340, -1000, 0], [400, 1000, 420, 420, 1000, 0.5236], 8853.5399)
def g17(x, m):
    x1, x2, x3, x4, x5, x6 = m.entries(x)
    cost = m.where(x1 < 300, 30 * x1, 31 * x1) + m.where(
        x2 < 100, 28 * x2, m.where(x2 < 200, 29 * x2, 30 * x2)
    )
    mutual, first, second = x3 * x4 / 131.078, 0.90798 / 131.078 * x3**2, 0.90798 / 131.078 * x4**2
    balances = [
        300 - x1 - mutual * m.cos(1.48477 - x6) + first * cos(1.47588),
        -x2 - mutual * m.cos(1.48477 + x6) + second * cos(1.47588),
        -x5 - mutual * m.sin(1.48477 + x6) + second * sin(1.47588),
        200 - mutual * m.sin(1.48477 - x6) + first * sin(1.47588),
    ]
    return cost, [], balances


@task([-10] * 8 + [0], [10] * 8 + [20], -0.8660254)
def g18(x, m):
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = m.entries(x)
    chords = [(x3, x4), (x9, 0), (x5, x6), (x1, x2 - x9), (x1 - x5, x2 - x6), (x1 - x7, x2 - x8)]
    chords += [(x3 - x5, x4 - x6), (x3 - x7, x4 - x8), (x7, x8 - x9)]
    turns = [x2 * x3 - x1 * x4, -x3 * x9, x5 * x9, x6 * x7 - x5 * x8]
    return sum(turns) / 2, [across**2 + up**2 - 1 for across, up in chords] + turns, []


G19_LINEAR = (
    (-16, 0, -3.5, 0, 0, 2, -1, -1, 1, 1),
    (2, -2, 0, -2, -9, 0, -1, -2, 2, 1),
    (0, 0, 2, 0, -2, -4, -1, -3, 3, 1),
    (1, 0.4, 0, -4, 1, 0, -1, -2, 4, 1),
    (0, 2, 0, -1, -2.8, 0, -1, -1, 5, 1),
)
G19_QUADRATIC = (
    (30, -20, -10, 32, -10),
    (-20, 39, -6, -31, 32),
    (-10, -6, 10, -6, -10),
    (32, -31, -6, 39, -20),
    (-10, 32, -10, -20, 30),
)


@task(0, [10] * 15, 32.655593)
def g19(x, m):
    head, tail = x[:10], x[10:]
    coupled, cubic = m.constant(G19_QUADRATIC) @ tail, m.constant([4, 8, 10, 6, 2]) * tail**2
    prices = m.constant([40, 2, 0.25, 4, 4, 1, 40, 60, -5, -1])
    limits = m.constant(G19_LINEAR) @ head - 2 * coupled - 3 * cubic + m.constant([15, 27, 36, 18, 12])
    return m.sum(tail * (coupled + 2 * cubic)) + m.sum(prices * head), [limits], []


@task([0, 0, 0, 100, 6.3, 5.9, 4.5], [1000, 40, 40, 300, 6.7, 6.4, 6.25], 193.7869)
def g21(x, m):
    x1, x2, x3, x4, x5, x6, x7 = m.entries(x)
    balances = [
        (x4 - 300) * (x3 - 25 * (x5 - x6)),
        (100 - x4) * (x2 + 25 * x7 - 155.365),
        m.log(900 - x4) - x5,
        m.log(x4 + 300) - x6,
        m.log(700 - 2 * x4) - x7,
    ]
    return x1, [35 * (x2**0.6 + x3**0.6) - x1], balances


@task([0] * 8 + [0.01], [300, 300, 100, 200, 100, 300, 100, 200, 0.03], -400)
def g23(x, m):
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = m.entries(x)
    qualities = [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]
    balances = [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]
    return 6 * x1 + 16 * x2 + 10 * (x6 + x7) - 9 * x5 - 15 * x8, qualities, balances


@task(0, [3, 4], -5.508013)
def g24(x, m):
    x1, x2 = m.entries(x)
    return -x1 - x2, [x2 - 2 - 2 * (x1 * (x1 - 2)) ** 2, x2 - 4 * ((x1 - 1) * (x1 - 3)) ** 2], []

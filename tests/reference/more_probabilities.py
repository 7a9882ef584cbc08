"""Further worst-case probabilities with closed forms: every kind of moment, support and edge."""

import math

import torch

from tests.reference.cases import ProbabilityCase as Case
from tests.reference.cases import above, power
from tests.reference.models import single, standard
from torchrcc import Between, Moment, MomentSet, Uncertain


def pair(first, second, **more):
    return MomentSet({"u": first, "v": second}, **more)


def absolute(value):
    return Moment(lambda w: w["w"].abs(), value)


def sum_above(level):
    return lambda w: w["u"] + w["v"] - level


CENTRED, UNIT = Uncertain(-10, 10, 0), Uncertain(-10, 10, 0, 1)
TWINS = pair(CENTRED, CENTRED, covariance=[[1, 1], [1, 1]])
DECAYING = 0.5 ** (torch.arange(5.0)[:, None] - torch.arange(5.0)).abs()  # its entries sum to 11.125

MOMENTS = {
    "other numbers": Case(single(0, 400, 120, 81), lambda w: 90 - w["w"], 81 / 981, "Cantelli"),
    "uneven tails": Case(
        standard(),
        lambda w: torch.stack([w["w"] - 3, -2 - w["w"]]),
        5 / 25,
        "Selberg: (4 + (b − a)²) / (a + b)²",
    ),
    "narrow event": Case(standard(), lambda w: 1e-3 - (w["w"] - 3).abs(), 1 / (1 + 2.999**2), "Cantelli"),
    "flat event": Case(standard(), lambda w: torch.relu(w["w"] - 9) - 0.5, 1 / (1 + 9.5**2), "Cantelli"),
    "a mean alone": Case(single(0, 10, 1), above(4), 0.25, "Markov"),
    "a range alone": Case(single(0, 10), above(9.99), 1, "all mass on one point"),
    "an impossible event": Case(standard(), above(10), 0, "equality is not failure"),
    "an event that is zero": Case(standard(), lambda w: 0 * w["w"], 0, "equality is not failure"),
    "a certain event": Case(standard(), above(-11), 1, "the whole support"),
    "a ranged variance": Case(single(-10, 10, 0, Between(0.5, 2)), above(3), 2 / 11, "Cantelli"),
    "an absolute moment": Case(single(-10, 10, 0, moments=[absolute(1)]), above(2), 0.25, "Markov on w⁺"),
    "an exponential moment": Case(
        single(0, 5, moments=[Moment(lambda w: w["w"].exp(), Between(-math.inf, 2))]),
        above(2),
        1 / (math.e**2 - 1),
        "Markov on exp(w) − 1",
    ),
    "a fourth moment": Case(
        single(-10, 10, moments=[power(4, 3)]), lambda w: w["w"].abs() - 2, 3 / 16, "Markov on w⁴"
    ),
    "a cross moment": Case(
        pair(Uncertain(0, 1), Uncertain(0, 1), moments=[Moment(lambda w: w["u"] * w["v"], 0.1)]),
        lambda w: torch.minimum(w["u"], w["v"]) - 0.5,
        0.4,
        "Markov on uv",
    ),
    "variances alone": Case(
        single(-20, 20, 0, [1, 4, 0.25]), lambda w: w["w"].sum() - 7, 0.2, "Cantelli; the deviations add"
    ),
    "a covariance matrix": Case(
        single(-20, 20, 0, shape=(5,), covariance=DECAYING),
        lambda w: w["w"].sum() - 10,
        0.1001124,
        "Cantelli",
    ),
    "a ranged covariance": Case(
        pair(UNIT, UNIT, covariance=Between([[1, -0.2], [-0.2, 1]], [[1, 0.5], [0.5, 1]])),
        sum_above(3),
        0.25,
        "Cantelli at the largest correlation",
    ),
    "a matrix of parameters": Case(
        standard(shape=(2, 2)), lambda w: (w["w"] ** 2).sum() - 25, 4 / 25, "Markov on the squared norm"
    ),
}

SUPPORTS = {
    "two intervals": Case(
        single(-3, 3, 0, 2, support=lambda w: 1 - w["w"] ** 2), above(0.5), 2 / 3, "Cantelli at 1"
    ),
    "two discs": Case(
        pair(
            Uncertain(-4, 4, 0),
            Uncertain(-2, 2),
            support=lambda w: ((w["u"] - 2) ** 2 + w["v"] ** 2 - 1) * ((w["u"] + 2) ** 2 + w["v"] ** 2 - 1),
        ),
        lambda w: w["u"],
        0.75,
        "atoms at u = 1 and u = −3",
    ),
    "a triangle": Case(
        pair(Uncertain(0, 1, 0.4), Uncertain(0, 1, 0.4), support=sum_above(1)),
        lambda w: 0.5 - w["u"] - w["v"],
        0.4,
        "Markov on 1 − u − v",
    ),
    "an event in the gap": Case(
        single(-3, 3, 0, 2, support=lambda w: 1 - w["w"] ** 2),
        lambda w: 0.9 - w["w"].abs(),
        0,
        "no such point",
    ),
}

EDGES = {
    "zero variance": Case(pair(Uncertain(-5, 5, 1, 0), UNIT), sum_above(3), 0.2, "Cantelli"),
    "zero variance, at the level": Case(single(0, 2, 1, 0), above(1), 0, "a constant"),
    "zero variance, past the level": Case(single(0, 2, 1, 0), above(0.999), 1, "a constant"),
    "a range of one point": Case(pair(Uncertain(1, 1), UNIT), sum_above(3), 0.2, "Cantelli"),
    "a mean at the end of its range": Case(single(0, 1, 0), above(0), 0, "a constant"),
    "the largest variance": Case(single(0, 4, 1, 3), above(0.1), 0.25, "one member"),
    "the largest variance, inside": Case(
        single(0, 4, 1, 3), lambda w: w["w"] * (4 - w["w"]), 0, "one member"
    ),
    "the largest variance, beside another": Case(
        pair(Uncertain(-1, 1, 0, 1), UNIT), sum_above(4), 0.1, "Cantelli at v = 3, with u = 1"
    ),
    "a singular covariance": Case(TWINS, sum_above(4), 0.2, "Cantelli"),
    "a singular covariance, across": Case(TWINS, lambda w: w["u"] - w["v"] - 0.01, 0, "u = v"),
    "redundant moments": Case(
        standard(moments=[power(2, 1), Moment(lambda w: 2 * w["w"] + 1, 1)]), above(2), 0.2, "Cantelli"
    ),
    "the largest absolute moment": Case(standard(moments=[absolute(1)]), above(0.5), 0.5, "one member, ±1"),
    "the least fourth moment": Case(standard(moments=[power(4, 1)]), above(1.1), 0, "one member, ±1"),
}

"""Variables, parameters and moment sets: their shapes, their conditions and their mistakes."""

import math

import numpy as np
import pytest
import torch

from torchrcc import Between, InputError, Moment, MomentSet, Problem, Uncertain, Variable
from torchrcc.ambiguity.moments.conditions import moment_system
from torchrcc.model.layout import Layout

PAIR = {"a": Uncertain(-5, 5, 0), "b": Uncertain(-5, 5, 0)}
ONE = {"a": Variable(0, 1)}


def variables(**declared):
    return Layout("variable", declared, Variable)


def test_a_shape_comes_from_the_bounds_or_the_moments():
    layout = variables(one=Variable(0, 1), row=Variable(np.zeros(2), 5), grid=Variable(0, [1, 2], (2, 2)))
    assert layout.shapes == {"one": (), "row": (2,), "grid": (2, 2)}
    assert layout.upper.tolist() == [1, 5, 5, 1, 2, 1, 2]
    assert layout.names[:5] == ["one", "row[0]", "row[1]", "grid[0, 0]", "grid[0, 1]"]
    assert MomentSet({"w": Uncertain(0, 9, Between(1, [2, 3, 4]))})._layout.shapes == {"w": (3,)}


def test_packing_undoes_unpacking_in_any_order():
    layout = variables(one=Variable(0, 1), grid=Variable(0, 1, (2, 3)), row=Variable(0, 1, 2))
    batch = torch.arange(18, dtype=torch.float64).reshape(2, 9)
    named = layout.unpack(batch)
    assert named["grid"][1].tolist() == [[10, 11, 12], [13, 14, 15]]
    assert torch.equal(layout.pack({name: named[name][1] for name in reversed(named)}), batch[1])


def test_bounds_are_copied_in_double_precision():
    upper = np.array([0.1, 0.2])
    layout = variables(row=Variable(0, upper))
    upper[0] = 7
    assert layout.upper.tolist() == [0.1, 0.2]


MISTAKES = {
    "'a' must be a Variable": lambda: variables(a=(0, 1)),
    "variables must be a dict": lambda: Problem([Variable(0, 1)]),
    "variables is empty": lambda: Problem({}),
    "bound of variable 'a' must be a number.*'1'": lambda: variables(a=Variable(0, "1")),
    "bound of variable 'a' must be a number.*None": lambda: variables(a=Variable(0, None)),
    "bound of variable 'a' is NaN": lambda: variables(a=Variable(0, math.nan)),
    r"shape \(2,\), which does not fit shape \(3,\)": lambda: variables(a=Variable([0, 0], 1, 3)),
    "every length must be at least 1": lambda: variables(a=Variable(0, 1, (2, 0))),
    "whole numbers": lambda: variables(a=Variable(0, 1, 2.5)),
    "No value is given for variable 'a'": lambda: variables(**ONE).pack({}),
    "no variable named 'b'": lambda: variables(**ONE).pack({"a": 1, "b": 1}),
    "'a' is infinite": lambda: variables(**ONE).pack({"a": math.inf}),
    "uncertainty must be a MomentSet": lambda: Problem(ONE, PAIR),
    "choose one of var, cvar": lambda: Problem(ONE, measure="mean"),
    "maximize must be True or False": lambda: Problem(ONE, maximize="no"),
    "delta is nan": lambda: Problem(ONE, delta=math.nan),
    "mean of 'a' is a Between.*swap": lambda: MomentSet({"a": Uncertain(0, 9, Between(5, 4))}),
    "variance of 'a' is infinite": lambda: MomentSet({"a": Uncertain(0, 9, 1, math.inf)}),
    "variance of 'a' is negative": lambda: MomentSet({"a": Uncertain(0, 9, 1, -1)}),
    "variance is at most 8, not 9": lambda: MomentSet({"a": Uncertain(0, 9, 1, 9)}),
    "variance is at most 14, not 15": lambda: MomentSet({"a": Uncertain(0, 9, Between(1, 2), 15)}),
    "'a' has both a variance and a std": lambda: MomentSet({"a": Uncertain(0, 9, 1, 1, std=1)}),
    "std of 'a' is negative": lambda: MomentSet({"a": Uncertain(0, 9, 1, std=-1)}),
    "at most 8, not 9. Widen": lambda: MomentSet({"a": Uncertain(0, 9, 1, std=3)}),
    "at most 0, not 1": lambda: MomentSet({"a": Uncertain(0, math.inf, 0, 1)}),
    "at most 1e\\+12, not 1e\\+13": lambda: MomentSet({"a": Uncertain(0, 1e12, 1, 1e13)}),
    "'a' has an infinite bound.*bounded variance": lambda: MomentSet({"a": Uncertain(0, math.inf, 1)}),
    "'a' has an infinite bound.*bounded mean": lambda: MomentSet({"a": Uncertain(0, math.inf, std=1)}),
    "variance is at least 0.25, not 0.1": lambda: MomentSet({"a": Uncertain(0, 9, 2.5, 0.1, integer=True)}),
    "give a 2 by 2 matrix": lambda: MomentSet(PAIR, [1, 1]),
    "not symmetric.*'a' and 'b'": lambda: MomentSet(PAIR, [[1, 0.5], [0.4, 1]]),
    "not positive semidefinite in a, b": lambda: MomentSet(PAIR, [[1, 2], [2, 1]]),
    "variance of 'a' conflicts": lambda: MomentSet(PAIR | {"a": Uncertain(-5, 5, 0, 2)}, np.eye(2)),
    r"moments\[0\] must be a Moment": lambda: MomentSet(PAIR, moments=[(abs, 1)]),
    "support must be a function": lambda: MomentSet(PAIR, support=(0, 1)),
    r"support\(w\) is a comparison": lambda: moment_system(MomentSet(PAIR, support=lambda w: w["a"] < 1)),
    r"value of moments\[0\] has shape \(2,\)": lambda: moment_system(
        MomentSet(PAIR, moments=[Moment(lambda w: w["a"], [1, 2])])
    ),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_mistakes_are_named(cause):
    with pytest.raises(InputError, match=cause):
        MISTAKES[cause]()


def test_a_set_with_one_member_survives_rounding():
    system = moment_system(MomentSet({"a": Uncertain(0.1, 0.7, 0.4, 0.09)}))
    assert system.upper.tolist() == [0, 0.09]


@pytest.mark.parametrize(
    ("std", "variance"),
    [([2, 3], [4, 9]), (Between(1, [2, 3]), Between(1, [4, 9])), (Between(-1, 2), Between(-1, 4))],
)
def test_the_variance_is_the_std_squared(std, variance):
    by_std, by_variance = (
        moment_system(MomentSet({"a": Uncertain(-9, 9, 0, **given)}))
        for given in ({"std": std}, {"variance": variance})
    )
    assert torch.equal(by_std.upper, by_variance.upper)
    assert torch.equal(by_std.lower.clamp_min(0), by_variance.lower.clamp_min(0))


def test_a_ranged_mean_widens_the_variance_and_says_so():
    system = moment_system(MomentSet({"a": Uncertain(-10, 10, Between(1, 2), 3)}))
    assert (system.centre.item(), system.lower.tolist(), system.upper.tolist()) == (
        1.5,
        [-0.5, 3],
        [0.5, 3.25],
    )
    assert "contains the stated one" in system.notes[0]
    assert not moment_system(MomentSet({"a": Uncertain(-10, 10, 1, 3)})).notes


def admits(moments, atoms, weights):
    system = moment_system(moments)
    expected = torch.from_numpy(weights) @ torch.vmap(system.features)(torch.from_numpy(atoms))
    return bool(((system.lower - 1e-12 <= expected) & (expected <= system.upper + 1e-12)).all())


@pytest.mark.parametrize("seed", range(20))
def test_the_conditions_admit_every_distribution_that_fits(seed):
    """A set smaller than the stated one would give a false guarantee."""
    random = np.random.default_rng(seed)
    atoms, weights = random.uniform(-3, 3, (5, 3)), random.dirichlet(np.ones(5))
    mean, covariance = weights @ atoms, np.cov(atoms.T, aweights=weights, ddof=0)
    below, above = random.choice([0, 0, 0.3, 2, math.inf], (2, 3))
    cubes = Moment(lambda w: w["w"] ** 3, weights @ atoms**3)

    def stated(covariance, mean):
        return MomentSet({"w": Uncertain(-9, 9, mean, shape=3)}, covariance, [cubes])

    assert admits(stated(covariance, Between(mean - below, mean + above)), atoms, weights)
    assert admits(stated(covariance, mean), atoms, weights)
    assert not admits(stated(1.001 * covariance, mean), atoms, weights)


TOO_LARGE = {
    "variables up to 'x' have at least 10,000,000 entries, and the limit is 20,000": lambda: Problem(
        {"x": Variable(0, 1, 10**7)}
    ),
    "'x' have at least 1,000,000,000,000,000,000,000,000": lambda: variables(x=Variable(0, 1, (10**8,) * 3)),
    "'y' have at least 20,001": lambda: variables(x=Variable(0, np.ones(20_000)), y=Variable(0, 1)),
    "variables have at least 30,000": lambda: Problem(dict.fromkeys(map(str, range(30_000)), Variable(0, 1))),
    "parameters up to 'w' .* the limit is 5,000": lambda: MomentSet({"w": Uncertain(0, 1, shape=10**6)}),
    "samples' rows have at least 100,000": lambda: MomentSet.from_samples(
        {"w": np.ones((2, 10**5))}, covariance=True
    ),
}


@pytest.mark.parametrize("cause", TOO_LARGE)
def test_what_is_too_large_is_refused_as_it_is_declared(cause):
    with pytest.raises(InputError, match=cause):
        TOO_LARGE[cause]()

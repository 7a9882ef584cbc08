"""Values computed in high precision lie inside the intervals and the Taylor models."""

import itertools
import math

import numpy as np
import pytest
import torch

from tests.proof import operations
from tests.proof.exact import Enclosed, Undefined, check_enclosure, mp, points_in, program_of, values_at
from tests.proof.operations import BINARY, MOVING, ON_MATRICES, UNARY
from torchrcc.enclosure import program
from torchrcc.enclosure.elementary import ACCURACY, FUNCTIONS
from torchrcc.enclosure.interval import UNDERFLOW, Interval
from torchrcc.enclosure.pointwise import UncoveredError

# Kinks, steps, poles, crests and the edges of domains.
SPECIAL = (0.0, 1.0, -1.0, 0.5, 0.05, 2.0, 3.0, -3.0, 20.0, math.pi / 2, -math.pi / 2, math.pi)
EXTREME = (5e-324, 1e-300, 1e-160, 1e-20, 700.0, 710.0, 1e17, 1e160, 1e300)


def random_boxes(random, count, size, extreme=0.1):
    """Of all widths, from none up. Many touch, straddle or just miss a special point."""
    shape = (count, size)
    anchor = np.where(random.random(shape) < 0.5, random.choice(SPECIAL, shape), random.normal(0, 1.5, shape))
    width = 10 ** random.choice([-17, -12, -6, -3, -2, -1, -1, 0, 1], shape).astype(float) * random.random(
        shape
    )
    far = random.random(shape) < extreme
    anchor = np.where(far, random.choice(EXTREME, shape) * random.choice([-1, 1], shape), anchor)
    width = np.where(far, width * abs(anchor), width)
    share = random.choice([0, 1, 0.5, 0.37, -0.1, 1.1], shape)
    return anchor - share * width, anchor + (1 - share) * width


@pytest.mark.parametrize("name", UNARY)
def test_a_function_of_one_number(name):
    (function, exact), random = UNARY[name], np.random.default_rng(1)
    boxes = random_boxes(random, 120, 1)
    _, defined = check_enclosure(function, lambda w: exact(*w), *boxes, random, SPECIAL)
    assert defined > 50


@pytest.mark.parametrize("name", BINARY)
def test_a_function_of_two_numbers(name):
    (function, exact), random = BINARY[name], np.random.default_rng(2)
    boxes = random_boxes(random, 120, 2)
    _, defined = check_enclosure(lambda w: function(*w), lambda w: exact(*w), *boxes, random, SPECIAL)
    assert defined > 100


@pytest.mark.parametrize("name", ON_MATRICES | MOVING)
def test_a_function_of_a_matrix(name):
    def moved(matrix):
        return MOVING[name](torch.tensor(matrix.astype(float))).numpy().astype(object)

    function, exact = ON_MATRICES.get(name) or (MOVING[name], moved)
    random = np.random.default_rng(3)
    boxes = random_boxes(random, 8, 6, extreme=0)
    enclosed, _ = check_enclosure(
        lambda w: function(w.reshape(2, 3)), lambda w: exact(w.reshape(2, 3)), *boxes, random, SPECIAL
    )
    assert (~enclosed.result.span.unbounded).double().mean() >= 0.5


def test_every_rule_of_the_prover_is_among_those_tested():
    functions = [(lambda w, f=f: f(w[:1])) for f, _ in UNARY.values()]
    functions += [(lambda w, f=f: f(w[0], w[1])) for f, _ in BINARY.values()]
    on_matrices = [*(pair[0] for pair in ON_MATRICES.values()), *MOVING.values()]
    functions += [(lambda w, f=f: f(w.reshape(2, 3))) for f in on_matrices]
    met = {program._name(node) for function in functions for node in program_of(function, 6).steps}
    simplified_away = {"alias", "clone", "detach", "copy"}
    assert {*program._RULES, *program.MOVES} - met <= simplified_away


def composition(random, size, depth):
    """A random function of a vector, in torch and in mpmath."""
    if depth == 0:
        index, (slope, shift) = random.integers(size), random.normal(size=2).tolist()
        return operations.same((lambda w: w[index]) if slope < 0 else (lambda w: slope * w[index] + shift))
    arity = random.integers(1, 3)
    names = list(UNARY) if arity == 1 else [*BINARY, *["add", "sub", "mul", "maximum"] * 8]
    function, exact = (UNARY | BINARY)[random.choice(names)]
    parts = [
        composition(random, size, depth - 1 if at == 0 else random.integers(depth)) for at in range(arity)
    ]
    return lambda w: function(*(part(w) for part, _ in parts)), lambda w: exact(
        *(part(w) for _, part in parts)
    )


@pytest.mark.parametrize("seed", range(6))
def test_random_compositions(seed):
    random, defined = np.random.default_rng([4, seed]), 0
    for _ in range(15):
        size = random.integers(1, 4)
        functions = composition(random, size, random.integers(2, 6))
        defined += check_enclosure(*functions, *random_boxes(random, 25, size, 0.03), random, SPECIAL)[1]
    assert defined > 400


def test_the_cases_of_a_box_cover_it():
    random, divided = np.random.default_rng(5), 0
    while divided < 20:
        function, exact = composition(random, 2, 4)
        lower = random.normal(-0.5, 0.5, (1, 2))
        upper = lower + 2 * random.random((1, 2))
        compiled = program_of(function, 2)
        whole = Enclosed(compiled, lower, upper).cases
        undecided = torch.cat(whole.open)[:, 0].nonzero()[:3, 0] if whole.open else []
        if not len(undecided):
            continue
        divided += 1
        patterns = torch.tensor(list(itertools.product((-1, 1), repeat=len(undecided))), dtype=torch.int8)
        signs = patterns.new_zeros(whole.count, len(patterns))
        signs[undecided] = patterns.T
        parts = Enclosed(compiled, *(end.repeat(len(patterns), 0) for end in (lower, upper)), signs)
        for point in [point for _ in range(3) for point in points_in(lower[0], upper[0], random, SPECIAL)]:
            try:
                at, values = values_at(exact, point)
            except Undefined:
                continue
            assert any(
                parts.admits(case, at) and parts.holds(case, at, values) for case in range(len(patterns))
            )


@pytest.mark.parametrize(
    "name", ["exp", "log", "sqrt", "sin", "tan", "tanh", "sigmoid", "softplus", "power -3"]
)
def test_the_error_of_a_smooth_function_falls_with_the_cube_of_the_width(name):
    radii = np.array([[1e-2], [1e-3]])
    errors = Enclosed(program_of(UNARY[name][0], 1), 0.8 - radii, 0.8 + radii).result.model.error.flatten()
    assert errors[1] < errors[0] / 900 < math.inf


@pytest.mark.parametrize(
    "function",
    [
        lambda w: 0 * w.exp(),
        lambda w: torch.relu(w - 5) ** 2,
        lambda w: (w * 0).sum().sin() / 3,
        torch.zeros_like,
    ],
)
def test_an_exact_zero_stays_exact(function):
    span = Enclosed(program_of(function, 2), np.full((1, 2), -1.1), np.full((1, 2), 2.3)).result.span
    assert not span.lower.any() and not span.upper.any()


@pytest.mark.parametrize("operation", ["__add__", "__mul__", "__truediv__"])
def test_arithmetic_rounds_outwards_by_one_place_at_most(operation):
    random = np.random.default_rng(6)
    bits = 2.0 ** random.choice([1, 20, 26, 27, 28, 53], (2, 1500))  # around those of an exact product
    exponents = random.choice([0, 0, 0, 3, -30, -530, -1060, 500], (2, 1500))
    left, right = np.ldexp(np.ceil(random.random((2, 1500)) * bits) / bits, exponents)
    left *= random.choice([-1, 1], 1500)
    result = getattr(Interval.point(torch.tensor(left)), operation)(Interval.point(torch.tensor(right)))
    with mp.workprec(2200):
        for x, y, lower, upper in zip(left, right, result.lower.tolist(), result.upper.tolist(), strict=True):
            if y:
                assert lower <= getattr(mp.mpf(x), operation)(mp.mpf(y)) <= upper
                assert upper <= math.nextafter(math.nextafter(lower, math.inf), math.inf)


@pytest.mark.parametrize("name", [*FUNCTIONS, "power 0.3", "power 66"])
def test_torch_is_as_accurate_as_the_prover_assumes(name):
    (function, exact), random = UNARY[name], np.random.default_rng(7)
    sizes = np.r_[10 ** random.uniform(-20, 20, 100), random.uniform(0, 750, 50), random.uniform(0, 2, 100)]
    sizes = np.r_[sizes, 1 - 10 ** random.uniform(-16, 0, 30), np.arange(1, 31) * 1001 * math.pi / 2]
    arguments = torch.tensor(np.r_[sizes, -sizes])
    for x, together in zip(arguments, function(arguments).tolist(), strict=True):
        try:
            true = exact(mp.mpf(x.item()))
        except Undefined:
            continue
        # One number alone takes another path through torch than a whole vector.
        assert max(abs(true - together), abs(true - function(x).item())) <= ACCURACY * abs(true) + UNDERFLOW


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (torch.lgamma, "lgamma"),
        (lambda w: w.sort().values, "sort"),
        (lambda w: w.long().double(), "int64"),
        (lambda w: w.div(2, rounding_mode="floor"), "rounding mode"),
        (lambda w: w.max(0).indices.double(), "indices"),
        (lambda w: w[(w[:1] > 0).long()], "index that depends"),
        (lambda w: w.index_copy(0, torch.tensor([0, 0]), w), "two writes"),
        (lambda w: (w > 0).long().masked_fill(w > 0, 0.5).double(), "masked_fill"),
        (lambda w: (w > 0).masked_fill(w > 0, -1).double(), "masked_fill"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(function, named):
    with pytest.raises(UncoveredError, match=named):
        Enclosed(program_of(function, 2), np.full((1, 2), -1.0), np.full((1, 2), 1.0))

"""Large sets: a member comes from a formula, no tensor is cubic, and the work can be ended at any point."""

import numpy as np
import pytest
import torch
from pytest import approx
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torchrcc
from torchrcc import Between, InputError, MomentSet, Uncertain
from torchrcc.ambiguity.moments.subproblem import lattice, local_search, member, moving_atoms, pieces
from torchrcc.ambiguity.moments.subproblem.arrangement import first_twins
from torchrcc.ambiguity.moments.subproblem.body import ConicBody
from torchrcc.ambiguity.moments.subproblem.failure import Failure
from torchrcc.ambiguity.moments.subproblem.goal import Goal, Role
from torchrcc.ambiguity.moments.subproblem.local_search import Starts
from torchrcc.ambiguity.moments.subproblem.moving_atoms import Kind
from torchrcc.errors import Interrupted
from torchrcc.solvers.highs import LinearProgramme
from torchrcc.solvers.watch import watching


def curved(w):
    return (w / 4).sinh().sum() - 1


def alike(size, **stated):
    return MomentSet({"z": Uncertain(-1, 1, mean=0, std=0.1, shape=size)}, **stated)


def correlated(size, reach):
    covariance = 0.01 * (0.7 * np.eye(size) + 0.3)
    return MomentSet({"z": Uncertain(-reach, reach, mean=0, shape=size)}, covariance=covariance)


class LargestTensor(TorchFunctionMode):
    numbers = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.numbers = max(self.numbers, result.numel())
        return result


MEANS = np.linspace(0.05, 0.3, 140)
LARGE = {
    "skewed": lambda: MomentSet({"z": Uncertain(0, 1, mean=MEANS, std=0.2)}),
    "ranged": lambda: MomentSet({"z": Uncertain(0, 1, mean=Between(MEANS, MEANS + 0.01), std=0.2)}),
    "integer": lambda: MomentSet({"z": Uncertain(0, 9, mean=1 + 9 * MEANS, std=1.5, integer=True)}),
    "mixed": lambda: MomentSet(
        {
            "outage": Uncertain(0, 1, mean=MEANS, std=(MEANS * (1 - MEANS)) ** 0.5, integer=True),
            "load": Uncertain(0, 1, mean=0.1, shape=3),
            "fixed": Uncertain(0, 1, mean=0.5, std=0),
        }
    ),
    "tight covariance": lambda: correlated(24, 0.2),
    "support": lambda: alike(130, support=lambda w: w["z"].square().sum() - 100),
}


@pytest.mark.parametrize("kind", LARGE)
def test_a_large_set_gets_its_member_with_no_programme(pose, monkeypatch, kind):
    monkeypatch.setattr(member, "likeliest", None)
    subproblem = pose(curved, LARGE[kind]()).subproblem
    system, found = subproblem.functions.system, subproblem.member
    scenarios = subproblem.scenarios(found.atoms.z)
    moments = torch.from_numpy(found.weights) @ torch.vmap(system.features)(scenarios)
    assert found.weights.min() > 0 and found.weights.sum() == approx(1)
    assert ((system.lower - 1e-9 <= moments) & (moments <= system.upper + 1e-9)).all()
    whole = scenarios[:, system.layout.integer]
    assert torch.equal(whole, whole.round())


def test_the_body_takes_memory_quadratic_in_the_parameters(pose):
    size = 60
    space = pose(curved, alike(size)).subproblem.space
    one = torch.ones(1, 1, dtype=torch.float64)
    with LargestTensor() as largest:
        body = ConicBody(space, torch.arange(len(space.lower)))
        matrices = body.begin(one, one)
        body.linearised(matrices, body.multipliers(matrices.form), one)
    assert largest.numbers < 20 * size**2


@pytest.mark.parametrize("mean", [0.3, Between(0.2, 0.4)])
def test_the_body_agrees_with_its_dense_forms(pose, monkeypatch, mean):
    covariance = 0.01 * (np.eye(3) + 0.5)
    known = MomentSet({"z": Uncertain(-1, 2, mean=mean, shape=3)}, covariance=covariance)
    body = pose(curved, known).subproblem._body_as_matrix._body
    monkeypatch.setitem(pieces._PIECE, "cpu", 50)
    forms = body._form(torch.eye(len(body._weights), dtype=torch.float64))
    roots = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 2, 4, 4)))
    moments, inverse = roots @ roots.mT
    assert_close(body.rows(moments), torch.einsum("iab,qab->qi", forms, moments))
    dense = torch.einsum("iab,qbc,jcd,qda->qij", forms, moments, forms, inverse)
    assert_close(body._schur(moments, inverse), dense)
    fitted = inverse.flatten(1) @ torch.linalg.pinv(forms[:-3].flatten(1))
    assert_close(body.multipliers(inverse)[:, :-3], fitted)


@pytest.mark.parametrize("reach", [0.0, 0.3, np.inf])
def test_twins_are_those_that_comparing_every_pair_finds(reach):
    for random in map(np.random.default_rng, range(3)):
        z, labels = random.random((20, 3))[random.integers(20, size=60)], random.integers(2, size=60)
        twins = (np.abs(z[:, None] - z).max(2) <= reach) & (labels[:, None] == labels)
        assert (first_twins(z, labels, reach) == twins.argmax(1)).all()


def searched(posed, seed):
    space, batch = posed.subproblem.space, posed.at.batch([posed.question()] * 2)
    duals = np.tile(np.r_[0.0, np.zeros(space.size), np.ones(space.size)], (2, 1))
    goal = Goal.on_support(space, batch, duals, (Role.LEAST_Q_LESS_LOSS,))
    z = space.tensor(space.draw(6, np.random.default_rng(seed))).reshape(2, 3, -1)
    starts = Starts(z, torch.zeros(2, 3, dtype=torch.long), [Role.LEAST_Q_LESS_LOSS] * 3)
    return posed.subproblem.search.local.run(goal, starts).z


@pytest.mark.parametrize("integer", [False, True])
def test_a_search_in_pieces_ends_where_a_whole_one_does(pose, monkeypatch, integer):
    posed = pose(curved, MomentSet({"z": Uncertain(-4, 4, mean=0.2, std=1, shape=5, integer=integer)}))
    whole = [searched(posed, seed) for seed in range(3)]
    for budget in (pieces._PIECE, local_search._TOGETHER, lattice._TOGETHER):
        monkeypatch.setitem(budget, "cpu", 60)
    assert_close([searched(posed, seed) for seed in range(3)], whole, atol=1e-3, rtol=0)
    # The engine's own check is never due here, so it is a look between two pieces that ends the search.
    with watching(lambda: True), pytest.raises(Interrupted):
        searched(posed, 0)


def test_a_step_that_is_too_large_is_left_to_the_linear_programme(pose, monkeypatch):
    posed = pose(lambda w: w.sum() - 0.3, alike(1))
    monkeypatch.setattr(moving_atoms, "_LARGEST_STEP", 1)
    start = posed.start([-0.1, 0.1], [0.4])
    ends = posed.subproblem.improved(posed.at, Kind.PROBABILITY, [posed.question()], [start])
    assert ends == [Failure.TOO_LARGE]


def test_a_large_programme_is_not_begun_once_the_run_is_overdue():
    matrix, ones = np.ones((300, 400)), np.ones(300)
    programme = LinearProgramme(matrix, (ones, ones), (np.zeros(400), np.ones(400)))
    with watching(lambda: True), pytest.raises(Interrupted):
        programme.minimise(np.ones(400))


@pytest.fixture
def no_grace(monkeypatch):
    monkeypatch.setattr("torchrcc.planning.jobs._GRACE_SECONDS", 0.0)


def test_a_run_with_no_time_for_a_search_has_true_bounds(no_grace):
    risk = torchrcc.worst_case_probability(lambda w: curved(w["z"]), alike(20), time_limit=0)
    assert (risk.lower, risk.upper) == (0, 1)


def test_a_set_whose_member_takes_too_long_is_refused_by_name(no_grace):
    with pytest.raises(InputError, match=r"time_limit.*324 moments"):
        torchrcc.worst_case_probability(lambda w: curved(w["z"]), correlated(24, 0.2), time_limit=0)


def test_a_cloud_that_cannot_fit_is_refused_by_name(pose, monkeypatch):
    monkeypatch.setattr("torchrcc.diffusion.allocation.memory_of", lambda device: 1e6)
    with pytest.raises(InputError, match=r"40 moments of 20 parameters.*GB"):
        pose(curved, alike(20))

"""An input that changes after it is read either counts at the next call, or is refused."""

import copy
import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx

from tests.reference.models import Formula
from torchrcc import (
    Between,
    InputError,
    Moment,
    MomentSet,
    NetworkProblem,
    Outcome,
    SampleSet,
    Uncertain,
    Variable,
    solve,
    worst_case_probability,
)
from torchrcc.formulation.traced import trace_problem

ROWS = np.arange(1.0, 201)
COPIES = [copy.deepcopy, lambda known: pickle.loads(pickle.dumps(known))]


def cover(known, **settings):
    def forward(x, w):
        return Outcome(x["x"], chance={"cover": w["d"].sum() - x["x"]})

    return Formula(forward, {"x": Variable(0, 300)}, known, delta=0.1, **settings)


def identity(known):
    """Returns all that the solver knows of a set, in a form that can be compared."""
    ambiguity = trace_problem(cover(known)).ambiguity
    stated, (figures, _, data) = ambiguity.support.stated, ambiguity.identity()
    return stated.lower.tolist(), stated.upper.tolist(), figures, data, ambiguity.describe()


def demand(mean=100, std=5, **more):
    return MomentSet({"d": Uncertain(50, 150, mean=mean, std=std)}, **more)


@pytest.mark.parametrize("presolve", [True, False])
def test_a_new_parameter_counts(presolve):
    """Cantelli's bound at δ = 0.1 is three standard deviations above the mean."""
    problem = cover(demand())
    problem.uncertainty.parameters["d"] = Uncertain(50, 150, mean=100, std=10)
    assert solve(problem, presolve=presolve, prove=False).objective == approx(130, rel=3e-4)


def test_each_attribute_of_a_moment_set_counts():
    known = demand(std=None, covariance=[[25.0]])
    for name, value in [
        ("covariance", [[100.0]]),
        ("covariance", None),
        ("moments", Moment(lambda w: (w["d"] - 100).abs(), 4)),
        ("support", lambda w: w["d"] - 120),
        ("parameters", {"e": Uncertain(0, 1), "d": Uncertain(0, 200, mean=90)}),
    ]:
        setattr(known, name, value)
        fresh = MomentSet(known.parameters, known.covariance, known.moments, known.support)
        assert identity(known) == identity(fresh)


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor, pd.Series])
def test_an_edit_of_a_declared_array_counts(kind):
    mean, value = kind([100.0]), kind([4.0])
    known = demand(mean, moments=[Moment(lambda w: (w["d"] - 100).abs(), Between(0, value))])
    mean[0], value[0] = 101.0, 4.5
    fresh = demand([101.0], moments=[Moment(lambda w: (w["d"] - 100).abs(), Between(0, [4.5]))])
    assert identity(known) == identity(fresh)


def test_an_edit_of_a_covariance_counts_in_a_probability():
    covariance = pd.DataFrame([[25.0]], ["d"], ["d"])
    known = demand(std=None, covariance=covariance)
    covariance.loc["d", "d"] = 100
    assert worst_case_probability(lambda w: w["d"] - 120, known).upper == approx(0.2, rel=1e-4)


def test_a_bad_change_is_refused_until_it_is_undone():
    known = demand()
    before, old = identity(known), known.parameters["d"]
    known.parameters["d"] = Uncertain(0, 10, mean=100)
    for _ in range(2):
        with pytest.raises(InputError, match="outside its range"):
            identity(known)
    known.parameters["d"] = old
    assert identity(known) == before


def test_a_changed_estimate_keeps_its_labels_and_says_that_it_was_changed():
    known = MomentSet.from_samples({"d": pd.DataFrame({"a": ROWS, "b": ROWS % 7})})
    known.parameters["d"] = Uncertain(0, 300, mean=[100, 3])
    assert "changed" in trace_problem(cover(known)).ambiguity.notes[-1]
    assert known._layout.labels == ("a", "b")


@pytest.mark.parametrize(
    "item, name",
    [
        (Variable(0, 1), "upper"),
        (Uncertain(0, 1), "mean"),
        (Between(0, 1), "lower"),
        (Moment(abs, 1), "value"),
    ],
)
def test_a_declaration_says_to_build_a_new_one(item, name):
    with pytest.raises(FrozenInstanceError, match=f"Build a new {type(item).__name__}"):
        setattr(item, name, 2)


def test_the_radius_the_scale_and_the_confidence_count():
    known, settings = SampleSet({"d": ROWS}, {"d": (0, None)}), {}
    for name, value in [
        ("radius", 0.1),
        ("radius", None),
        ("confidence", 0.9),
        ("scale", {"d": 2}),
        ("radius", 0),
    ]:
        setattr(known, name, value)
        settings[name] = value
        assert identity(known) == identity(SampleSet({"d": ROWS}, {"d": (0, None)}, **settings))
    known = SampleSet({"d": ROWS}, radius=1)
    known.scale["d"].fill_(3)
    assert identity(known) == identity(SampleSet({"d": ROWS}, radius=1, scale={"d": 3}))
    known.radius = -1
    with pytest.raises(InputError, match="radius is -1"):
        identity(known)


@pytest.mark.parametrize("name", ["parameters", "support", "samples"])
def test_the_rest_of_a_sample_set_is_refused(name):
    known = SampleSet({"d": ROWS}, radius=0)
    setattr(known, name, {"d": Uncertain(0, 500)})
    with pytest.raises(InputError, match=f"{name} cannot be changed. Build a new SampleSet"):
        identity(known)


@pytest.mark.parametrize("make", [SampleSet, MomentSet.from_samples])
@pytest.mark.parametrize("kind", [list, np.array, torch.tensor, pd.Series, pd.DataFrame])
def test_an_edit_of_the_samples_is_told_by_the_set_and_by_its_later_copies(make, kind):
    samples = pd.DataFrame({"d": ROWS}) if kind is pd.DataFrame else {"d": kind(ROWS.tolist())}
    known = make(samples)
    before, earlier = identity(known), [copied(known) for copied in COPIES]
    samples["unread"] = ROWS
    assert identity(known) == before
    if kind is pd.DataFrame:
        samples.loc[3, "d"] = 9.0
    else:
        samples["d"][3] = 9.0
    for stale in [known, *(copied(known) for copied in COPIES)]:
        with pytest.warns(UserWarning, match=r"samples\['d'\] has been changed in place.* Build a new"):
            assert identity(stale) == before
            assert any("still has the old values" in note for note in stale._ambiguity_set().notes)
    assert all(identity(each) == before for each in earlier)


@pytest.mark.parametrize("copied", COPIES)
def test_a_copy_changes_by_itself(copied):
    moments, rows = demand(), SampleSet({"d": ROWS}, radius=0)
    wider, ball = copied(moments), copied(rows)
    wider.parameters["d"], ball.radius = Uncertain(50, 150, mean=100, std=10), 1
    assert [identity(each) for each in (moments, wider)] == [identity(demand(std=std)) for std in (5, 10)]
    assert [identity(each) for each in (rows, ball)] == [
        identity(SampleSet({"d": ROWS}, radius=r)) for r in (0, 1)
    ]


def test_a_problems_attributes_count_and_are_checked():
    problem, upper = cover(demand()), np.array(300.0)
    problem.variables["x"], problem.delta, problem.uncertainty = Variable(0, upper), 0.2, demand(std=10)
    assert solve(problem).objective == approx(120, rel=1e-4)
    upper[()], problem.maximize = 250, True
    assert solve(problem).objective == approx(250)
    problem.measure = "mean"
    with pytest.raises(InputError, match="measure is 'mean'"):
        solve(problem)


def test_a_changed_network_does_not_keep_the_bound_of_its_file():
    problem = NetworkProblem("haverly_sulphur")
    assert copy.deepcopy(problem).solver_hints().bound is not None
    wider, known = copy.deepcopy(problem), problem.uncertainty
    wider.variables["flow"] = Variable(0, 1e9, shape=len(problem.variables["flow"].upper))
    known.support = lambda w: next(iter(w.values())) - 1e9
    assert [each.solver_hints().bound for each in (wider, problem)] == [None, None]


@pytest.mark.parametrize("presolve", [True, False])
def test_a_modules_tensors_and_numbers_count_though_code_is_kept_between_solves(presolve):
    def scaled():
        def forward(x, w):
            return Outcome(x["x"], chance={"cover": own.gain * own.weight * w["d"] + own.shift - x["x"]})

        own = Formula(forward, {"x": Variable(0, 900)}, demand(), delta=0.1)
        own.register_buffer("gain", torch.ones((), dtype=torch.float64))
        own.weight, own.shift = torch.nn.Parameter(torch.ones(())), 0.0
        return own

    def optimum(problem):
        return solve(problem, presolve=presolve, prove=False, particles=16).objective

    problem = scaled()
    assert optimum(problem) == approx(115, rel=3e-4)
    problem.gain.mul_(2)
    problem.weight.data.mul_(3)
    problem.shift = 10.0
    assert optimum(problem) == approx(700, rel=3e-4)
    # What was kept of the first solve must not have changed with the first problem's tensors.
    assert optimum(scaled()) == approx(115, rel=3e-4)

"""A Series or a DataFrame is matched by its labels, or refused."""

import itertools

import numpy as np
import pandas as pd
import pytest

from torchrcc import (
    Between,
    InputError,
    Moment,
    MomentSet,
    NetworkProblem,
    Problem,
    Uncertain,
    Variable,
    audit,
)
from torchrcc import worst_case_probability as probability
from torchrcc.model.layout import Layout

MATRIX = np.array([[1, 0.1, 0.2], [0.1, 4, 0.3], [0.2, 0.3, 9]])
AB, BA = pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 4.0, "a": 3.0})
PAIR = {"a": Uncertain(-30, 30, 0), "b": Uncertain(-30, 30, 0)}
WIDE = Uncertain(-9, 9)
WAYS_TO_DECLARE = {
    ("a", "b", "c"): dict.fromkeys("abc", WIDE),
    ("r[0]", "r[1]", "c"): {"r": Uncertain(-9, 9, shape=2), "c": WIDE},
    ("oil", "gas", "c"): {"r": Uncertain(-9, 9, pd.Series({"oil": 0, "gas": 1})), "c": WIDE},
    (2, 0, 1): {"r": Uncertain(-9, 9, pd.Series([0, 0, 0], index=[2, 0, 1]))},
}


def frame(rows, columns=None):
    return pd.DataFrame(np.eye(2), index=list(rows), columns=list(columns or rows))


def variables(**declared):
    return Layout("variable", declared, Variable)


def test_a_probability_uses_the_variance_of_its_own_parameter():
    covariance = pd.DataFrame([[9.0, 0], [0, 1]], index=["b", "a"], columns=["b", "a"])
    risk = probability(lambda w: w["a"] - 3, MomentSet(PAIR, covariance))
    assert risk.upper == pytest.approx(1 / (1 + 3**2), abs=1e-4)  # Cantelli's inequality


@pytest.mark.parametrize("labels", WAYS_TO_DECLARE, ids=str)
def test_a_covariance_may_have_its_rows_and_columns_in_any_order(labels):
    table = pd.DataFrame(MATRIX, index=labels, columns=labels)
    for rows, columns in itertools.product(map(list, itertools.permutations(range(3))), repeat=2):
        ends = Between(table.iloc[rows, columns], 2 * table.iloc[columns, rows])
        lower, upper = MomentSet(WAYS_TO_DECLARE[labels], ends)._covariance
        assert (lower.tolist(), upper.tolist()) == (MATRIX.tolist(), (2 * MATRIX).tolist())


def test_a_table_that_nobody_labelled_is_read_by_position():
    known = MomentSet(dict.fromkeys("abc", WIDE), pd.DataFrame(MATRIX))
    assert known._covariance.lower.tolist() == MATRIX.tolist()
    assert variables(x=Variable(pd.Series([0, 1]), AB)).lower.tolist() == [0, 1]


def test_a_declarations_labels_name_its_entries():
    layout = variables(x=Variable(AB, 5 * AB), grid=Variable(0, frame("pq", "ab") + 1))
    assert layout.upper.tolist() == [5, 10, 2, 1, 1, 2]
    grid = pd.DataFrame([[8, 7], [6, 5]], index=["q", "p"], columns=["b", "a"])
    assert layout.pack({"x": BA, "grid": grid}).tolist() == [3, 4, 5, 6, 7, 8]


def test_entries_may_be_labelled_by_their_own_names():
    backwards = pd.Series({"x[1]": 2, "x[0]": 1})
    assert variables(x=Variable(0, backwards)).upper.tolist() == [1, 2]
    assert variables(x=Variable(0, 9, 2)).pack({"x": backwards}).tolist() == [1, 2]
    known = MomentSet({"x": Uncertain(-9, 9, backwards, Between(0, 2 * backwards))})
    assert (known._mean.lower.tolist(), known._covariance.upper.diag().tolist()) == ([1, 2], [2, 4])


def test_a_moments_value_may_have_its_parameters_labels():
    known = MomentSet({"r": Uncertain(-9 * AB, 9)}, moments=[Moment(lambda w: w["r"] ** 2, AB)])
    assert known._ambiguity_set().system.upper.tolist() == [1, 2]


REFUSALS = {
    "covariance is labelled 'a', 'c', and lacks 'b'": lambda: MomentSet(PAIR, frame("ac")),
    "covariance is labelled 'a', 'a'": lambda: MomentSet(PAIR, Between(0, frame("ab", "aa"))),
    r"Label it 'r\[0\]', 'r\[1\]', or use .to_numpy": lambda: MomentSet(
        {"r": Uncertain(-9, 9, shape=2)}, frame("ab")
    ),
    "upper bound of variable 'x' has the labels 'b', 'a', but the lower.*'a', 'b'": lambda: variables(
        x=Variable(AB, BA)
    ),
    "variance of uncertain parameter 'r' has the labels 'b', 'a'": lambda: MomentSet(
        {"r": Uncertain(-9, 9, AB, BA)}
    ),
    "greatest mean.*labels 'b', 'a'": lambda: MomentSet({"r": Uncertain(-9, 9, Between(AB, BA))}),
    "labels 1, 0, but": lambda: variables(x=Variable(pd.Series([0, 1]), pd.Series([3, 2], index=[1, 0]))),
    r"\(item 2\) has the labels 'b', 'a'": lambda: variables(x=Variable(0, [AB, BA])),
    "upper bound of variable 'x' is labelled 'a'": lambda: variables(x=Variable(0, AB[:1], 3)),
    "variable 'y' has the labels 'b', 'a', but the variable 'x'": lambda: variables(
        x=Variable(0, AB), y=Variable(0, BA)
    ),
    "parameter 'r' has the labels 'b', 'a', but the variable 'x'": lambda: Problem(
        {"x": Variable(0, AB)}, MomentSet({"r": Uncertain(0, 9, BA)})
    ),
    "parameter 's' has the labels 'b', 'a'": lambda: Problem(
        {"x": Variable(0, AB)}, MomentSet.from_samples({"s": frame("pq", "ba")})
    ),
    "value of variable 'x' is labelled 'a', 'b'": lambda: variables(x=Variable(0, 9, 2)).pack({"x": AB}),
    r"moments\[0\] has the labels 'b', 'a'": lambda: MomentSet(
        {"r": Uncertain(-9, 9, AB)}, moments=[Moment(lambda w: w["r"] ** 2, Between(0, BA))]
    ),
    "value of variable 'flow' is labelled": lambda: audit(
        NetworkProblem("haverly1"), {"share": [0, 1], "flow": pd.Series(0.0, index=list("pqrs"))}
    ),
    "'c1 -> o1' has labels of its own": lambda: audit(NetworkProblem("haverly1"), {"c1 -> o1": AB}),
    "upper bound of variable 'x' has a masked value": lambda: variables(
        x=Variable(0, np.ma.masked_equal([1, 999], 999))
    ),
    "covariance has a masked value": lambda: MomentSet(PAIR, list(np.ma.masked_equal(np.eye(2), 0))),
    "mean of .*'r' must be a number": lambda: MomentSet({"r": Uncertain(0, 9, np.timedelta64(3, "D"))}),
    "upper bound of variable 'x' must be a number": lambda: variables(
        x=Variable(0, pd.Series(pd.date_range("2024", periods=2, tz="UTC")))
    ),
    "lower bound of variable 'x' must be a number": lambda: variables(x=Variable(np.array([1j]), 2)),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_what_cannot_be_matched_is_refused(cause):
    with pytest.raises(InputError, match=cause):
        REFUSALS[cause]()

"""A newcomer's mistake gets a message that names the item and the remedy."""

import math

import numpy as np
import pytest
import torch

import torchrcc
from tests.reference.models import Formula, cantelli, single, standard, threshold
from tests.reference.solving import solved
from torchrcc import MomentSet, Outcome, Uncertain, Variable

SIZE = {"size": Variable(0, 10)}


def plain(x, w):
    return Outcome(x["size"], chance={"fits": w["w"] - x["size"]})


def model(outcome):
    return lambda: Formula(outcome, SIZE, standard())


def declared(variables=SIZE, parameter=None, **settings):
    return lambda: Formula(plain, variables, MomentSet(parameter) if parameter else standard(), **settings)


MISTAKES = {
    "reversed bounds": (declared({"size": Variable(10, 0)}), "size", "swap"),
    "one reversed entry": (declared({"size": Variable([0, 5], [1, 4])}), "size[1]", "swap"),
    "an infinite bound": (declared({"size": Variable(0, math.inf)}), "size", "finite bounds"),
    "a reversed range": (declared(parameter={"load": Uncertain(1, 0)}), "load", "swap"),
    "an infinite range": (declared(parameter={"load": Uncertain(-math.inf, 0)}), "load", "finite bounds"),
    "a mean outside the range": (declared(parameter={"load": Uncertain(0, 1, 2)}), "load", "widen the range"),
    "δ = 1": (declared(delta=1), "delta", "[0, 1)"),
    "δ as a percentage": (declared(delta=5), "delta", "0.05"),
    "a negative δ": (declared(delta={"fits": -0.1}), "fits", "[0, 1)"),
    "an unknown name in δ": (declared(delta={"fits": 0.1, "fist": 0.1}), "fist", "'fits'"),
    "a missing name in δ": (declared(delta={"objective": 0.1}), "fits", "Add"),
    "an unknown variable": (model(lambda x, w: Outcome(x["sise"])), "sise", "'size'"),
    "a vector objective": (model(lambda x, w: Outcome(x["size"].expand(2))), "objective", ".sum()"),
    "an uncertain equality": (
        model(lambda x, w: Outcome(0, {"meets": x["size"] - w["w"]})),
        "meets",
        "chance",
    ),
    "an uncertain inequality": (
        model(lambda x, w: Outcome(0, inequalities={"covers": torch.relu(w["w"] - 9.9) - x["size"]})),
        "covers",
        "chance",
    ),
    "an if": (model(lambda x, w: Outcome(x["size"] if w["w"] > 0 else 0)), "test_mistakes.py", "torch.where"),
    "an item": (model(lambda x, w: Outcome(x["size"].item())), ".item()", "torch"),
    "Python's min": (model(lambda x, w: Outcome(min(x["size"], w["w"]))), "min(", "torch.minimum"),
    "NumPy": (model(lambda x, w: Outcome(np.exp(x["size"]))), "NumPy", "torch's own"),
    "a comparison": (
        model(lambda x, w: Outcome(0, chance={"fits": w["w"] < x["size"]})),
        "fits",
        "difference",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_the_message_names_the_item_and_the_remedy(name):
    build, item, remedy = MISTAKES[name]
    with pytest.raises(ValueError) as raised:
        torchrcc.solve(build(), time_limit=0)  # with no time, an error found only by searching is missed
    assert item in str(raised.value)
    assert remedy in str(raised.value)


def test_a_confidence_given_as_delta_draws_a_warning():
    with pytest.warns(UserWarning, match="risk.*not the confidence.*0.05"):
        threshold(standard(), 0.95)


def test_a_float32_submodule_just_works():
    layer = torch.nn.Linear(2, 1)
    layer.load_state_dict({"weight": torch.tensor([[3.0, 4.0]]), "bias": torch.tensor([1.0])})
    problem = Formula(
        lambda x, w: Outcome(x["t"], chance={"below": layer(w["w"]) - x["t"]}),
        {"t": Variable(0, 50)},
        single(-10, 10, 0, shape=(2,), covariance=torch.eye(2)),
    )
    problem.layer = layer
    solved(problem, 1 + 5 * cantelli(0.05))
    assert layer.weight.dtype == torch.float32


def test_a_set_that_no_search_can_enter_is_not_called_empty():
    """Ten independent coins fit it, but no slope leads to them."""
    coins = single(-1, 2, 0.02, shape=(10,), support=lambda w: (w["w"] * (1 - w["w"])).abs().sign().max())
    with pytest.raises(torchrcc.InputError, match="The search found no") as raised:
        torchrcc.worst_case_probability(lambda w: w["w"].sum() - 1.5, coins)
    assert "No distribution fits" not in str(raised.value)

import numpy as np
import torch
from pytest import approx

from tests.planning.parts import run_of
from tests.reference.models import Formula
from torchrcc import MomentSet, Outcome, Uncertain, Variable
from torchrcc.ambiguity.cuts import Cut, evaluator, size_of_terms


def test_a_cut_is_a_weighted_sum_or_a_least_and_a_weight_may_be_zero():
    def forward(x, w):
        return Outcome(x["x"], chance={"low": w["w"] * x["x"]})

    losses = run_of(Formula(forward, {"x": Variable(0, 3)}, MomentSet({"w": Uncertain(1, 5)}))).losses
    scenarios, entries = np.array([[1.0], [3.0], [5.0]]), np.zeros(3, dtype=int)
    cuts = [Cut(scenarios, entries, np.array([0, 0.25, 0.75]), offset=1.0), Cut(scenarios, entries, None)]
    values, gradients = evaluator(cuts, losses)(losses.example[0].new_tensor([2.0]))
    assert values == approx([1 + 2 * 4.5, 2]) and gradients[:, 0] == approx([4.5, 1])


def test_every_entry_of_an_indicator_cut_has_its_own_size():
    """An entry with no size would get no margin, and then fail its audit by a rounding error."""

    def forward(x, w):
        return Outcome(x["x"], chance={"both": torch.stack([w["w"] - 1e-3 * x["x"], w["w"] - 1e3 * x["x"]])})

    losses = run_of(Formula(forward, {"x": Variable(0, 3)}, MomentSet({"w": Uncertain(1, 5)}))).losses
    cut = Cut(np.array([[1.0], [3.0]]), np.array([1, 0]), None)
    assert size_of_terms([cut], losses, losses.example[0].new_tensor([2.0])) == approx([2e-3, 2e3])

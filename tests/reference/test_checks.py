"""The independent checks accept a right answer and refuse each kind of wrong one."""

from dataclasses import replace

import pytest
import torch
from pytest import approx

from tests.reference.cases import PROBABILITIES, above
from tests.reference.checks import check_risk
from tests.reference.grid import grid_probability
from tests.reference.models import single, standard
from torchrcc import Risk


def doubles(*numbers):
    return torch.tensor(numbers, dtype=torch.float64)


CANTELLI = Risk(0.2, 0.2, False, {"w": doubles(2, -0.5)}, doubles(0.2, 0.8), torch.tensor([True, False]))


@pytest.mark.parametrize(
    ("risk", "uncertainty", "complaint"),
    [
        (replace(CANTELLI, lower=0.19), standard(), "failing mass"),
        (replace(CANTELLI, weights=doubles(0.2, 0.7)), standard(), "weights"),
        (CANTELLI, single(-10, 10, 0, 1.0001), "moments"),
        (CANTELLI, standard(1.95), "range"),
        (CANTELLI, standard(support=lambda w: 1 - w["w"] ** 2), "support"),
    ],
)
def test_a_wrong_distribution_is_refused(risk, uncertainty, complaint):
    check_risk(CANTELLI, standard(), above(1.9))
    with pytest.raises(AssertionError, match=complaint):
        check_risk(risk, uncertainty, above(1.9))


@pytest.mark.parametrize("name", ["A1", "A2", "A3", "A4", "A5", "A6"])
def test_the_grid_reaches_the_known_value(name):
    case = PROBABILITIES[name]
    assert grid_probability(case.event, case.uncertainty, 2001) == approx(case.value, abs=1e-4)

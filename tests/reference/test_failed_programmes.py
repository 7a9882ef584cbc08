"""If HiGHS finds no optimum, nothing false follows."""

import pytest

import torchrcc
from tests.reference.models import Formula, single, standard
from torchrcc import InputError, Outcome, Variable
from torchrcc.solvers.highs import LinearProgramme
from torchrcc.solvers.programmes import Failure


@pytest.fixture(autouse=True)
def no_optimum(monkeypatch):
    monkeypatch.setattr(LinearProgramme, "minimise", lambda self, cost: Failure.NUMERICAL_TROUBLE)


def test_a_set_is_not_called_empty():
    with pytest.raises(InputError, match="The search found no distribution"):
        torchrcc.worst_case_probability(lambda w: w["w"] - 0.5, single(0, 1, 0.01, 0.009))


@pytest.mark.parametrize("measure", ["var", "cvar"])
def test_a_guarantee_still_holds(measure):
    """A mass of 0.1 reaches Cantelli's point, 3. The steps keep Newton's method from the answer."""
    problem = Formula(
        lambda x, w: Outcome(x["x"] + (2 * w["w"]).floor() / 2 + 0.5),
        {"x": Variable(0, 1)},
        standard(),
        delta=0.1,
        measure=measure,
    )
    assert torchrcc.audit(problem, {"x": 0}, prove=False, time_limit=3).objective >= 3

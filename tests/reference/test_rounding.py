"""A chance constraint that can be met only exactly is named. No failure is excused for being small."""

import pytest
import torch

import torchrcc
from tests.reference.models import Formula, single
from tests.reference.solving import solved
from torchrcc import InputError, Outcome, Variable


def dispatch(balance):
    """Two plants share the load by a linear rule. At best the cheaper runs at 70 + 0.4 (w − 100)."""

    def outcome(x, w):
        power = x["base"] + x["share"] * (w["w"] - 100)
        limits = torch.cat([power - torch.tensor([90.0, 100.0]), -power])
        chance = {"balance": balance(power.sum() - w["w"]), "limits": limits}
        return Outcome(x["base"][0] + 3 * x["base"][1], chance=chance)

    variables = {"base": Variable(0, 150, shape=(2,)), "share": Variable(-1, 2, shape=(2,))}
    return Formula(outcome, variables, single(50, 150, 100, 25), delta=0)


@pytest.mark.parametrize("balance", [torch.abs, lambda gap: torch.stack([gap, -gap])])
def test_an_exact_balance_is_refused_by_name(balance):
    with pytest.raises(InputError, match=r"chance\['balance'\] can be met only exactly.*tolerance"):
        torchrcc.solve(dispatch(balance))


@pytest.mark.parametrize("seed", range(4))
def test_the_tolerance_that_the_refusal_suggests_works(seed):
    solved(dispatch(lambda gap: gap.abs() - 1e-6), 70 + 3 * 30, seed=seed)


@pytest.mark.parametrize(("surplus", "hairline"), [(1e-12, True), (1e-3, False)])
def test_a_tiny_failure_counts_in_any_units_and_is_called_tiny(surplus, hairline):
    plan = {"base": [70, 30 + surplus], "share": [0.5, 0.5]}
    result = torchrcc.audit(dispatch(lambda gap: 1e-15 * gap), plan, prove=False)
    risk = result.risks["balance"]
    assert result.status == "infeasible" and risk.upper == 1
    assert any("only by a hair" in note for note in risk.notes) == hairline

"""prove="auto": a proof where it is cheap, and otherwise the answer as it is without one."""

import pytest
import torch
from pytest import approx

from tests.proof.test_means import of
from tests.proof.test_solving import NEEDLE_RISK, NEEDLES, PLACE, hidden_load
from tests.reference.models import DocumentedNewsvendor, Formula, standard, threshold
from torchrcc import InputError, Outcome, Variable, audit, solve, worst_case_probability
from torchrcc.ambiguity.moments.proof import attempts as proofs
from torchrcc.app.settings import Settings
from torchrcc.enclosure.bounding import Bounder
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.checking import check_result
from torchrcc.planning.options import Options
from torchrcc.running.session import Session

BEST_PROFIT = 5 * (100 - 5 * 19**0.5)  # Cantelli at δ = 0.05


def as_shown(result):
    bounds = {name: (risk.lower, risk.upper, risk.proved, risk.notes) for name, risk in result.risks.items()}
    return result.status, result.objective, result.objective_proved, result.notes, bounds


def test_a_value_at_risk_is_proved_for_the_same_plan():
    result, plain = solve(DocumentedNewsvendor()), solve(DocumentedNewsvendor(), prove=False)
    assert result.objective_proved and result.risks["objective"].proved and not plain.objective_proved
    assert result.objective == plain.objective == approx(BEST_PROFIT, rel=1e-4)
    assert check_result(trace_problem(DocumentedNewsvendor()), result, Options()).status == "solved"


@pytest.mark.parametrize("shift", [0, 1.99, 1e6])
def test_a_mean_gives_up_little(shift):
    problem = of(lambda w: w - shift, "cvar")
    result, plain = (audit(problem, {"t": 0}, prove=prove) for prove in ("auto", False))
    assert result.objective_proved and result.objective >= 2 - shift
    assert result.objective == approx(plain.objective, rel=5e-5)


def test_the_room_of_a_mean_does_not_break_a_level_that_is_met():
    result = audit(of(lambda w: w, "cvar"), {"t": 0}, 2.00001)
    assert result.status == "solved" and result.objective_proved and 2 <= result.objective <= 2.00001


def test_a_risk_is_proved_closely():
    for risk in (
        worst_case_probability(lambda w: w["w"] - 3, standard()),
        audit(threshold(standard(), 0.5), {"t": 3}).risks["below"],
    ):
        assert risk.proved and 0.1 <= risk.upper <= 0.1 + 1e-4


def test_a_counterexample_goes_back_into_the_solve():
    result = solve(hidden_load())
    assert result.status == "solved" and result.objective == approx(PLACE + 3, abs=1e-3)
    risk = worst_case_probability(lambda w: NEEDLES["a step"](w["w"]), standard())
    assert risk.lower == approx(NEEDLE_RISK, abs=1e-4)


@pytest.mark.parametrize("measure", ["var", "cvar"])
def test_an_operation_that_is_not_covered_leaves_no_trace_and_encloses_nothing(measure, monkeypatch):
    monkeypatch.delattr(Bounder, "assess")
    problem = of(lambda w: (w + 12).lgamma(), measure)
    assert as_shown(audit(problem, {"t": 0})) == as_shown(audit(problem, {"t": 0}, prove=False))


def test_a_proof_that_is_too_long_leaves_no_trace_and_leaves_work_for_the_next():
    def forward(x, w):
        # Enclosures cannot see that the two terms cancel.
        noise = torch.sin(1e4 * w["w"]) - torch.sin(1e4 * w["w"] + 0 * x["t"])
        below = w["w"].sum() + 1e3 * noise.sum() - x["t"]
        return Outcome(x["t"], chance={"below": below, "simple": w["w"][0] - x["t"]})

    problem = Formula(forward, {"t": Variable(0, 10)}, standard(shape=(2,)), delta=0.2)
    result = audit(problem, {"t": 6})
    assert result.status == "solved" and not result.risks["below"].proved
    plain = audit(problem, {"t": 6}, prove=False)
    assert result.notes == plain.notes and as_shown(result)[4]["below"] == as_shown(plain)[4]["below"]
    assert result.risks["simple"].proved


def test_a_stop_during_the_proof_takes_nothing_from_the_answer(monkeypatch):
    begun, prove = [], proofs.prove
    monkeypatch.setattr(
        proofs, "prove", lambda *args, **keywords: begun.append(1) or prove(*args, **keywords)
    )
    problem = trace_problem(threshold(standard(), 0.2))
    for job in (
        lambda session: session.solve(problem),
        lambda session: session.audit(problem, {"t": 3}, None),
    ):
        begun.clear()
        result = job(Session(Options(presolve=False), cancelled=lambda: bool(begun)))
        assert result.status == "solved" and not result.risks["below"].proved and not result.notes


def test_a_checkpoint_written_without_proofs_resumes(tmp_path):
    file = tmp_path / "checkpoint.zip"
    solve(of(torch.relu, "expectation"), prove=False, max_rounds=1, checkpoint=file, checkpoint_every=0)
    with pytest.raises(InputError, match="prove was False and is True"):
        solve(of(torch.relu, "expectation"), prove=True, checkpoint=file)
    result = solve(of(torch.relu, "expectation"), checkpoint=file)
    assert result.objective_proved and result.objective == approx(0.5, rel=1e-4)


@pytest.mark.parametrize(("typed", "meant"), [("auto", "auto"), ("yes", True), (0, False), (True, True)])
def test_the_command_takes_auto_and_every_spelling_of_a_switch(typed, meant):
    assert Settings(prove=typed).options().prove == meant and Settings().options().prove == "auto"

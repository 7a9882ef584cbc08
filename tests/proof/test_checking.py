"""A stored result is checked again with no search, and a changed one is rejected."""

import json
import math
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.reference.models import DocumentedNewsvendor, Formula, standard, threshold
from torchrcc import MomentSet, Outcome, SampleSet, Uncertain, Variable, audit
from torchrcc.diffusion.engine import Engine
from torchrcc.errors import InputError
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.checking import check_result
from torchrcc.planning.options import Options
from torchrcc.results.evidence import can_be_checked
from torchrcc.results.file import read_result, write_result

SAMPLE = Path(__file__).with_name("newsvendor_result.json")  # in format 1


def check(problem, result, **options):
    return check_result(trace_problem(problem), result, Options(**options))


def changed(result, certificate=None, **fields):
    ((name, risk),) = result.risks.items()
    risk = replace(risk, certificate=replace(risk.certificate, **certificate or {}), **fields)
    return replace(result, risks={name: risk})


def assert_rejected(checked, cause=""):
    (risk,) = checked.risks.values()
    assert checked.status == "unproved" and not risk.proved and cause in risk.notes[0]
    assert risk.upper == risk.proved_upper and "(proved)" not in str(checked)


@pytest.fixture
def stored():
    return read_result(SAMPLE)


@pytest.fixture(scope="module", params=[True, False], ids=["closed form", "dual function"])
def audited(request):
    """P(w > 3) ≤ 0.1, of the 0.11 that is allowed."""
    return audit(threshold(standard(), 0.11), {"t": 3}, prove=True, presolve=request.param)


def test_a_stored_proof_holds_with_no_search(stored, monkeypatch):
    monkeypatch.delattr(Engine, "__init__")
    checked = check(DocumentedNewsvendor(), stored)
    assert checked.status == "solved" and checked.objective == stored.objective
    assert checked.risks["objective"].proved and checked.risks["objective"].upper <= 0.05


def test_a_fresh_proof_survives_its_file(audited, tmp_path):
    write_result(tmp_path / "result.json", audited, {})
    certificate = json.loads((tmp_path / "result.json").read_text())["risks"]["below"]["certificate"]
    assert certificate.keys() == {"level", "constant", "coefficients"}
    checked = check(threshold(standard(), 0.11), read_result(tmp_path / "result.json"))
    assert checked.status == "solved" and checked.risks["below"].upper == audited.risks["below"].upper


@pytest.mark.parametrize("order", [78.1, 78.3, 0.0])
def test_a_changed_plan_is_rejected(stored, order):
    forged = replace(stored, x={"order": torch.tensor(order, dtype=torch.float64)})
    assert_rejected(check(DocumentedNewsvendor(), forged))


def test_a_changed_level_is_rejected(stored):
    forged = replace(stored, objective=391.1)  # no plan guarantees more than 391.028
    assert_rejected(check(DocumentedNewsvendor(), forged), "the certificate is for")
    assert_rejected(check(DocumentedNewsvendor(), changed(forged, {"level": -391.1})))
    assert_rejected(check(DocumentedNewsvendor(), changed(forged, {"level": math.nan})))


def test_a_chance_constraint_keeps_its_level_of_zero(audited):
    forged = changed(replace(audited, x={"t": torch.tensor(2.0)}, objective=2.0), {"level": 1.0})
    is_dual = audited.risks["below"].certificate.coefficients
    cause = "the certificate is for" if is_dual else "a risk of up to 0.2"  # Cantelli at 2
    assert_rejected(check(threshold(standard(), 0.11), forged), cause)


@pytest.mark.parametrize("factors", [(0.9, 1, 1), (1, 0.9, 1), (1, 1, 0.9), (1, 1, 1.1), (0, 0, 0)])
def test_a_changed_coefficient_is_rejected(stored, factors):
    certificate = stored.risks["objective"].certificate
    constant, *rest = (
        f * c for f, c in zip(factors, (certificate.constant, *certificate.coefficients), strict=True)
    )
    forged = changed(stored, {"constant": constant, "coefficients": tuple(rest)})
    assert_rejected(check(DocumentedNewsvendor(), forged))


@pytest.mark.parametrize("upper", [0.0999, 0.0, -1.0, math.nan])
def test_a_changed_bound_is_rejected(audited, upper):
    checked = check(threshold(standard(), 0.11), changed(audited, upper=upper))
    assert_rejected(checked)
    assert checked.risks["below"].upper >= 0.1


def test_delta_and_the_moments_come_from_the_problem(audited, stored):
    assert_rejected(check(threshold(standard(), 0.09), audited))
    wider = DocumentedNewsvendor()
    wider.uncertainty = MomentSet({"demand": Uncertain(50, 150, mean=100, variance=25.1)})
    assert_rejected(check(wider, stored))


def test_a_result_without_a_certificate_or_time_is_not_proved(stored):
    bare = replace(stored, risks={"objective": replace(stored.risks["objective"], certificate=None)})
    assert_rejected(check(DocumentedNewsvendor(), bare), "no certificate")
    assert_rejected(check(DocumentedNewsvendor(), stored, proof_time_limit=0), "time budget")


def test_a_certain_objective_and_the_bounds_are_checked_too(audited):
    checked = check(threshold(standard(), 0.11), replace(audited, objective=2.5))
    assert (
        checked.status == "infeasible" and checked.objective == 3 and checked.breaches == {"objective": 0.5}
    )
    checked = check(threshold(standard(), 0.11, reach=2), audited)
    assert checked.status == "infeasible" and checked.breaches == {"t": 1}


def test_a_changed_mean_is_rejected():
    problem = Formula(
        lambda x, w: Outcome(x["t"] + w["w"]), {"t": Variable(0, 1)}, standard(), measure="expectation"
    )
    checked = check(problem, replace(audit(problem, {"t": 1}), objective=-5.0))
    assert checked.status == "unproved" and "objective is not proved" in checked.notes[-1]


def test_a_result_of_another_problem_is_refused(audited, stored):
    problem = threshold(standard(), 0.11)
    with pytest.raises(InputError, match="no variable named 'order'"):
        check(problem, stored)
    with pytest.raises(InputError, match=r"the risks \[\], and the problem has \['below'\]"):
        check(problem, replace(audited, risks={}))
    with pytest.raises(InputError, match="maximize"):
        check(problem, replace(audited, maximize=True))
    with pytest.raises(InputError, match="uncertain parameters"):
        check(threshold(standard(shape=(2,)), 0.11), audited)


def test_only_a_guarantee_with_certificates_is_offered_for_a_check(audited):
    assert can_be_checked(audited)
    over = audit(threshold(standard(), 0.05), {"t": 3}, prove=True)
    assert all(risk.proved for risk in over.risks.values()) and not can_be_checked(over)
    problem = threshold(SampleSet({"w": [0.0, 1.0, 2.0]}, radius=0), 0.11)
    counted = audit(problem, {"t": 3})
    assert counted.status == "solved" and not can_be_checked(counted)
    with pytest.raises(InputError, match="no certificate to check"):
        check_result(trace_problem(problem), counted, Options())

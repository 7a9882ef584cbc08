import json
from dataclasses import replace

import pandas as pd
import pytest
import torch

from tests.report.results import result_of, tensor
from torchrcc import InputError, NetworkProblem, Risk, audit
from torchrcc.network.terms import in_user_terms, solver_plan, unit_of
from torchrcc.tables.plan import write_plan

BEST = {"c1 -> o1": 0, "c2 -> o1": 100, "o1 -> p1": 0, "o1 -> p2": 100, "c3 -> p1": 0, "c3 -> p2": 100}


@pytest.fixture
def problem():
    return NetworkProblem("haverly1")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "json", "yaml"])
def test_flows_read_back(problem, tmp_path, suffix):
    write_plan(tmp_path / f"plan.{suffix}", BEST)
    assert problem.flows(solver_plan(problem, tmp_path / f"plan.{suffix}")) == BEST


def test_a_table_of_arcs_may_leave_idle_ones_out(problem, tmp_path):
    (tmp_path / "today.csv").write_text(
        "Today\nFrom;To;Flow;Pump\nC2;o1;100,0;1\no1; p2;100;2\nc3;p2;100;3\n"
    )
    with pytest.warns(UserWarning, match="'c1 -> o1', 'o1 -> p1', 'c3 -> p1'; those flows were taken as 0"):
        assert problem.flows(solver_plan(problem, tmp_path / "today.csv")) == BEST


def test_a_risk_is_shown_on_the_parameters_that_bear_on_it(load, haverly):
    haverly["inputs"][0]["cost"] = {"lower": 5, "upper": 7}
    haverly["inputs"][1]["quality"]["q1"] = {"lower": 0, "upper": 2}
    problem = load(haverly)
    atoms = {"cost of c1": tensor([5, 6, 7]), "q1 of c2": tensor([2, 1, 2])}
    risk = Risk(0.3, 0.3, False, atoms, tensor([0.1, 0.7, 0.2]), torch.tensor([True, False, True]))
    risks = in_user_terms(
        problem, result_of(solver_plan(problem, BEST), 0, {"objective": risk, "p2": risk})
    ).risks
    assert list(risks["objective"].atoms) == ["cost of c1"]
    assert {name: values.tolist() for name, values in risks["p2"].atoms.items()} == {"q1 of c2": [2, 1, 2]}


def test_the_ends_of_arcs_may_have_any_heading(problem, tmp_path):
    rows = [f"{name.replace(' -> ', ',')},{flow}" for name, flow in BEST.items()]
    (tmp_path / "today.csv").write_text("\n".join(["Source,Destination,Tonnes", *rows, "Total,,300"]))
    with pytest.warns(UserWarning, match="row 8 is labelled 'Total', and was left out"):
        assert problem.flows(solver_plan(problem, tmp_path / "today.csv")) == BEST


def test_an_earlier_result_survives_reordered_arcs(problem, load, haverly, tmp_path):
    x = {"share": torch.tensor([0.3, 0.7]).double(), "flow": torch.tensor([1, 2, 3, 4]).double()}
    flows = problem.flows(x)
    stored = {"x": {name: value.tolist() for name, value in x.items()}, "flows": flows}
    (tmp_path / "result.json").write_text(json.dumps(stored))
    torch.testing.assert_close(solver_plan(problem, tmp_path / "result.json"), x, rtol=0, atol=0)
    haverly["arcs"].reverse()
    reordered = load(haverly)
    assert reordered.flows(solver_plan(reordered, tmp_path / "result.json")) == pytest.approx(flows)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"c2 -> o1": 0}, "pool 'o1' receives 0 and sends 100"),
        ({"c3 -> p1": -1}, "cannot be negative"),
        ({"c2 -> p2": 1}, "nothing named 'c2 -> p2'"),
    ],
)
def test_plans_that_make_no_sense(problem, change, cause):
    with pytest.raises(InputError, match=cause):
        solver_plan(problem, BEST | change)


@pytest.mark.parametrize(
    ("change", "profit", "breaches"),
    [
        ({}, 400, {}),
        ({"c2 -> o1": 75, "c1 -> o1": 25}, 650, {"the upper limit on q1 in p2": 0.25}),
        ({"c2 -> o1": 120, "o1 -> p2": 120}, 380, {"the greatest amount of p2": 20}),
        ({"c3 -> p1": 130}, 270, {"the most that c3 -> p1 can carry": 30, "the greatest amount of p1": 30}),
        ({"c2 -> o1": 100.5}, 392, {"the balance of o1": 0.5}),
    ],
)
def test_an_audit_names_breaches_in_the_plants_terms(problem, change, profit, breaches):
    shown = in_user_terms(problem, audit(problem, BEST | change))
    assert shown.status == ("infeasible" if breaches else "solved")
    assert shown.objective == pytest.approx(profit)
    assert shown.breaches == pytest.approx(breaches)
    assert {name: flow.item() for name, flow in shown.x.items()} == pytest.approx(BEST | change)


def test_flows_may_come_from_pandas(problem):
    ends = [tuple(name.split(" -> ")) for name in BEST]
    table = pd.DataFrame(ends, columns=["From", "To"]).assign(Flow=list(BEST.values()), Pump=1)
    forms = [pd.Series(BEST), pd.Series(BEST).to_frame("t/day"), table, table.set_index(["From", "To"])]
    forms += [table.rename(columns=str.lower).to_dict("list"), dict(zip(ends, BEST.values(), strict=True))]
    for plan in forms:
        assert problem.flows(solver_plan(problem, plan)) == BEST
    with pytest.raises(InputError, match="needs the columns 'from', 'to' and 'flow'"):
        solver_plan(problem, table.rename(columns={"Flow": "Tonnes"}))
    with pytest.raises(InputError, match="'c2 -> o1'"):
        solver_plan(problem, pd.Series(BEST | {"c2 -> o1": None}))


def test_slopes_are_named_and_in_each_limits_own_unit(problem):
    slopes = {"flow limits": tensor([0, 2]), "blended qualities": tensor([0, 3]), "pool shares": tensor([5])}
    result = replace(
        result_of(solver_plan(problem, BEST), 400, {}),
        sensitivities={"constraint": slopes},
        kinks=(("constraint", "blended qualities"),),
    )
    shown = in_user_terms(problem, result)
    # The row is the excess times the 200 that are made.
    assert {name: slope for name, slope in shown.sensitivities["constraint"].items() if slope} == {
        "the greatest amount of p2": 2,
        "the upper limit on q1 in p2": 3 * 200,
    }
    assert shown.kinks == (("constraint", "the upper limit on q1 in p2"),)
    again = in_user_terms(problem, replace(shown, x=result.x))
    assert (again.sensitivities, again.kinks) == (shown.sensitivities, shown.kinks)


def test_each_thing_has_its_unit(load, haverly):
    haverly["inputs"][0] |= {"cost": {"lower": 5, "upper": 7}, "quality": {"q1": {"lower": 2, "upper": 4}}}
    problem = load(
        haverly | {"units": {"flow": "t/day", "money": "€/day", "price": "€/t", "quality": {"Q1": "%"}}}
    )
    units = {"objective": "€/day", "c1 -> o1": "t/day", "cost of c1": "€/t", "q1 of c1": "%", "other": ""}
    units["the greatest amount of p2"] = "t/day"
    assert {name: unit_of(problem, name) for name in units} == units
    assert unit_of(NetworkProblem("haverly1"), "objective") == ""

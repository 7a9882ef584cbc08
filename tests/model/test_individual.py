"""`Outcome.individual`: each entry of a tensor is a chance constraint of its own."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx

from torchrcc import InputError, MomentSet, Outcome, Problem, SampleSet, Uncertain, Variable, audit, solve
from torchrcc.formulation.traced import trace_problem
from torchrcc.graph.structure import affine_outputs, joined
from torchrcc.graph.taping import tape_of
from torchrcc.planning.options import Options
from torchrcc.running.fingerprint import fingerprint

MEANS, STD = np.array([60.0, 80.0, 100.0]), 5.0
PLAN, SCENARIO = torch.tensor([[1.0, 2.0, 4.0], [70.0, 50.0, 90.0]], dtype=torch.float64)


def cover(x, w):
    return {"cover": w - x}


class Depots(Problem):
    def __init__(self, individual=cover, delta=0.1, chance=lambda x, w: {}, uncertainty=None):
        moments = MomentSet({"demand": Uncertain(0, 200, mean=MEANS, std=STD)})
        super().__init__({"stock": Variable(0, 200, shape=(3,))}, uncertainty or moments, delta)
        self.individual, self.chance = individual, chance

    def forward(self, x, w):
        both = x["stock"], w["demand"]
        return Outcome(x["stock"].sum(), chance=self.chance(*both), individual=self.individual(*both))


def test_names_and_deltas():
    problem = Depots(
        lambda x, w: {"a": (w - x)[:2], "b": torch.outer(w[:2], x[:1]), "one": w[0], "none": w[:0]},
        {"joint": 0.3, "a": 0.1, "a[1]": 0.02, "b[0, 0]": 0.0, "b[1, 0]": 0.2, "one": 0.4, "none": 0.1},
        lambda x, w: {"joint": w - x},
    )
    traced = trace_problem(problem)
    expected = {"joint": 0.3, "a[0]": 0.1, "a[1]": 0.02, "b[0, 0]": 0.0, "b[1, 0]": 0.2, "one": 0.4}
    assert traced.deltas == expected and list(traced.losses) == ["objective", *expected]


FORMS = {
    "a number": lambda x, w: w.sum() - x[0],
    "a vector of one": lambda x, w: w[:1] - x[:1],
    "blocks with a remainder": lambda x, w: (w - x).repeat(4)[:11] * torch.arange(11),
    "a transposed matrix": lambda x, w: torch.outer(w, x).T,
    "a broadcast": lambda x, w: (w - x).expand(2, 3),
    "strided rows": lambda x, w: torch.stack([w[::2], x[::2]]),
    "columns": lambda x, w: torch.stack([w, x], 1),
    "stacked matrices": lambda x, w: torch.stack([torch.outer(w, x).T, torch.outer(x, x)]),
    "stacked numbers": lambda x, w: torch.stack([w[0] * x[1], x[2], x[2], torch.tensor(-1.0)]),
    "nested joins": lambda x, w: torch.cat([torch.stack([w[0], x[0]]), w[:0], x, torch.ones(2)]),
    "a join with integers": lambda x, w: torch.cat([w, x.long()]),
    "a constant": lambda x, w: -torch.arange(3),
    "the scenario itself": lambda x, w: w,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_each_graph_gives_its_own_entry(form):
    graphs = list(trace_problem(Depots(lambda x, w: {"g": form(x, w)})).at_risk.values())
    expected = form(PLAN, SCENARIO).reshape(-1).tolist()
    assert [graph(PLAN, SCENARIO)[0].tolist() for graph in graphs] == [[value] for value in expected]
    assert {graph.outputs[0].shape for graph in graphs} == {(1,)}
    (batch,) = torch.vmap(joined(graphs), (None, 0))(PLAN, SCENARIO.expand(2, 3))
    assert batch.tolist() == [expected] * 2


def test_a_large_group_shares_its_work_and_stays_linear():
    factors = torch.linspace(-1, 1, 15_000, dtype=torch.float64).reshape(5000, 3)
    graphs = list(trace_problem(Depots(lambda x, w: {"lines": factors @ (w - x)})).at_risk.values())
    whole = joined(graphs)
    assert len(graphs) == 5000 and len(whole.nodes) < 5500
    assert affine_outputs(whole, 0) == affine_outputs(whole, 1) == [True]
    assert len(tape_of(whole).outputs) == 5000


def test_an_entry_of_a_stack_does_not_repeat_the_work_of_the_others():
    problem = Depots(lambda x, w: {"g": torch.stack([(w[0] * step).sin() - x[0] for step in range(2, 102)])})
    assert max(len(graph.nodes) for graph in trace_problem(problem).at_risk.values()) < 20


MISTAKES = {
    "'cover' is both chance['cover'] and individual['cover']": {"chance": cover},
    "chance['cover[1]'] and an entry of individual['cover']": {"chance": lambda x, w: {"cover[1]": w}},
    "an entry of individual['a'] and individual['a[0]']": {"individual": lambda x, w: {"a": w, "a[0]": w}},
    "rename individual['objective']": {"individual": lambda x, w: {"objective": w - x}},
    "individual must be a dict": {"individual": lambda x, w: w - x},
    "individual['cover'] is a comparison": {"individual": lambda x, w: {"cover": w > x}},
    "individual['cover'] must be a tensor": {"individual": lambda x, w: {"cover": None}},
    "delta gives no risk for 'cover'": {"delta": {"cover[0]": 0.1}},
    "'covre', which is not a chance constraint. The names are: 'objective', 'cover'.": {
        "delta": {"covre": 0.1}
    },
    "'cover[3]', which is not an entry of individual['cover']. That has 'cover[0]' to 'cover[2]'": {
        "delta": {"cover": 0.1, "cover[3]": 0.1}
    },
}


@pytest.mark.parametrize(("words", "arguments"), MISTAKES.items(), ids=range(len(MISTAKES)))
def test_a_mistake_is_refused_by_name(words, arguments):
    with pytest.raises(InputError, match=re.escape(words)):
        trace_problem(Depots(**arguments))


def test_the_fingerprint_tells_the_entries_apart():
    traced = trace_problem(Depots())
    swapped = traced.losses | {"cover[0]": traced.losses["cover[1]"], "cover[1]": traced.losses["cover[0]"]}
    first, again, other = (
        fingerprint(each, Options(), 1)
        for each in (traced, trace_problem(Depots()), replace(traced, losses=swapped))
    )
    assert first == again != other


def test_the_plan_and_its_slopes_are_cantellis():
    deltas = np.array([0.1, 0.1, 0.02])
    result = solve(Depots(delta={"cover": 0.1, "cover[2]": 0.02}), prove=True)
    names, factors = ["cover[0]", "cover[1]", "cover[2]"], np.sqrt((1 - deltas) / deltas)
    assert result.status == "solved" and list(result.risks) == names
    assert result.x["stock"].numpy() == approx(MEANS + STD * factors, rel=1e-3)
    assert all(risk.proved for risk in result.risks.values())
    slopes = dict(zip(names, -STD / (2 * factors * deltas**2), strict=True))
    assert result.sensitivities["delta"] == approx(slopes, rel=0.02)
    assert result.sensitivities["constraint"] == approx(dict.fromkeys(names, -1), rel=0.02)


def test_an_audit_gives_each_entry_its_own_risk():
    deviations = np.array([4.0, 1.0, 2.0])
    result = audit(Depots(), {"stock": MEANS + STD * deviations})
    assert [risk.upper for risk in result.risks.values()] == approx(1 / (1 + deviations**2), rel=1e-3)
    assert result.status == "infeasible" and "2 OVER THE LIMIT (cover[1] and cover[2])" in str(result)


def test_on_samples_each_entry_may_fail_in_rows_of_its_own():
    rows = np.random.default_rng(0).normal(MEANS, STD, (20, 3))
    result = solve(Depots(delta=0.12, uncertainty=SampleSet({"demand": rows}, radius=0)))
    assert result.status == "solved"
    assert result.x["stock"].numpy() == approx(np.sort(rows, 0)[-3], rel=1e-3)


def test_the_command_saves_and_checks_a_proof(tmp_path, monkeypatch, run_command):
    monkeypatch.chdir(tmp_path)
    assert run_command("problem=dispatch", "prove=true", "hydra.run.dir=first").code == 0
    assert "lines: 8 entries" in (tmp_path / "first/report.html").read_text(encoding="utf-8")
    checked = run_command("problem=dispatch", "check=first/result.json")
    assert checked.code == 0 and "(proved)" in checked.out


def test_a_checkpoint_resumes(tmp_path):
    path = tmp_path / "checkpoint.zip"
    solve(Depots(), checkpoint=path, max_rounds=1)
    assert solve(Depots(), checkpoint=path).objective == approx(MEANS.sum() + 9 * STD, rel=1e-3)
    with pytest.raises(InputError, match=re.escape("cover[1]")):
        solve(Depots(delta={"cover": 0.1, "cover[1]": 0.2}), checkpoint=path)

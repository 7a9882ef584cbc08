import math

import pytest
import torch

from tests.report.results import backtest_of, result_of, risk_of
from torchrcc import InputError, MomentSet, NetworkProblem, Outcome, Problem, Uncertain, Variable
from torchrcc.formulation.traced import trace_problem
from torchrcc.network.reader import BUNDLED
from torchrcc.network.terms import solver_plan
from torchrcc.report.backtest import Failures
from torchrcc.report.past import read_past


class Shop(Problem):
    def __init__(self):
        parameters = {"demand": Uncertain(50, 150, 100, 25), "loads": Uncertain(0, 9, mean=4, shape=2)}
        super().__init__({"order": Variable(0, 200)}, MomentSet(parameters), maximize=True)

    def forward(self, x, w):
        profit = 9 * torch.minimum(x["order"], w["demand"]) - 4 * x["order"]
        return Outcome(profit, chance={"shelves": w["loads"].sqrt() - 2})


ORDER = result_of({"order": 80.1}, 9 * 80.1 - 4 * 80.1, {"objective": risk_of(), "shelves": risk_of()})


def test_failures_are_counted_and_equality_is_not_one(tmp_path):
    rows = ["100,1,4", "80,5,1", "80.1,9,6", "60,4,-1", "150,0,0"]
    (tmp_path / "past.csv").write_text("\n".join(["Demand,loads[0],loads[1]", *rows]))
    past = backtest_of(Shop(), ORDER, tmp_path / "past.csv")
    assert past.failures == {"objective": Failures(2, 0.05, (5, 3)), "shelves": Failures(3, 0.05, (5, 4, 3))}
    assert past.worst_objective == pytest.approx(9 * 60 - 4 * 80.1)
    assert past.mean_objective == pytest.approx(9 * (3 * 80.1 + 80 + 60) / 5 - 4 * 80.1)
    assert "40%" in str(past)
    assert "does not cover: 1. The first is row 5, where 'loads[1]' is -1" in past.notes[0]


def test_a_missing_column_is_said(tmp_path):
    (tmp_path / "past.csv").write_text("demand,other\n70,x\n")
    past = backtest_of(Shop(), ORDER, tmp_path / "past.csv")
    assert past.failures["shelves"].count == 0
    assert "no column for 'loads[0]', 'loads[1]'" in str(past)
    (tmp_path / "past.csv").write_text("demnad\n70\n")
    with pytest.raises(InputError, match="no column 'demand'. Did you mean 'demnad'"):
        backtest_of(Shop(), ORDER, tmp_path / "past.csv")


def test_with_no_history_there_is_no_backtest():
    assert backtest_of(Shop(), ORDER) is None


def test_a_network_uses_its_own_history(tmp_path):
    assays = [0.9 + 0.2 * math.sin(day) ** 2 for day in range(50)]
    (tmp_path / "lab.csv").write_text("Sweet\n" + "\n".join(map(str, assays)))
    text = (BUNDLED / "haverly_sulphur.yaml").read_text().replace("mean: 1, std: 0.05", "column: sweet")
    (tmp_path / "plant.yaml").write_text(text + "history: lab.csv\n")
    problem = NetworkProblem(tmp_path / "plant.yaml")
    with pytest.warns(UserWarning, match="taken as 0"):
        x = solver_plan(problem, {"c2 -> o1": 100, "o1 -> p2": 100, "c3 -> p2": 100})
    past = backtest_of(problem, result_of(x, 400, {"p1": risk_of(), "p2": risk_of()}))
    # Half is c3, held at its mean of 2, so p2 is over 1.5 when c2 is over 1.
    assert [past.failures[name].count for name in ("p1", "p2")] == [0, sum(assay > 1 for assay in assays)]


def test_a_networks_own_table_keeps_its_options_when_named_from_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "lab.csv").write_text("Sweet\n1,012\n1,034\n")
    text = (BUNDLED / "haverly_sulphur.yaml").read_text().replace("std: 0.05", "std: 0.05, column: sweet")
    (tmp_path / "plant.yaml").write_text(text + 'history: {file: lab.csv, decimal: ","}\n')
    problem = NetworkProblem(tmp_path / "plant.yaml")
    assert 1.034 in read_past(problem, trace_problem(problem), "~/lab.csv").scenarios[1].tolist()

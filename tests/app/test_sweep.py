import csv
import signal
from pathlib import Path

import pytest
from joblib.externals.loky import get_reusable_executor

from tests.app import dashboard
from tests.app.shop import best_profit
from torchrcc.app.sweep_table import Row, board_names, curves, report_sweep

SWEEP = ["-m", "--config-dir", "conf", "problem=shop"]


def table():
    (file,) = Path("runs").glob("*/sweep.csv")
    return list(csv.DictReader(file.read_text(encoding="utf-8-sig").splitlines())), file.parent


def test_a_failed_job_loses_no_other_and_tensorboard_shows_the_rest(command, stored, tmp_path):
    ran = command(*SWEEP, "problem.delta=5%,2,0.1")
    rows, directory = table()
    assert ran.code == 2 and [row["status"] for row in rows] == ["solved", "failed", "solved"]
    assert "Job 1: delta is 2" in ran.out and "Traceback" not in ran.err
    assert "HYDRA" not in ran.out and "Launching 3 jobs" in ran.err
    runs = sorted(file.parent.relative_to(directory).as_posix() for file in directory.rglob("events.*"))
    assert runs == ["0/delta=0.05", "2/delta=0.1"]
    for row in rows[::2]:
        assert float(row["objective"]) == pytest.approx(best_profit(float(row["problem.delta"])), rel=1e-4)
        assert stored(directory / row["directory"])["objective"] == float(row["objective"])
        assert (directory / row["directory"] / "torchrcc.log").read_text().count("Status: solved") == 1
    assert (directory / "curve.png").read_bytes().startswith(b"\x89PNG")
    with dashboard.browser(tmp_path / "profile") as chrome, dashboard.server(directory) as address:
        chrome.get(f"{address}#scalars&tagFilter=convergence/guaranteed_value")
        wanted = "e.getRootNode().host.getRootNode().host.tag == 'convergence/guaranteed_value'"
        ends = "e._chart?.datasets.map(curve => curve.data().at(-1)?.scalar).filter(Boolean)"
        drawn = dashboard.shown(chrome, "vz-line-chart2", f"{wanted} && {ends}.length == 2 && {ends}")
        assert sorted(drawn[0]) == pytest.approx([best_profit(0.05), best_profit(0.1)], rel=1e-4)
        chrome.get(f"{address}#images")
        assert dashboard.shown(chrome, "img", "e.naturalWidth", 2) == [1050, 1050]
        chrome.get(f"{address}#hparams")
        cells = "[...e.children].map(cell => cell._content.textContent.trim())"
        (titles,) = dashboard.shown(chrome, "thead#header tr:not([hidden])", cells)
        trials = dashboard.shown(chrome, "tbody#items tr:not([hidden])", cells, 2)
    for trial, delta in zip(trials, (0.05, 0.1), strict=True):
        assert float(trial[titles.index("problem.delta")]) == delta
        value = trial[titles.index("convergence/guaranteed_value")]
        assert float(value) == pytest.approx(best_profit(delta), rel=1e-4)


def test_a_sweep_under_joblib_outlives_a_killed_worker(command):
    pool = ["hydra/launcher=pool", "hydra.launcher.n_jobs=2"]
    try:
        ran = command(*SWEEP, "problem.delta=0.02,0.1,0.3", "problem.fault=die_at_0.3", *pool)
    finally:
        get_reusable_executor().shutdown(kill_workers=True)
    rows, _ = table()
    assert ran.code == 1 and [row["status"] for row in rows] == ["solved", "solved", "lost"], ran
    values = [float(row["objective"]) for row in rows[:2]]
    assert values == pytest.approx([best_profit(0.02), best_profit(0.1)], rel=1e-4)


def test_a_sweep_under_submitit_outlives_a_killed_worker(command):
    ran = command(
        *SWEEP, "problem.delta=0.3,0.1", "problem.fault=die_at_0.3", "hydra/launcher=submitit_local"
    )
    rows, _ = table()
    assert ran.code == 1 and [row["status"] for row in rows] == ["lost", "solved"], ran
    assert float(rows[1]["objective"]) == pytest.approx(best_profit(0.1), rel=1e-4)


def test_a_job_is_requeued_though_the_preemption_signal_comes_twice(command):
    ran = command(*SWEEP, "problem.fault=preempt", "hydra/launcher=submitit_local")
    (row,), directory = table()
    assert ran.code == 0 and row["status"] == "solved", ran
    assert float(row["objective"]) == pytest.approx(best_profit(), rel=1e-4)
    assert (directory / row["directory"] / "torchrcc.log").read_text().count("Caught signal SIGUSR2") == 1


def test_ctrl_c_ends_the_whole_sweep(command, monkeypatch):
    monkeypatch.setattr(
        "torchrcc.app.progress.round_line", lambda event: str(signal.raise_signal(signal.SIGINT))
    )
    assert command(*SWEEP, "seed=0,1").code == 4
    assert [row["status"] for row in table()[0]] == ["stopped", "not finished"]


def test_the_curve_leaves_out_plans_without_a_guarantee():
    swept = {"problem.delta": ["0.1", "0.01", "0.001", "0.1"], "seed": ["0", "0", "0", "1"]}
    ends = [("solved", 3.0), ("unproved", 2.0), ("infeasible", 9.0), ("solved", 4.0)]
    rows = [Row(status, objective=value) for status, value in ends]
    assert curves(swept, rows) == {"seed=0": [(0.01, 2.0), (0.1, 3.0)], "seed=1": [(0.1, 4.0)]}
    assert curves({"seed": swept["seed"]}, rows) == {}


def test_swept_text_stays_text(tmp_path, capsys):
    jobs = [["problem.delta=0.1", "problem.name==1+1"], ["problem.delta=0.2", "problem.name=$\\x$\x1b[2J"]]
    report_sweep(tmp_path, jobs, [Row("solved", objective=1.0)] * 2)
    assert '"\'=1+1"' in (tmp_path / "sweep.csv").read_text() and "\x1b" not in capsys.readouterr().out


def test_a_swept_value_is_one_folders_name():
    jobs = [["seed=1", "problem.file=../a/b.yaml"], ["seed=1", f"problem.file={'é' * 300}"]]
    first, second = board_names(jobs)
    assert first == "file=.._a_b.yaml" and len(second.encode()) <= 200
    assert board_names(jobs[:1]) == [""]

import csv
import json
import math
import os
import signal
import sys
from contextlib import redirect_stderr, suppress
from pathlib import Path

import pytest
import torch
import yaml

from tests.app.shop import best_profit
from torchrcc import read_result
from torchrcc.app import job
from torchrcc.app.config_folders import run_name
from torchrcc.app.problem_config import build_problem
from torchrcc.app.progress import progress_display, say
from torchrcc.diffusion.events import SwarmProgress
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.options import Options
from torchrcc.running.fingerprint import fingerprint


def test_a_users_problem_is_solved_from_their_directory(shop, stored):
    ran = shop("+problem.name='=1+1 <script>[red]\x1b[2J'", "problem.delta=10%", "hydra.job.chdir=true")
    assert ran.code == 0, ran.err
    assert stored()["objective"] == pytest.approx(best_profit(0.1), rel=1e-4)
    assert {"delta", "lower", "upper", "proved", "atoms", "weights"} <= stored()["risks"]["objective"].keys()
    assert str(read_result("out/result.json")) in ran.out and "Round " in ran.err
    assert "=1+1 <script>[red]\\x1b[2J" in ran.out and "\x1b" not in ran.out + ran.err
    _, (name, order) = csv.reader(Path("out/plan.csv").read_text().splitlines())
    assert name.startswith("'=1+1") and float(order) == pytest.approx(85, rel=1e-4)
    assert "<script>[red]" not in Path("out/report.html").read_text()
    written = {path.name.split(".tfevents")[0] for path in Path("out").iterdir()}
    assert written == {".hydra", "torchrcc.log", "events.out", "result.json", "plan.csv", "report.html"}


def test_an_infeasible_problem_exits_with_5(shop, stored):
    ran = shop("problem.fault=infeasible")
    assert (ran.code, stored()["status"]) == (5, "infeasible")
    assert "too many" in ran.out and "opening the shop" in ran.err and "opening" not in ran.out


def test_audit_of_a_table_with_an_objective_and_a_history(home, shop, stored):
    (home / "plan.csv").write_text("name;value\norder;90,0\n")
    (home / "past.csv").write_text("demand\n100\n85\n110\n95\n")
    ran = shop("audit=plan.csv", "objective=450", "history=past.csv")
    # The profit of 450 is missed when demand is below 90, two standard deviations under its mean.
    assert stored()["risks"]["objective"]["upper"] == pytest.approx(1 / (1 + 2**2), abs=1e-4)
    assert stored()["backtest"]["failures"]["objective"]["count"] == 1
    assert ran.code == 5 and "4 rows" in ran.out


def test_audit_of_a_typed_plan_and_then_of_its_result(shop, stored):
    assert shop("audit={order:90}").code == 0
    expected = 9 * (100 - 5 * math.sqrt(19)) - 4 * 90
    assert stored()["objective"] == pytest.approx(expected, rel=1e-4)
    assert shop("audit=out/result.json").refused("overwrite")
    assert shop("audit=out/result.json", "hydra.run.dir=again").code == 0
    assert stored("again")["objective"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("presolve", [True, False])
def test_a_stored_proof_is_checked_again(home, shop, stored, presolve):
    ran = shop("prove=true", f"presolve={presolve}")
    assert ran.code == 0 and "check=out/result.json" in ran.err
    assert bool(stored()["risks"]["objective"]["certificate"]["coefficients"]) != presolve
    ran = shop("check=out/result.json", "hydra.run.dir=checked")
    assert ran.code == 0 and "(proved)" in " ".join(ran.out.split())
    (home / "forged.json").write_text(json.dumps(stored() | {"x": {"order": 95.0}}))
    ran = shop("check=forged.json", "hydra.run.dir=checked")
    assert ran.code == 3 and "(not proved)" in " ".join(ran.out.split())
    assert shop("check=out/result.json", "+problem.mean=95", "hydra.run.dir=checked").code == 3


def test_a_network_is_shown_by_its_arcs(command, stored):
    ran = command("problem.file=haverly1", "hydra.run.dir=out")
    assert ran.code == 0 and stored()["objective"] == pytest.approx(400, rel=1e-4)
    assert "The profit is 400" in ran.out
    assert all(arc in ran.out and arc in Path("out/plan.csv").read_text() for arc in stored()["flows"])
    assert command("problem=pooling", "problem.file=haverly1").refused("use problem=network")


@pytest.mark.parametrize(
    "name",
    ["dispatch", "impact", "newsvendor", "plant_design", "pooling", "portfolio", "reactor", "surrogate"],
)
def test_a_bundled_config_gives_its_class_with_the_same_defaults(command, name):
    """The classes' answers are tested in tests/problems and tests/reference."""
    config = yaml.safe_load(command(f"problem={name}", "--cfg", "job").out)["problem"]
    built = build_problem(config, [])
    assert type(built).__name__.lower() == name.replace("_", "")
    first, second = (fingerprint(trace_problem(problem), Options(), 1) for problem in (built, type(built)()))
    assert first == second


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_shows_the_search_and_keeps_markup_as_text(monkeypatch):
    screen, device = os.openpty()
    monkeypatch.setenv("TERM", "xterm")
    with open(device, "w") as terminal, redirect_stderr(terminal), progress_display(True) as listen:
        listen(SwarmProgress("plan", 1234, 1.0, 0.0, 0.0, torch.zeros(1, 1), torch.zeros(1)))
        say("[bold]tank[/red] \x1b[2J")
    with open(screen, "rb", buffering=0) as reader:
        text = b""
        with suppress(OSError):  # how Linux says that the other end has closed
            while part := reader.read(4096):
                text += part
    assert b"best plan: step 1,234" in text and rb"[bold]tank[/red] \x1b[2J" in text


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_best_plan_and_a_checkpoint(shop, stored, monkeypatch, number):
    with monkeypatch.context() as patch:
        patch.setattr("torchrcc.app.progress.round_line", lambda event: str(signal.raise_signal(number)))
        ran = shop()
    assert (ran.code, stored()["status"]) == (4, "stopped") and "To resume" in ran.err
    assert stored()["risks"]["objective"]["upper"] <= 0.05 and stored()["objective"] <= best_profit()
    if number == signal.SIGINT:
        return  # the rest does not depend on the signal
    assert shop("problem.delta=0.1").err.count("was 0.05 and is 0.1") == 1
    assert stored()["status"] == "stopped"
    assert shop().code == 0 and "Resumed from" in Path("out/torchrcc.log").read_text()
    assert stored()["objective"] == pytest.approx(best_profit(), rel=1e-4)


def test_a_time_limit_exits_with_4(shop, stored):
    assert (shop("time_limit=0", "progress=auto").code, stored()["status"]) == (4, "stopped")
    assert shop("progress=much").refused("progress is 'much'")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_keeps_the_earlier_result_and_the_checkpoint(home, shop):
    (home / "out").mkdir()
    (home / "out/result.json").write_text("earlier")
    (home / "out/.result.partial.json").symlink_to("/dev/full")
    ran = shop()
    assert ran.code == 1 and "result.json: No space left on device" in ran.err.splitlines()[-1]
    assert "Status: solved" in ran.out and (home / "out" / job.CHECKPOINT).exists()
    assert (home / "out/result.json").read_text() == "earlier"


@pytest.mark.parametrize("variable", ["SLURM_JOB_ID", "TORCHELASTIC_RUN_ID"])
def test_only_a_restarted_job_returns_to_its_directory(home, monkeypatch, variable):
    assert len({run_name([]) for _ in range(3)}) > 1
    monkeypatch.setenv(variable, "17")
    assert run_name(["seed=1"]) == run_name(["seed=1"]) != run_name(["seed=2"])

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="keeps the ranks on Linux's loopback device")

# Rank 1 dies after its first round, with no launcher there to end rank 0.
DYING = """
import os, sys
from torchrcc.app import cli, progress
if os.environ["RANK"] == "1":
    progress.round_line = lambda event: os._exit(9)
sys.exit(cli.main(["--config-dir", "conf", "problem=shop", "hydra.run.dir=out"]))
"""

FROM_PYTHON = """
import os, pytest, torch, torch.distributed as dist
from shop import Shop, best_profit
from torchrcc import InputError, solve
from torchrcc.running.ranks import Ranks
dist.init_process_group("gloo")
team = Ranks()
collected = [part.tolist() for part in team.collect(torch.tensor([team.rank, 7]))]
assert collected == ([] if team.rank else [[0, 7], [1, 7]])
assert team.tell(f"from rank {team.rank}") == "from rank 0"
with pytest.raises(InputError, match="same problem"):
    solve(Shop(price=9 + team.rank), distributed=True)
assert solve(Shop(), distributed=True).objective == pytest.approx(best_profit(), rel=1e-4)
unbroken = solve(Shop(), distributed=True, presolve=False)
shared = {"distributed": True, "presolve": False, "checkpoint": f"rank{team.rank}.zip"}
assert solve(Shop(), max_rounds=1, **shared).status == "stopped"
resumed = solve(Shop(), **shared)
assert resumed.rounds == unbroken.rounds and resumed.objective == pytest.approx(best_profit(), rel=1e-4)
with pytest.raises(InputError, match="seed was 0 and is 1"):
    solve(Shop(), seed=1, **shared)
print(resumed.objective, resumed.x["order"].item())
dist.destroy_process_group()
"""

UNLIKE = """
import math, os, warnings, pytest, torch
from shop import Shop, best_profit
from torchrcc import Outcome, audit, solve

# These differ between the ranks in their last bits.
TIPS = torch.linspace(0.1, 3, 64).sigmoid().tanh()

class Dearer(Shop):
    def forward(self, x, w):
        sold = torch.minimum(x["order"], w["demand"])
        return Outcome(((9 + TIPS.double()) * sold).mean() - 4 * x["order"])

torch.distributed.init_process_group("gloo")
with warnings.catch_warnings(record=True) as said:
    result = solve(Dearer(), distributed=True, device="cpu", presolve=False)
assert any("without compilation" in str(each.message) for each in said) == (os.environ["RANK"] == "1")
price = 9 + sum(math.tanh(1 / (1 + math.exp(-0.1 - 2.9 * at / 63))) for at in range(64)) / 64
assert result.status == "solved" and result.objective == pytest.approx(best_profit(price=price), rel=1e-4)
audited = audit(Dearer(), result.x, distributed=True, device="cpu")
assert audited.objective == pytest.approx(best_profit(price=price), rel=1e-4)
print(result.objective, result.x["order"].item(), result.rounds, audited.objective)
torch.distributed.destroy_process_group()
"""


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def two_ranks(code, **second):
    """`second` is more of rank 1's environment."""
    group = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": free_port(),
        "WORLD_SIZE": "2",
        "TORCHELASTIC_RUN_ID": "a",
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    ranks = [
        subprocess.Popen([sys.executable, "-c", code], env=os.environ | group | own, **pipes)
        for own in ({"RANK": "0"}, {"RANK": "1"} | second)
    ]
    try:
        return [(*rank.communicate(timeout=300), rank.returncode) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


def test_two_ranks_solve_the_pooling_example(home, stored):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    ran = subprocess.run(
        [*torchrun, "-m", "torchrcc", "device=cpu"], capture_output=True, text=True, timeout=600
    )
    assert ran.returncode == 0, ran.stderr
    (directory,) = Path("runs").iterdir()
    assert stored(directory)["objective"] == pytest.approx(21_755.79, rel=2e-4)
    assert stored(directory)["risks"]["objective"]["upper"] <= 0.05
    assert ran.stdout.count("Status: solved") == 1 and len(list(directory.glob("events.*"))) == 1


def test_a_dead_rank_ends_the_job_with_one_line(home):
    (_, err, code), _ = two_ranks(DYING)
    assert code == 1 and "lost another rank" in err.splitlines()[-1] and "Traceback" not in err


def test_ranks_agree_and_resume_from_python(home):
    first, second = two_ranks(FROM_PYTHON)
    assert (first[2], second[2]) == (0, 0), first[1] + second[1]
    assert first[0] == second[0] != ""
    assert Path("rank0.zip").exists() and not Path("rank1.zip").exists()


def test_a_rank_with_no_compiler_and_other_arithmetic_returns_the_same_answer(home):
    other_kernels = {
        "ATEN_CPU_CAPABILITY": "default",
        "MKL_CBWR": "COMPATIBLE",
        "OPENBLAS_CORETYPE": "Nehalem",
    }
    first, second = two_ranks(UNLIKE, CC="false", XDG_CACHE_HOME=str(home / "empty"), **other_kernels)
    assert (first[2], second[2]) == (0, 0), first[1] + second[1]
    assert first[0] == second[0] != ""

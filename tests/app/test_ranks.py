import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.app.shop import Shop, best_profit
from torchrcc import InputError, audit, solve, worst_case_probability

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

# The ranks take turns to be late, so that each in turn would find what the other left in the last call.
REPEATED = """
import math, os, sys, time, pytest, torch
from shop import Shop, best_profit
from torchrcc import Outcome, Problem, SampleSet, Variable, audit, solve, worst_case_probability

class Cover(Problem):
    def __init__(self, curve):
        rows = SampleSet({"demand": torch.arange(1.0, 21)}, {"demand": (0, 40)}, 0.1, scale={"demand": 1})
        super().__init__(variables={"stock": Variable(0, 2000)}, uncertainty=rows, delta=0.1)
        self.curve = curve

    def forward(self, x, w):
        return Outcome(x["stock"], chance={"short": self.curve(w["demand"]) - x["stock"]})

rank, hook, answers = int(os.environ["RANK"]), sys.excepthook, []
for seed in range(4):
    time.sleep(0.2 * (seed % 2 == rank))
    answers.append(solve(Shop(), distributed=True, seed=seed, rank_timeout=60).objective)
    assert answers[-1] == pytest.approx(best_profit(), rel=1e-4)
assert sys.excepthook is hook and not torch.distributed.is_initialized()
"""

# The radius just pays for moving the two highest of twenty rows, 19 and 20, to 19.5 + radius / δ.
SAMPLES = """
level = 19.5 + 0.1 / 0.1
for seed, (curve, presolve) in enumerate([(lambda d: d, True), (lambda d: d, False), (torch.square, False)]):
    shared = {"distributed": True, "presolve": presolve, "seed": seed, "prove": False, "compile": False}
    result = solve(Cover(curve), **shared)
    assert result.status == "solved", result
    assert result.objective == pytest.approx(float(curve(torch.tensor(level))), rel=1e-3)
    risk = audit(Cover(curve), result.x, **shared).risks["short"]
    assert risk.upper == pytest.approx(0.1, rel=1e-2)
    answers += [result.objective, risk.upper]
risk = worst_case_probability(lambda w: w["demand"] ** 2 - level**2, Cover(None).uncertainty, **shared)
assert risk.upper == pytest.approx(0.1, rel=1e-2)
print(answers, risk.upper)
"""

# Each attempt but the last loses a rank, the two in turn, just after a round of one of its solves.
RESTARTED = """
import json, os, signal, sys
from pathlib import Path
attempt, rank = int(os.environ["TORCHELASTIC_RESTART_COUNT"]), int(os.environ["RANK"])
kills = int(sys.argv[1])
from shop import Shop
from torchrcc import solve
from torchrcc.running.ranks import Ranks

tell = Ranks.tell
def tell_and_die(team, message=None):
    told = tell(team, message)
    if team.told_round:
        os.kill(os.getpid(), signal.SIGKILL)
    team.told_round = told[:1] == ("round",)
    return told

# A node whose own workers did not fail keeps its old count.
os.environ["TORCHELASTIC_RESTART_COUNT"] = str(attempt * rank)
answers = []
for seed in range(int(sys.argv[2])):
    if attempt < kills and seed == attempt and rank != attempt % 2:
        Ranks.tell, Ranks.told_round = tell_and_die, False
    result = solve(
        Shop(), seed=seed, distributed=True, presolve=False, prove=False, compile=False, rank_timeout=60,
        checkpoint=f"{kills}-{seed}.zip", checkpoint_every=0,
    )
    answers.append([result.status, result.objective, result.x["order"].item()])
Path(f"{kills}-rank{rank}.json").write_text(json.dumps({"restarts": attempt, "answers": answers}))
"""

# Rank 1 stays away until rank 0 has given up: first from a group of the call's own, then from the caller's.
ABSENT = """
import os, time, pytest, torch.distributed as dist
from pathlib import Path
from shop import Shop, best_profit
from torchrcc import solve
from torchrcc.running.ranks import RankLostError, Ranks

def hang_until(name):
    while not Path(name).exists():
        time.sleep(0.05)

rank = int(os.environ["RANK"])
solve(Shop(), distributed=True, rank_timeout=1e300)
if rank == 0:
    with pytest.raises(RankLostError, match="rank_timeout: rank 1 of 2 did not come"):
        solve(Shop(), distributed=True, rank_timeout=0.2)
    Path("first").touch()
hang_until("first")
assert solve(Shop(), distributed=True).objective == pytest.approx(best_profit(), rel=1e-4)

dist.init_process_group("gloo")
for _ in range(2):
    assert solve(Shop(), distributed=True, rank_timeout=60).status == "solved"
if rank:
    Ranks.collect = lambda team, value: hang_until("second") or []
with pytest.raises(RankLostError, match="rank_timeout"):
    solve(Shop(), distributed=True, rank_timeout=2)
Path("second").touch()
dist.barrier()
dist.destroy_process_group()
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


def torchrun(*arguments):
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    ran = subprocess.run([*launch, *arguments], capture_output=True, text=True, timeout=900)
    assert ran.returncode == 0, ran.stderr
    return ran


def answers_after(kills, solves):
    Path("job.py").write_text(RESTARTED)
    torchrun(f"--max-restarts={kills}", "job.py", str(kills), str(solves))
    first, second = (json.loads(Path(f"{kills}-rank{rank}.json").read_text()) for rank in range(2))
    assert first == second and first["restarts"] == kills
    for status, objective, _ in first["answers"]:
        assert status == "solved" and objective == pytest.approx(best_profit(), rel=1e-4)
    return first["answers"]


def test_ranks_that_torchrun_restarts_join_again_for_each_solve(home):
    answers_after(kills=1, solves=2)


@pytest.mark.study
def test_ten_restarts_reach_the_answers_of_an_unbroken_job(home):
    assert answers_after(kills=10, solves=10) == answers_after(kills=0, solves=10)


def test_one_process_solves_again_and_again_by_presolve_and_under_samples(home):
    first, second = two_ranks(REPEATED + SAMPLES)
    assert (first[2], second[2]) == (0, 0), first[1] + second[1]
    assert first[0] == second[0] != ""


def test_a_rank_is_given_up_after_rank_timeout(home):
    first, second = two_ranks(ABSENT)
    assert (first[2], second[2]) == (0, 0), first[1] + second[1]


@pytest.mark.parametrize("timeout", [-1, float("nan"), float("inf"), "60", True])
def test_a_bad_rank_timeout_is_refused(timeout):
    for call in (
        lambda **keywords: solve(Shop(), **keywords),
        lambda **keywords: audit(Shop(), {"order": 80}, **keywords),
        lambda **keywords: worst_case_probability(lambda w: w["demand"], Shop().uncertainty, **keywords),
    ):
        with pytest.raises(
            InputError, match="rank_timeout is .*; give a finite number of seconds, at least 0"
        ):
            call(rank_timeout=timeout)


def test_two_ranks_solve_the_pooling_example(home, stored):
    ran = torchrun("-m", "torchrcc", "device=cpu")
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

import dataclasses
import io
import json
import math
import os
import random
import shutil
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.ambiguity.samples.references import upper_quantile
from tests.app.make_samples import SAMPLES
from tests.app.shop import Shop, best_profit
from tests.app.stored_runs import DEMANDS, RUNS
from torchrcc import InputError, NetworkProblem, solve
from torchrcc.ambiguity.moments.oracle import MomentOracle
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.options import Options
from torchrcc.planning.rounds import EXACT
from torchrcc.problems.dispatch import Dispatch
from torchrcc.problems.impact import Impact
from torchrcc.problems.newsvendor import Newsvendor
from torchrcc.problems.plant_design import PlantDesign
from torchrcc.problems.pooling import Pooling
from torchrcc.problems.portfolio import Portfolio
from torchrcc.problems.reactor import Reactor
from torchrcc.problems.surrogate import Surrogate
from torchrcc.running.checkpoint import Checkpoint
from torchrcc.running.fingerprint import differences, fingerprint

ROOT = Path(__file__).parents[2]
NETWORKS = [*sorted(ROOT.glob("torchrcc/problems/networks/*.[jy]*")), *ROOT.glob("examples/*.yaml")]
BUNDLED = {
    make.__name__: make
    for make in (Dispatch, Impact, Newsvendor, PlantDesign, Pooling, Portfolio, Reactor, Surrogate)
}
BUNDLED |= {file.name: partial(NetworkProblem, file) for file in NETWORKS}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.zip"


@pytest.fixture
def no_exact_solver(monkeypatch):
    """The loop runs as for a model that is not convex, under the settings that the samples were made with."""
    monkeypatch.setattr(
        "torchrcc.running.session.EXACT", EXACT._replace(presolve=lambda run, knowledge: None)
    )


def store(path, period=0.0):
    return Checkpoint(path, {"seed": "0"}, period)


def saved(path, *rounds):
    for index in rounds:
        store(path).save({"round": index, "swarm": torch.full((100,), float(index))})


def test_states_within_the_period_wait_for_a_flush(path):
    slow, swarm = store(path, math.inf), torch.zeros(3)
    assert slow.load() is None
    slow.save({"round": 1})
    slow.save({"round": 2, "swarm": swarm})
    swarm += 1
    assert store(path).load() == {"round": 1}
    slow.flush()
    assert store(path).load()["swarm"].tolist() == [0, 0, 0]


def test_a_file_cut_short_anywhere_gives_way_to_the_one_before(path):
    saved(path, 1, 2)
    whole = path.read_bytes()
    for length in [0, 2, len(whole) - 1, *random.Random(0).sample(range(len(whole)), 20)]:
        path.write_bytes(whole[:length])
        with pytest.warns(UserWarning, match="cut short or corrupt.*the one before"):
            assert store(path).load()["round"] == 1
        assert path.with_name("run.zip.damaged").read_bytes() == whole[:length]


def test_a_changed_byte_is_noticed(path):
    saved(path, 3)
    three, four = (torch.full((4,), value).numpy().tobytes() for value in (3.0, 4.0))
    path.write_bytes(path.read_bytes().replace(three, four, 1))
    with pytest.warns(UserWarning, match="from the beginning"):
        assert store(path).load() is None


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_warns_and_keeps_the_earlier_checkpoint(path):
    saved(path, 1)
    path.with_name(".run.partial.zip").symlink_to("/dev/full")
    with pytest.warns(UserWarning, match="No space left on device"):
        saved(path, 2)
    assert store(path).load()["round"] == 1


def test_pickled_code_is_not_run(path, tmp_path):
    class MakesDirectory:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    store(path).save({"state": MakesDirectory()})
    with pytest.raises(InputError, match="other than tensors"):
        store(path).load()
    assert not (tmp_path / "ran").exists()


def test_other_files_and_later_formats_are_refused_and_kept(path):
    path.write_text("name,value\n")
    with pytest.raises(InputError, match="other kind of file"):
        solve(Shop(), checkpoint=path)
    assert path.read_text() == "name,value\n"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="has format 99"):
        store(path).load()


@pytest.mark.parametrize(
    ("problem", "options", "ranks", "difference"),
    [
        ({"delta": 0.1}, {}, 1, "delta for 'objective' was 0.05 and is 0.1"),
        ({"mean": 99}, {}, 1, "the mean of demand was 100 and is 99"),
        ({"most": 190}, {}, 1, "the range of variable 'order' was [0, 200] and is [0, 190]"),
        ({"price": 9.001}, {}, 1, "the formula of the objective differs"),
        ({"price": torch.tensor(9.001)}, {}, 1, "the formula of the objective differs"),
        ({"fault": "infeasible"}, {}, 1, "the formula of inequality 'too many' is new"),
        ({}, {"seed": 1}, 1, "seed was 0 and is 1"),
        ({}, {}, 2, "the number of ranks was 1 and is 2"),
        ({}, {"time_limit": 5, "max_rounds": 3, "temperature": 1}, 1, ""),
    ],
)
def test_the_difference_between_two_runs_is_named(problem, options, ranks, difference):
    price = torch.tensor(9.0) if isinstance(problem.get("price"), torch.Tensor) else 9.0
    before = fingerprint(trace_problem(Shop(price=price)), Options(), 1)
    now = fingerprint(trace_problem(Shop(**problem)), Options(**options), ranks)
    assert differences(before, now).split("; ")[0] == difference


@pytest.mark.parametrize("presolve", [True, False])
def test_a_run_resumed_after_every_round_equals_the_unbroken_one(path, presolve):
    unbroken = solve(Shop(), presolve=presolve)
    assert (len(unbroken.rounds) == 1) == presolve
    for limit in range(1, len(unbroken.rounds)):
        assert solve(Shop(), checkpoint=path, max_rounds=limit, presolve=presolve).status == "stopped"
    for _ in range(2):  # the second starts from a finished run
        resumed = solve(Shop(), checkpoint=path, presolve=presolve)
        assert (resumed.status, resumed.objective, resumed.rounds) == (
            "solved",
            unbroken.objective,
            unbroken.rounds,
        )
        assert torch.equal(resumed.x["order"], unbroken.x["order"])


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_each_format_still_opens_whole(path, version):
    shutil.copy(SAMPLES / f"checkpoint-{version}.zip", path)
    with zipfile.ZipFile(path) as archive:
        assert archive.namelist() == ["header.json", "rank0.pt"]
        identity = json.loads(archive.read("header.json"))["run"]
        written = torch.load(io.BytesIO(archive.read("rank0.pt")), weights_only=True)
    assert identity["the mean of demand"] == "100" and written
    torch.testing.assert_close(
        numbers(Checkpoint(path, identity, 0.0).load()),
        numbers(written),
        rtol=0,
        atol=0,
        equal_nan=True,
    )


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("exactly", [True, False])
def test_a_run_resumes_from_each_format(path, version, exactly, request):
    if not exactly:
        request.getfixturevalue("no_exact_solver")
    shutil.copy(SAMPLES / f"checkpoint-{version}.zip", path)
    with zipfile.ZipFile(path) as archive:
        state = torch.load(io.BytesIO(archive.read("rank0.pt")), weights_only=True)
    (first,) = (state["progress"] if version == 1 else state)["rounds"]
    result = solve(Shop(), particles=16, device="cpu", checkpoint=path)
    assert result.status == "solved" and result.objective == pytest.approx(best_profit(0.05), rel=1e-4)
    assert dataclasses.asdict(result.rounds[0]) == first


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_format_hands_over_its_best_plan_and_its_scenarios(
    path, version, monkeypatch, no_exact_solver
):
    shutil.copy(SAMPLES / f"checkpoint-{version}.zip", path)
    with zipfile.ZipFile(path) as archive:
        state = torch.load(io.BytesIO(archive.read("rank0.pt")), weights_only=True)
    known, explained = [], MomentOracle.explained

    def spy(oracle, result, knowledge):
        known.extend(knowledge.memory.counterexamples.tolist())
        return explained(oracle, result, knowledge)

    monkeypatch.setattr(MomentOracle, "explained", spy)
    result = solve(Shop(), particles=16, device="cpu", checkpoint=path, max_rounds=1)
    assert result.x["order"].item() == pytest.approx(state["best"]["audit"]["plan"].item(), rel=1e-12)
    scenarios = [row for cut in state["cuts"]["objective"]["cuts"] for row in cut["scenarios"].tolist()]
    assert scenarios and all(row in known for row in scenarios)


@pytest.mark.filterwarnings("ignore:delta is")
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("ball", upper_quantile(DEMANDS, 0.1, 0.1)),
        ("tested", None),
        ("tracked", 20**0.5),  # Chebyshev
        ("skewed", 1.5),  # a linear programme on a grid
        ("paper", 20**0.5),
    ],
)
def test_each_loop_of_format_4_resumes(path, name, optimum):
    shutil.copy(SAMPLES / f"checkpoint-4-{name}.zip", path)
    with zipfile.ZipFile(path) as archive:
        state = torch.load(io.BytesIO(archive.read("rank0.pt")), weights_only=True)
    make, keywords, rounds = RUNS[name]
    keywords = keywords | {"particles": 16, "device": "cpu", "checkpoint": path}
    held = solve(make(), max_rounds=rounds, **keywords)
    assert [dataclasses.asdict(each) for each in held.rounds] == state["rounds"]
    assert torch.cat([value.flatten() for value in held.x.values()]).equal(state["best"]["audit"]["plan"])
    result = solve(make(), **keywords)
    assert result.status == "solved" and result.rounds[:rounds] == held.rounds
    if optimum is None:
        use = result.samples
        assert use.passed and use.failures == {"enough": (DEMANDS[150:] > result.objective).sum()}
        assert result.objective <= held.objective
    else:
        assert result.objective == pytest.approx(optimum, rel=1e-4)


def test_a_file_with_numpys_own_numbers_resumes(path):
    shutil.copy(SAMPLES / "checkpoint-2-numpy.zip", path)
    with zipfile.ZipFile(path) as archive:
        assert b"numpy" in archive.read("rank0.pt")
    result = solve(NetworkProblem("haverly_sulphur"), device="cpu", checkpoint=path)
    assert result.status == "solved" and result.objective == pytest.approx(77.8993, rel=1e-4)


@pytest.mark.parametrize("name", BUNDLED)
def test_each_round_of_each_bundled_problem_resumes(name, path, monkeypatch):
    """Every round starts from the file that the one before it wrote, which holds nothing of NumPy's."""
    monkeypatch.setattr("torchrcc.running.checkpoint._NUMPY_NUMBERS", [])
    problem, before = BUNDLED[name](), ()
    while True:
        result = solve(problem, particles=32, prove=False, checkpoint=path, max_rounds=len(before) + 1)
        np.testing.assert_equal(*([*map(dataclasses.asdict, each)] for each in (result.rounds[:-1], before)))
        if result.status != "stopped":
            break
        before = result.rounds
        assert path.exists()
    assert result.status == "solved"


def numbers(state):
    if isinstance(state, dict | list | tuple):
        return [numbers(item) for item in (state.values() if isinstance(state, dict) else state)]
    return [] if state is None or isinstance(state, str) else state

"""When the step is compiled, what happens when it cannot be, and the cache on disk."""

import os
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchrcc
from tests.diffusion.landscapes import Formulas, diffuser_of, doubles, run, sphere, swarm_at
from tests.reference.cases import PROBABILITIES
from torchrcc.diffusion import compiling
from torchrcc.diffusion import step as langevin
from torchrcc.graph import columns, memory, native, scalarise
from torchrcc.graph.program import Program
from torchrcc.graph.scalars import NotCompilable
from torchrcc.problems.newsvendor import Newsvendor
from torchrcc.problems.pooling import Pooling

pytestmark = pytest.mark.filterwarnings("error:The step runs without")


@pytest.fixture
def programs(monkeypatch):
    """Every program that is made."""
    made = []
    memory.forget()
    monkeypatch.setattr(compiling, "Program", lambda *args: made.append(Program(*args)) or made[-1])
    return made


def ends(objective=lambda x: x[0].sin() + x[1] ** 2, **settings):
    diffuser = diffuser_of(Formulas(3, objective, [sphere], [lambda x: x[0] * x[1] - 0.1]), **settings)
    return run(diffuser, run(diffuser, swarm_at([0.5, 0.4, 0.9], 70, 0.2), 0.3, 2), 0.1, 2)


@pytest.mark.parametrize("trace", ["probe", "exact", "off"])
def test_the_compiled_swarm_ends_where_the_eager_one_does(trace, programs):
    assert_close(ends(compile=True, trace=trace), ends(compile=False, trace=trace), rtol=1e-7, atol=1e-9)
    assert len(programs) == 3  # to start, to step and to finish; none for the second stage


def test_the_pooling_optimum_with_compilation_forced(programs):
    result = torchrcc.solve(Pooling(), compile=True, device="cpu")
    assert result.status == "solved"
    assert result.objective == pytest.approx(21_755.79, rel=2e-4)
    assert programs


@pytest.mark.parametrize("compile", ["auto", False])
def test_a_model_is_translated_at_once_and_a_step_over_it_is_not(compile, programs, monkeypatch):
    models, case = [], PROBABILITIES["A1"]
    monkeypatch.setattr(
        columns, "Program", lambda *args, **more: models.append(args) or Program(*args, **more)
    )
    torchrcc.worst_case_probability(
        case.event, case.uncertainty, device="cpu", compile=compile, presolve=False
    )
    assert bool(models) == bool(compile) and not programs
    models.clear()
    memory.forget()
    torchrcc.solve(Newsvendor(), device="cpu", max_rounds=1, compile=compile, presolve=False)
    assert bool(models) == bool(compile)


def test_auto_compiles_once_the_counted_work_repays_it(programs):
    diffuser, swarm = diffuser_of(Formulas(1, lambda x: x[0] ** 2), compile="auto"), swarm_at([1], 16)
    run(diffuser, swarm, 0.0, 5)
    assert not programs
    diffuser.engine.steps_taken["test"] = 10**5  # as a checkpoint would restore it
    run(diffuser, swarm, 0.0, 5)
    assert programs


def assert_falls_back(cause, **settings):
    with pytest.warns(UserWarning, match=f"^The step runs without compilation: .*{cause}") as said:
        swarm = ends(compile=True, **settings)
    assert len(said) == 1
    assert "\n" not in str(said[0].message)
    assert_close(swarm, ends(compile=False, **settings), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("variable", "value", "cause"),
    [
        ("PATH", "", "no C compiler is found"),
        ("CC", "absent-cc", "'absent-cc'"),
        ("CC", "false", "exit code 1"),
    ],
)
def test_without_a_working_compiler_it_says_so_and_runs(variable, value, cause, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv(variable, value)
    assert_falls_back(cause)


def test_without_a_usable_cache_it_says_so_and_runs(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert_falls_back("set XDG_CACHE_HOME")


def test_an_operation_that_cannot_be_compiled_is_named():
    assert_falls_back("special_i0e", objective=lambda x: torch.special.i0e(x[0]))


def test_code_that_gives_other_results_is_not_used(monkeypatch):
    rules = scalarise.elementwise_rules
    monkeypatch.setattr(scalarise, "elementwise_rules", lambda *args: rules(*args) | {"sin": lambda a: a})
    assert_falls_back("other results")


@pytest.mark.parametrize(("right", "used"), [(1, False), (4, False), (7, True)])
@pytest.mark.parametrize("compiler", ["machine", "inductor"])
def test_most_particles_must_get_the_right_results(compiler, right, used, monkeypatch):
    """The faulty code takes x for |x|, which is right for the particles that are positive."""
    rules, x = scalarise.elementwise_rules, torch.arange(8, dtype=torch.float64)[None] + right - 7.5
    monkeypatch.setattr(scalarise, "elementwise_rules", lambda *args: rules(*args) | {"abs": lambda a: a})
    monkeypatch.setattr(compiling, "with_inductor", lambda graph, tensors: lambda x: [x])
    memory.forget()
    kernel = compiling.ParticleKernel(lambda x: [x.abs()])
    with nullcontext() if used else pytest.raises(NotCompilable, match="other results"):
        (result,) = kernel.run([x], [True], True) if compiler == "machine" else kernel._fused([x])(x)
        assert torch.equal(result, x)
    memory.forget()


def test_auto_leaves_a_large_step_to_pytorch_in_silence(monkeypatch):
    monkeypatch.setattr(scalarise, "_MOST_ELEMENTS", 1)
    monkeypatch.setattr(compiling, "_PARTICLE_STEPS_REPAYING_C", 0)
    assert_close(ends(compile="auto"), ends(compile=False), rtol=0, atol=0)
    assert_falls_back("so large")


def test_parallel_jobs_compile_once_and_later_ones_not_at_all(tmp_path):
    log, compiler = tmp_path / "calls", tmp_path / "logged-cc"
    compiler.write_text(f'#!/bin/sh\n{shutil.which("cc")} "$@" -O0 && echo built >> "{log}"\n')
    compiler.chmod(0o755)
    environment = os.environ | {"CC": str(compiler), "XDG_CACHE_HOME": str(tmp_path)}
    job = [sys.executable, "-c", "from torchrcc.graph import native; native.machine_for(single=False)"]
    root = Path(torchrcc.__file__).parent.parent
    jobs = [subprocess.Popen(job, env=environment, cwd=root) for _ in range(2)]
    assert [started.wait() for started in jobs] == [0, 0]
    assert log.read_text() == "built\n"

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "environ", environment | {"CC": "absent-cc"})
        assert_close(ends(compile=True), ends(compile=False), rtol=1e-7, atol=1e-9)


def test_a_damaged_cache_is_built_again(tmp_path, monkeypatch):
    native.machine_for(single=False)
    shutil.copytree(native.cache_directory(), tmp_path / "torchrcc", ignore=shutil.ignore_patterns("tmp*"))
    for library in tmp_path.glob("torchrcc/*.so"):
        library.write_bytes(library.read_bytes()[:5000])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert_close(ends(compile=True), ends(compile=False), rtol=1e-7, atol=1e-9)


def test_inductor_compiles_a_whole_step():
    """The GPU's compiler, on the CPU."""
    landscape = Formulas(1, lambda x: x[0] ** 2)

    def step(*tensors):
        return langevin.step(landscape, langevin.Particles(*tensors[:-2]), *tensors[-2:], (), "probe")

    position = torch.linspace(-1, 2, 8, dtype=torch.float64)[None]
    particles = langevin.start(landscape, position, doubles(0.1).expand(8), ())
    tensors = (*particles, position.cos(), particles.reach)
    compiled = compiling.ParticleKernel(step)._fused(tensors)
    tensors = (*step(*tensors), position.sin(), particles.reach)
    assert_close(tuple(compiled(*tensors)), tuple(step(*tensors)))

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from threadpoolctl import ThreadpoolController

from tests.app.shop import Shop
from torchrcc.formulation.traced import trace_problem
from torchrcc.graph.program import Program
from torchrcc.graph.runner import Runner
from torchrcc.graph.tracing import trace
from torchrcc.planning.options import Options
from torchrcc.running.session import Session
from torchrcc.running.threads import one_thread

CALLERS = 3
PATIENCE = 60  # seconds, after which a thread that waits for another fails the test
BLAS = ThreadpoolController().select(user_api="blas")


def counts():
    """PyTorch's count in this thread, and the largest of any BLAS."""
    return torch.get_num_threads(), max(library["num_threads"] for library in BLAS.info())


def in_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.fixture(autouse=True)
def several_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(CALLERS)
    limit = in_a_new_thread(lambda: BLAS.limit(limits=CALLERS))  # so that no living thread holds it
    yield
    in_a_new_thread(limit.restore_original_limits)
    torch.set_num_threads(before)


@pytest.fixture
def runner():
    matrix = torch.linspace(1, 2, 1600, dtype=torch.float64).reshape(40, 40)
    graph = trace(lambda x: [matrix @ x.sin()], torch.ones(40, 1, dtype=torch.float64))
    return Runner(Program(graph, [True], torch.float64))


def test_a_solve_runs_on_one_thread_and_restores_the_counts():
    seen = set()
    session = Session(Options(max_rounds=1, device="cpu"), listen=lambda event: seen.add(counts()))
    session.solve(trace_problem(Shop()))
    assert seen == {(1, 1)} and counts() == (CALLERS, CALLERS)


def test_the_counts_are_restored_after_an_error():
    with pytest.raises(ZeroDivisionError), one_thread():
        raise ZeroDivisionError
    assert counts() == (CALLERS, CALLERS)


def test_a_thread_that_starts_during_a_run_has_the_callers_count():
    with one_thread():
        assert in_a_new_thread(torch.get_num_threads) == CALLERS


def test_runs_that_overlap_restore_the_counts_in_any_order():
    started, first_ended = threading.Event(), threading.Event()

    def second_run():
        with one_thread():
            started.set()
            assert first_ended.wait(PATIENCE)
            during = counts()
        return during, counts()

    with ThreadPoolExecutor(1) as pool:
        with one_thread():
            second = pool.submit(second_run)
            assert started.wait(PATIENCE)
        first_ended.set()
        assert second.result() == ((1, 1), (CALLERS, CALLERS))
    assert counts() == in_a_new_thread(counts) == (CALLERS, CALLERS)


def test_only_large_calls_of_the_machine_use_the_callers_threads(runner):
    with one_thread():
        assert runner.threads_for(1024) == 1
        assert runner.threads_for(1024, repeats=1000) == runner.threads_for(1_000_000) == CALLERS
    torch.set_num_threads(1)
    with one_thread():
        assert runner.threads_for(1_000_000) == 1


def test_a_large_call_gives_the_same_bits_as_on_one_thread(runner):
    x = torch.rand(40, 100_000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    with one_thread():
        assert runner.threads_for(x.shape[-1]) == CALLERS
        (shared,) = runner(x)
    torch.set_num_threads(1)
    assert torch.equal(shared, runner(x)[0])


FORK_AFTER_A_SOLVE = f"""
import multiprocessing, sys, torch, torchrcc
from tests.app.shop import Shop

torch.set_num_threads({CALLERS})
torchrcc.solve(Shop(), max_rounds=1, device="cpu")
settings = {{"max_rounds": 1, "device": "cpu"}}
child = multiprocessing.get_context("fork").Process(target=torchrcc.solve, args=[Shop()], kwargs=settings)
child.start()
child.join({PATIENCE})
child.kill()
sys.exit(child.exitcode != 0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_that_is_forked_after_a_solve_can_solve():
    """In a process of its own, since other tests have started PyTorch's workers in this one."""
    subprocess.run([sys.executable, "-c", FORK_AFTER_A_SOLVE], cwd=Path(__file__).parents[2], check=True)

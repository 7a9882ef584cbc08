import inspect
import random
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields

import numpy as np
import pytest
import torch

from tests.app.shop import Shop, best_profit
from torchrcc import InputError, audit, solve, worst_case_probability
from torchrcc.planning.options import Options
from torchrcc.running.signals import catching_signals


def test_importing_is_light():
    heavy = {"hydra", "tensorboard", "matplotlib", "torch._dynamo"}
    code = f"import sys, torchrcc; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_solve_does_not_import_the_compiler():
    """That would add two seconds to every command."""
    code = (
        "import sys, torchrcc; from torchrcc.problems.newsvendor import Newsvendor; "
        "result = torchrcc.solve(Newsvendor()); "
        "print(result.sensitivities['delta']['objective'] > 0, {'torch._dynamo', 'sympy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True set()\n"


def test_every_option_is_a_documented_keyword_of_solve():
    keywords = inspect.signature(solve).parameters
    assert all(keywords[field.name].default == field.default for field in fields(Options))
    assert all(f"  {name}: " in solve.__doc__ for name in keywords if name != "unknown")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(Shop(), sede=1), "no keyword 'sede'. Did you mean 'seed'"),
        (lambda: solve(Shop(), delta=0.1), "argument of the Problem"),
        (lambda: solve(Shop(), log_dir=True), "log_dir is True"),
        (lambda: solve(Shop(), log_dir=__file__), "Cannot write TensorBoard"),
        (lambda: solve(Shop(), distributed=True), "torchrun"),
        (lambda: solve(Shop), "instance"),
        (lambda: audit(Shop(), [80]), "dict by name"),
        (lambda: audit(Shop(), {"order": 80}, "much"), "objective is 'much'"),
        (lambda: audit(Shop(), {"order": 80}, checkpoint="a"), "audit has no keyword"),
        (lambda: worst_case_probability(abs, Shop().uncertainty, proof=True), "'prove'"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_solve_leaves_the_caller_as_it_was(tmp_path, monkeypatch):
    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        randomness = [torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()]
        return (
            handlers,
            randomness,
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
        )

    monkeypatch.chdir(tmp_path)
    before = state()
    assert solve(Shop()).objective == pytest.approx(best_profit(), rel=1e-4)
    assert state() == before and not list(tmp_path.iterdir())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_in_a_thread_and_without_gradients(mode):
    def risk():
        with mode():
            return worst_case_probability(lambda w: w["demand"] - 110, Shop().uncertainty)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(risk).result().upper == pytest.approx(0.2, abs=1e-4)


def test_a_second_ctrl_c_interrupts_and_the_callers_handler_still_runs():
    caught, own = [], []
    before = signal.signal(signal.SIGTERM, lambda number, frame: own.append(number))
    try:
        with pytest.raises(KeyboardInterrupt), catching_signals(caught.append):
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGINT):
                signal.raise_signal(number)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert caught == [signal.SIGINT, signal.SIGTERM, signal.SIGINT] and own == [signal.SIGTERM]


def test_an_ignored_signal_stays_ignored():
    caught = []
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        with catching_signals(caught.append):
            signal.raise_signal(signal.SIGINT)
            signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGINT, before)
    assert caught == [signal.SIGTERM]

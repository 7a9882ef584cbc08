"""Shared by all tests."""

import logging
import os
import signal
import sys
from dataclasses import dataclass

# Tests run side by side, one to a core. Processes that they start inherit this.
os.environ["OMP_NUM_THREADS"] = "1"

import pytest  # noqa: E402
import torch  # noqa: E402

from tests.studies import STUDIES  # noqa: E402

torch.set_num_threads(1)

# A background job inherits an ignored Ctrl-C, which a solve respects; the tests of stopping need it heard.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGTERM, signal.SIG_DFL)


@pytest.hookimpl(tryfirst=True)  # before tests are chosen by their marks
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name in STUDIES:
            item.add_marker(pytest.mark.study)
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a CUDA device"))


@pytest.fixture
def ample_grace(monkeypatch):
    """The last audit of a stopped run may finish, however slow the machine is."""
    monkeypatch.setattr("torchrcc.planning.jobs._GRACE_SECONDS", 600.0)


@dataclass
class Ran:
    code: int
    out: str
    err: str

    def refused(self, *words):
        """Bad input: one line that holds the words, and exit code 2."""
        assert self.code == 2 and "Error" not in self.out, self
        assert self.err.startswith("Error: ") and self.err.count("\n") == 1, self.err
        assert all(word in self.err for word in words), self.err
        return True


@pytest.fixture
def run_command(capsys, monkeypatch):
    """Run the `torchrcc` command in this process, which spares the seconds that importing takes."""
    from torchrcc.app.cli import main

    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    for name in ("raiseExceptions", "lastResort"):
        monkeypatch.setattr(logging, name, getattr(logging, name))

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        logging.root.handlers.clear()
        return Ran(code, *capsys.readouterr())

    return run

import json
import logging
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from torchrcc.app.cli import main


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
def home(tmp_path, monkeypatch):
    """A user's directory: shop.py, and conf/problem/shop.yaml that names it."""
    shutil.copy(Path(__file__).with_name("shop.py"), tmp_path)
    (tmp_path / "conf/problem").mkdir(parents=True)
    (tmp_path / "conf/problem/shop.yaml").write_text("_target_: shop.Shop\ndelta: 0.05\nfault: null\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("SLURM_JOB_ID", "TORCHELASTIC_RUN_ID", "HYDRA_FULL_ERROR"):
        monkeypatch.delenv(name, raising=False)
    yield tmp_path
    sys.modules.pop("shop", None)


@pytest.fixture
def command(home, capsys, monkeypatch):
    """Run the command in this process, from the user's directory."""
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    for name in ("raiseExceptions", "lastResort"):
        monkeypatch.setattr(logging, name, getattr(logging, name))

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        logging.root.handlers.clear()
        return Ran(code, *capsys.readouterr())

    return run


@pytest.fixture
def shop(command):
    """The command on the user's own problem, writing to `out`."""
    return lambda *arguments: command("--config-dir", "conf", "problem=shop", "hydra.run.dir=out", *arguments)


@pytest.fixture
def stored():
    return lambda directory="out": json.loads(Path(directory, "result.json").read_text())

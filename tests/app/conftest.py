import json
import shutil
import sys
from pathlib import Path

import pytest


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A user's directory: shop.py, and conf/problem/shop.yaml that names it."""
    shutil.copy(Path(__file__).with_name("shop.py"), tmp_path)
    (tmp_path / "conf/problem").mkdir(parents=True)
    (tmp_path / "conf/problem/shop.yaml").write_text("_target_: shop.Shop\ndelta: 0.05\nfault: null\n")
    monkeypatch.chdir(tmp_path)
    for name in ("SLURM_JOB_ID", "TORCHELASTIC_RUN_ID", "HYDRA_FULL_ERROR"):
        monkeypatch.delenv(name, raising=False)
    yield tmp_path
    sys.modules.pop("shop", None)


@pytest.fixture
def command(home, run_command):
    return run_command


@pytest.fixture
def shop(command):
    """The command on the user's own problem, writing to `out`."""
    return lambda *arguments: command("--config-dir", "conf", "problem=shop", "hydra.run.dir=out", *arguments)


@pytest.fixture
def stored():
    return lambda directory="out": json.loads(Path(directory, "result.json").read_text())

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "-q"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


@pytest.fixture
def source(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    for name in ("torchrcc", "configs"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    return copy


def installed(requirement, target):
    """A function that runs the console script of the copy installed in `target`."""
    subprocess.run([*PIP, "install", *OFFLINE, "--no-compile", "--target", target, requirement], check=True)
    environment = os.environ | {"PYTHONPATH": str(target)}
    return lambda *arguments: subprocess.check_output(
        [target / "bin/torchrcc", *arguments], env=environment, text=True
    )


def test_the_wheel_is_complete_and_solves_the_example_from_elsewhere(source, home, stored):
    wanted = {path.relative_to(source).as_posix() for path in source.glob("*/**/*") if path.is_file()}
    subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", source / "dist", source], check=True)
    (wheel,) = source.glob("dist/*.whl")
    shipped = {name.replace("torchrcc/configs/", "configs/") for name in zipfile.ZipFile(wheel).namelist()}
    assert wanted - shipped == set()
    assert "Status: solved" in installed(wheel, home / "site")()
    (directory,) = Path("runs").iterdir()
    risk = stored(directory)["risks"]["objective"]
    assert stored(directory)["objective"] == pytest.approx(21_755.79, rel=2e-4) and risk["upper"] <= 0.05
    assert np.dot(risk["weights"], risk["atoms"]["D_Q"]) == pytest.approx(75, rel=1e-6)


def test_a_git_install_finds_the_users_own_module(source, home):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-q", "--no-gpg-sign", "-m", "Copy"]):
        subprocess.run([*git, *step], check=True)
    torchrcc = installed(f"git+{source.as_uri()}", home / "site")
    assert str(home / "site") in torchrcc("--info", "searchpath")
    assert "Status: solved" in torchrcc("--config-dir", "conf", "problem=shop")


def test_ci_runs_the_readmes_test_command():
    (command,) = [
        line for line in (ROOT / "README.md").read_text().splitlines() if ".venv/bin/pytest" in line
    ]
    assert command in (ROOT / ".ci/run").read_text()

"""Run the main jobs on the lowest versions that pyproject.toml allows, and on the newest that pip offers.

    python3 scripts/versions_check.py            # both
    python3 scripts/versions_check.py lowest

Each set is installed with this project into a virtual environment that is deleted afterwards. PyPI's torch
needs about 6 GB there; set TMPDIR if /tmp has less. The exit code is 1 if any job fails or is wrong.
"""

import argparse
import json
import math
import os
import re
import shutil
import subprocess
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SOURCES = ("torchrcc", "configs", "examples", "pyproject.toml", "README.md")
TOLERANCE = 1e-4
PLANT = ["problem=network", "problem.file=examples/plant.yaml"]
# The command's arguments, and the objective where an independent one is known (see tests/reference and
# tests/problems). Each job writes to a folder of its name.
JOBS: dict[str, tuple[list[str], float | None]] = {
    "pooling": ([], 21755.79),
    "newsvendor": (["problem=newsvendor", "prove=true"], 5 * (100 - 5 * math.sqrt(19))),
    "check": (["problem=newsvendor", "check=newsvendor/result.json"], 5 * (100 - 5 * math.sqrt(19))),
    "plant": (PLANT, None),
    "audit": ([*PLANT, "audit=plant/plan.csv"], None),
    "reactor": (["problem=reactor", "prove=true"], 9378.03),
}


def lowest_pins(requirements: list[str]) -> list[str]:
    """`scipy>=1.16,<2` becomes `scipy==1.16`, which is 1.16.0."""
    matches = [re.match(r"([\w.-]+)\s*>=\s*([\d.]+)", requirement) for requirement in requirements]
    if missing := [each for each, match in zip(requirements, matches, strict=True) if not match]:
        raise SystemExit(f"pyproject.toml gives no lowest version of {', '.join(missing)}.")
    return [f"{match[1]}=={match[2]}" for match in matches if match]


def fault_of(name: str, folder: Path) -> str:
    """What went wrong in a job, or ""."""
    arguments, known = JOBS[name]
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    ran = subprocess.run(
        [folder / "venv/bin/torchrcc", *arguments, f"hydra.run.dir={name}"],
        cwd=folder / "source",
        env=environment | {"XDG_CACHE_HOME": str(folder / "cache")},
        capture_output=True,
        text=True,
    )
    if ran.returncode or "without compilation" in ran.stdout + ran.stderr:
        return f"exit code {ran.returncode}\n{ran.stdout[-2000:]}{ran.stderr[-4000:]}"
    objective = json.loads((folder / "source" / name / "result.json").read_text())["objective"]
    wrong = known is not None and not math.isclose(objective, known, rel_tol=TOLERANCE)
    return f"the objective is {objective}, and should be {known}" if wrong else ""


def passes(label: str, pins: list[str], shown: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "source").mkdir()
        for name in SOURCES:  # a build leaves files beside its sources
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(
                ROOT / name, folder / "source" / name
            )
        venv.create(folder / "venv", with_pip=True)
        pip = [str(folder / "venv/bin/python"), "-m", "pip"]
        install = [*pip, "install", "--quiet", "--no-cache-dir", "--no-compile", *pins, folder / "source"]
        if subprocess.run(install).returncode:
            print(f"{label}: these versions cannot be installed")
            return False
        listed = json.loads(subprocess.check_output([*pip, "list", "--format=json"]))
        versions = [f"{each['name']} {each['version']}" for each in listed if each["name"].lower() in shown]
        print(f"{label}: {', '.join(versions)}", flush=True)
        faults = []
        for name in JOBS:
            faults.append(fault_of(name, folder))
            print(f"  {name}: {faults[-1] or 'right'}", flush=True)
        return not any(faults)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("only", nargs="?", choices=("lowest", "newest"))
    only = parser.parse_args().only
    pins = lowest_pins(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    names = [pin.split("==")[0].lower() for pin in pins]
    sets = {"lowest": pins, "newest": []}
    passed = [passes(label, pinned, names) for label, pinned in sets.items() if only in (None, label)]
    return int(not all(passed))


if __name__ == "__main__":
    raise SystemExit(main())

"""A part of the benchmark of PyTorch's own table of operations, and where PyTorch's private names may be."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_a_part_of_the_table_is_right_or_refused():
    """In a process of its own, since importing the table changes PyTorch's global settings."""
    command = [sys.executable, "-m", "benchmarks.operations", "--part", "50", "--samples", "2"]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout or ended.stderr
    assert int(re.search(r"Right, and compiled \| (\d+)", ended.stdout)[1]) > 25


def test_one_module_holds_the_private_names():
    private = re.compile(r"\btorch(\.\w+)*\._[A-Za-z]|from torch\S* import _|\._(schema|overloadname)\b")
    users = [
        path.relative_to(ROOT).as_posix()
        for path in ROOT.glob("torchrcc/**/*.py")
        if private.search(path.read_text().replace("torch.ops.aten.", ""))
    ]
    assert users == ["torchrcc/graph/private.py"]

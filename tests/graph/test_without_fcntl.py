"""Windows has no fcntl."""

import json
import os
import subprocess
import sys

from pytest import approx

COMMAND = "import sys; sys.modules['fcntl'] = None; from torchrcc.app.cli import main; sys.exit(main())"


def test_the_command_runs_uncompiled_after_one_warning(tmp_path):
    ran = subprocess.run(
        [
            sys.executable,
            "-c",
            COMMAND,
            "problem=newsvendor",
            "presolve=false",
            "device=cpu",
            "hydra.run.dir=out",
        ],
        cwd=tmp_path,
        env=os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0, ran.stderr
    assert ran.stderr.count("runs without compilation: this system has no fcntl") == 1
    objective = json.loads((tmp_path / "out/result.json").read_text())["objective"]
    assert objective == approx(5 * (100 - 5 * 19**0.5), rel=1e-4)  # Cantelli at δ = 0.05

"""Write a sample of each stored format's current version: `python -m tests.app.make_samples`.

A sample of a released version is never replaced, since its test shows that users' files still open.
`checkpoint-2-numpy.zip` is one round of the network haverly_sulphur, and holds a `numpy.bool`.
The other samples of format 4 are of the runs in `stored_runs.py`.
`result-2-network.json` is what the command wrote for examples/plant.yaml.
"""

from pathlib import Path

from tests.app.results import newest_result
from tests.app.shop import Shop
from torchrcc import solve
from torchrcc.results import file as result_file
from torchrcc.running import checkpoint

SAMPLES = Path(__file__).parent / "samples"

if __name__ == "__main__":
    if not (path := SAMPLES / f"checkpoint-{checkpoint.FORMAT_VERSION}.zip").exists():
        solve(Shop(), particles=16, max_rounds=1, device="cpu", checkpoint=path)
    if not (path := SAMPLES / f"result-{result_file.FORMAT_VERSION}.json").exists():
        result_file.write_result(path, newest_result(), {})

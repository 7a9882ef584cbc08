import json

import pytest

from torchrcc.network.problem import NetworkProblem
from torchrcc.network.reader import BUNDLED


@pytest.fixture
def haverly():
    return json.loads((BUNDLED / "haverly1.json").read_text())


@pytest.fixture
def load(tmp_path):
    """Save a network, given as a dict or as YAML text, and open it."""

    def load(network, **options):
        path = tmp_path / ("plant.yaml" if isinstance(network, str) else "plant.json")
        path.write_text(network if isinstance(network, str) else json.dumps(network), "utf-8")
        return NetworkProblem(path, **options)

    return load

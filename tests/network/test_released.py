"""A checkpoint from before large networks had sparse formulas still resumes."""

import pytest

from torchrcc import InputError, solve


def test_a_checkpoint_of_the_dense_formulas_resumes_with_the_sparse(load, haverly, tmp_path, monkeypatch):
    checkpoint = tmp_path / "checkpoint.zip"
    solve(load(haverly), checkpoint=checkpoint, max_rounds=1)
    monkeypatch.setattr("torchrcc.network.problem.MOST_DENSE_ARCS", 0)
    assert solve(load(haverly), checkpoint=checkpoint).objective == pytest.approx(400)
    haverly["inputs"][0]["cost"] += 1
    with pytest.raises(InputError, match="is from a different run"):
        solve(load(haverly), checkpoint=checkpoint)

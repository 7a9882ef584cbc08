import io
from pathlib import Path

import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from tests.app.results import full_result, result, risk, tensor
from tests.app.shop import Shop, best_profit
from torchrcc import solve
from torchrcc.diffusion.events import SwarmProgress
from torchrcc.planning.options import Options
from torchrcc.results.result import Estimate, Round
from torchrcc.running.board import POINTS_PER_ROUND, Board


def events(directory):
    return EventAccumulator(str(directory)).Reload()


@pytest.mark.parametrize("presolve", [True, False])
def test_python_and_the_command_record_the_same(shop, presolve):
    solved = solve(Shop(), log_dir="python", presolve=presolve)
    assert shop(f"presolve={presolve}").code == 0
    python, command = events("python"), events("out")
    assert python.Tags() == command.Tags()
    for record in (python, command):
        guaranteed = [point.value for point in record.Scalars("convergence/guaranteed_value")]
        assert guaranteed[-1] == pytest.approx(best_profit(), rel=1e-4) and guaranteed == sorted(guaranteed)
        deltas = [point.value for point in record.Scalars("risk/objective/delta")]
        assert deltas == pytest.approx([0.05] * (len(solved.rounds) + 1) * POINTS_PER_ROUND)
        content = record.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
        assert parse_session_start_info_plugin_data(content).hparams["problem.delta"].number_value == 0.05
    within = {
        f"{s}_search/{n}" for s in ("plan", "scenario") for n in ("temperature", "best_value", "violation")
    }
    assert {"convergence_gap/relative", "risk/objective/upper"} <= set(python.Tags()["scalars"])
    if not presolve:
        assert within <= set(python.Tags()["scalars"])
        assert {"plan_swarm/order", "scenario_swarm/demand"} <= set(python.Tags()["histograms"])
    picture = Image.open(io.BytesIO(python.Images("worst_distribution/objective")[0].encoded_image_string))
    assert (0xD6, 0x27, 0x28) in {colour for _, colour in picture.convert("RGB").getcolors(2**24)}
    assert b"    Status: solved" in python.Tensors("summary/text_summary")[0].tensor_proto.string_val[0]
    assert [path.is_file() for path in Path("python").iterdir()] == [True]  # no stray sub-run


def smoothed(values, weight=0.6):
    """The last point of a curve, as TensorBoard draws it by default."""
    shares = [weight**age for age in range(len(values))]
    return sum(share * value for share, value in zip(shares, reversed(values), strict=True)) / sum(shares)


def test_smoothed_curves_end_at_the_answer(tmp_path):
    rounds = [Round(1, 900.0, None, {"objective": (1, 1)}), Round(2, 400.0, 200.0, {"objective": (0.9, 1)})]
    board = Board(tmp_path, None, Options(), {})
    for event in (Estimate(900.0), rounds[0], Estimate(100.0), rounds[1], rounds[0]):
        board.listen(event)
    board.finish(result(rounds=tuple(rounds)))
    board.close()
    record = events(tmp_path)
    ends = {"convergence/estimate": 391.25, "convergence/guaranteed_value": 391.25}
    ends |= {"convergence/largest_risk": 0.05, "risk/objective/upper": 0.05, "risk/objective/lower": 0.04}
    for tag, end in ends.items():
        steps, values = zip(*((point.step, point.value) for point in record.Scalars(tag)), strict=True)
        assert smoothed(values) == pytest.approx(end, rel=1e-4) and list(steps) == sorted(set(steps))
    # TensorBoard opens the first two groups, and they must be curves.
    opened = sorted({tag.split("/")[0] for tag in record.Tags()["scalars"]})[:2]
    assert opened == ["convergence", "convergence_gap"]


def test_awkward_values_are_recorded(tmp_path):
    board = Board(tmp_path, None, Options(), {"problem.sizes": [1, 2], "problem.file": None})
    values = tensor([torch.inf, torch.nan, 1e300, 2.0])
    board.listen(SwarmProgress("plan", 1, 0.0, torch.inf, torch.nan, torch.ones(4, 1), values))
    board.finish(full_result())
    board.finish(result(risks={"<b>/\x1b": risk()}))
    board.close()
    record = events(tmp_path)
    assert record.Histograms("plan_search/values")[0].histogram_value.num == 1
    assert r"worst_distribution/<b>_\x1b" in record.Tags()["images"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_warns_once(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "open", lambda path, *how, **keywords: open("/dev/full", *how, **keywords))  # noqa: SIM115
    with pytest.warns(UserWarning, match="No space left") as warned:
        Board(tmp_path, None, Options(), {}).finish(result())
    assert len(warned) == 1

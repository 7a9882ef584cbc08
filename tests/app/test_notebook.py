"""The example notebook, in a real kernel."""

import math
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from torchrcc import read_result

NOTEBOOK = Path(__file__).parents[2] / "examples" / "reactor.ipynb"


class Watcher(NotebookClient):
    """Keeps what was drawn in place, which a finished notebook no longer holds."""

    def process_message(self, msg, cell, cell_index):
        if msg["msg_type"] == "update_display_data":
            self.drawn.append(msg["content"]["data"]["text/plain"])
        return super().process_message(msg, cell, cell_index)


def true_yield(temperature, hours, drift, activity):
    heat = (temperature + drift - 350) / 20
    return (1 - math.exp(-0.6 * activity * math.exp(heat) * hours)) * math.exp(
        -0.04 * math.exp(1.8 * heat) * hours
    )


def test_it_goes_from_a_table_to_a_plan_its_advice_and_its_report(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    client = Watcher(nbformat.read(NOTEBOOK, 4), timeout=600, startup_timeout=120)
    client.drawn = []
    outputs = [output for cell in client.execute(cwd=tmp_path).cells for output in cell.get("outputs", ())]
    assert [output for output in outputs if output.get("name") == "stderr"] == []
    assert any("The best plan so far" in text and "temperature" in text for text in client.drawn)
    (view,) = [
        html
        for output in outputs
        if "Status: solved" in (html := output.get("data", {}).get("text/html", ""))
    ]
    advice = ("<td>hours</td>", "One point more of risk", "costs most", "heater&quot; binds")
    assert [words for words in advice if words not in view] == []

    result = read_result(tmp_path / "runs/reactor/result.json")
    plan = {name: value.item() for name, value in result.x.items()}
    assert true_yield(**plan, drift=0, activity=1) > 0.6 > true_yield(**plan, drift=-10, activity=0.8)
    report = (tmp_path / "runs/reactor/report.html").read_text(encoding="utf-8")
    assert "730 rows of the history (2024-01-01 to 2025-12-30)" in report

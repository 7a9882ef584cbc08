"""The report from Python, as an engineer files it."""

import datetime
import hashlib
import html
import re
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.app.shop import Shop
from tests.report.results import page_of, result_of, risk_of
from torchrcc import (
    InputError,
    MomentSet,
    NetworkProblem,
    Outcome,
    Problem,
    Uncertain,
    Variable,
    audit,
    read_result,
    write_report,
)
from torchrcc.results.result import Round

EXAMPLES = Path(__file__).parents[2] / "examples"
ORDER = result_of({"order": 80}, 400, {"objective": risk_of({"demand": [101, 76]})})


def part(page, name):
    return html.unescape(re.search(rf'(?s)id="{name}".*?</section>', page)[0])


def test_a_plants_report_can_be_filed(tmp_path):
    problem, days = NetworkProblem(EXAMPLES / "plant.yaml"), [datetime.date.today()]
    result = audit(problem, EXAMPLES / "today.csv", seed=7, prove=False)
    write_report(problem, result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    days.append(datetime.date.today())
    assert any(f"{day} · torchrcc {version('torchrcc')} · seed 7" in page for day in days)
    for name in ("plant.yaml", "history.csv", "today.csv"):
        checksum = hashlib.sha256((EXAMPLES / name).read_bytes()).hexdigest()
        assert f"{name}</td><td><code>{checksum}" in page
    assert "<td>prove</td><td>False</td>" in page

    history = pd.read_csv(EXAMPLES / "history.csv")
    sulphur = history["Cycle oil sulphur"]
    assert history["Date"][sulphur.idxmax()] in part(page, "history")
    means = re.findall(r"sulphur of Cycle oil[^<]*</td>(?:<td>[^<]* to [^<]*</td>)?<td>([\d.]+)<", page)
    known = problem.uncertainty.parameters["sulphur of Cycle oil"].mean
    assert means == [f"{(known.lower + known.upper) / 2:.5g}"] * 3
    # Marine is 180 from the tank, which is 340 of cycle oil to 10 of residue, and 240 of gasoil.
    off_specification = (180 * (340 * sulphur + 10 * 2.4) / 350 + 240 * 0.1) / 420 > 0.5
    (red,) = re.findall(r'class="dots failed"><path d="([^"]*)"', page)
    assert red.count("M") == off_specification.sum() > 0


def test_a_file_a_dict_and_a_frame_give_the_same_past(tmp_path):
    frame = pd.DataFrame({"demand": [100, 70, 90, 60.5]}, pd.date_range("2024-02-27", periods=4, name="day"))
    frame.to_csv(tmp_path / "past.csv")
    forms = [tmp_path / "past.csv", frame, frame.reset_index(), frame["demand"], dict(frame.reset_index())]
    shown = {
        part(page_of(Shop(), ORDER, form), "history").replace("past.csv", "the history") for form in forms
    }
    assert (
        len(shown) == 1 and "<td>2</td><td>50%</td><td>5%</td><td>2024-03-01, 2024-02-28</td>" in shown.pop()
    )


def test_outcomes_are_drawn_on_their_side_of_the_guarantee():
    demand = np.random.default_rng(0).uniform(81, 150, 20_000)
    demand[[5, 12_345]] = 60, 79
    page = part(page_of(Shop(), replace(ORDER, objective=399.0), {"demand": demand}), "history")
    level = float(re.search(r'class="level"><line [^>]*y1="([\d.]+)"', page)[1])
    held, failed = (
        [float(y) for y in re.findall(r",([\d.]+)h0", path)] for path in re.findall(r' d="([^"]*)"', page)
    )
    assert max(held) <= level < min(failed) and len(failed) == 2 and len(page) < 50_000


def test_a_result_of_format_2_gets_its_report(tmp_path):
    older = read_result(Path(__file__).parents[1] / "app/samples/result-2-network.json")
    write_report(NetworkProblem(EXAMPLES / "plant.yaml"), older, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "stored without its date" in page and "the profit is at least 23,597.74" in page


def test_an_arrays_columns_are_found_by_their_labels():
    class Fund(Problem):
        def forward(self, x, w):
            return Outcome(x["size"] * (w["gain"][0] + 10 * w["gain"][1]))

    known = MomentSet({"gain": Uncertain(0, 9, mean=pd.Series({"oil": 1.0, "gas": 1.0}))})
    fund, frame = Fund({"size": Variable(0, 1)}, known), pd.DataFrame({"gas": [2, 2], "oil": [3, 3]})
    for history in (frame, {"gain": frame}, {"gain": [[3, 2], [3, 2]]}):
        assert "averaged 23," in page_of(fund, result_of({"size": 1}, 0, {}), history)


def test_each_caveat_is_said_once():
    note = "The model is NaN in some scenarios."
    risks = {name: replace(risk_of({"demand": [101, 76]}), notes=(note,)) for name in ("objective", "other")}
    risks["other"] = replace(risks["other"], failing=risks["other"].failing & False)
    for bound, caveat in (
        (None, "no better plan exists"),
        (400.0, "not solved exactly"),
        (450.0, "not solved exactly"),
    ):
        made = replace(ORDER, risks=risks, bound=bound, rounds=(Round(1, 400, 400, {}),))
        for text in (" ".join(str(made).split()), made._repr_html_(), page_of(Shop(), made)):
            assert [text.count(words) for words in (caveat, "missed no scenario", note)] == [1, 1, 1]


def test_whole_numbers_are_shown_whole():
    class Fleet(Problem):
        def forward(self, x, w):
            return Outcome(x["vans"] - w["parcels"])

    fleet = Fleet({"vans": Variable(0, 9e6, integer=True)}, MomentSet({"parcels": Uncertain(0, 1e7)}))
    made = result_of({"vans": 1234567}, 0, {"objective": risk_of({"parcels": [5, 7654321]})})
    page = page_of(fleet, made)
    assert "<td>1234567</td><td>0 to 9,000,000, whole</td>" in page and "7,654,321" in page
    assert "vans  1234567\n" in str(made) and "7,654,321" in str(made)


def test_the_notebooks_view_keeps_names_as_text():
    name = "<img src=x>$a$"
    view = result_of(
        {name: 1}, 1, {name: risk_of({name: [1, 2]})}, notes=(name,), breaches={name: 1}
    )._repr_html_()
    assert "<img" not in view and view.count(html.escape(name)) >= 5 and "mathjax_ignore" in view


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda path: (Shop(), path, ORDER), "the order is write_report"),
        (lambda path: (Shop(name="batch"), ORDER, path), "another problem: it has the variables"),
        (lambda path: (Shop(delta=0.1), ORDER, path), "another problem: it has the risks"),
        (lambda path: (Shop(), ORDER, path, [1, 2]), "history is a list"),
        (lambda path: (Shop(), ORDER, path, {"demnad": [1, 2]}), "Did you mean 'demnad'"),
        (lambda path: (Shop(), ORDER, path.parent), "is a folder"),
    ],
)
def test_mistakes(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        write_report(*arguments(tmp_path / "report.html"))
    assert not list(tmp_path.iterdir())


def test_the_past_runs_from_its_earliest_date_and_its_axis_keeps_the_days():
    days = pd.date_range("2024-02-27 06:00", periods=3, tz="UTC")
    shown = part(page_of(Shop(), ORDER, pd.DataFrame({"demand": [100, 70, 90]}, days[[1, 2, 0]])), "history")
    assert "(2024-02-27 06:00:00+00:00 to 2024-02-29 06:00:00+00:00)" in shown
    assert re.findall(r">(2024[^<]*)</text>", shown) == ["2024-02-28", "2024-02-29", "2024-02-27"]

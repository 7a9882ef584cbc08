"""A group of 500 risks, in the summary, the notebook's view, the report, the backtest and TensorBoard."""

import re
from dataclasses import replace

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.report.results import backtest_of, page_of, result_of, risk_of
from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.options import Options
from torchrcc.results.advice import advice, reach_of_advice
from torchrcc.results.context import Context
from torchrcc.results.groups import grouped
from torchrcc.results.listings import all_notes
from torchrcc.results.result import Round
from torchrcc.results.sample_use import SampleUse, grounds_of
from torchrcc.running.board import Board

NAMES = [f"lines[{at}]" for at in range(500)]
AT_LIMIT, OVER, DOUBTFUL = {"lower": 0.05}, {"lower": 0.2, "upper": 0.2}, {"upper": 0.3}


class Grid(Problem):
    """With a rating of 0, line k fails where the load is above 499 − k."""

    def __init__(self, delta=0.05):
        load = MomentSet({"load": Uncertain(-10, 600, mean=0, std=1)})
        super().__init__({"rating": Variable(0, 1)}, load, delta, maximize=True)

    def forward(self, x, w):
        return Outcome(x["rating"], individual={"lines": w["load"] - x["rating"] - torch.arange(499, -1, -1)})


def grid_result(changes=None, **fields):
    usual = risk_of({"load": [0.0, 5.0]})
    risks = {name: replace(usual, **(changes or {}).get(at, {})) for at, name in enumerate(NAMES)}
    return result_of({"rating": 0.0}, 0.0, risks, **fields)


def words(shown):
    return " ".join(str(shown).split())


def unfolded(page):
    return re.sub(r"(?s)<details>.*?</details>", "", page)


def test_groups_are_told_by_their_names():
    names = ["a", "a[0]", "b[0, 1]", "a[1]", "b[1, 1]", "c[0]", "d[x]", "d[y]"]
    assert [(group.key, len(group.names)) for group in grouped(names)] == [
        ("a", 1),
        ("a", 2),
        ("b", 2),
        ("c[0]", 1),
        ("d[x]", 1),
        ("d[y]", 1),
    ]


def test_the_summary_counts_a_group_and_shows_its_worst_entry():
    result = grid_result({3: AT_LIMIT, 4: AT_LIMIT, 470: DOUBTFUL, 480: OVER})
    text = words(result)
    assert "lines[480], worst of 500 5% 20% 20%, OVER THE LIMIT searched" in text
    assert (
        "lines: 500 entries, each allowed 5%; 2 at the limit, 1 OVER THE LIMIT (lines[480]), "
        "1 MAY BE OVER (lines[470])."
    ) in text
    assert len(str(result).splitlines()) < 30


def test_the_worst_entry_is_judged_against_its_own_delta():
    text = words(grid_result({7: {"delta": 0.01, "lower": 0.01, "upper": 0.01}}))
    assert "lines[7], worst of 500 1%" in text and "allowed 1% to 5%; 1 at the limit, none over." in text


def test_a_proof_of_the_worst_entry_does_not_pass_for_one_of_all():
    assert "1 proved, 499 searched" in words(grid_result({9: AT_LIMIT | {"proved": True}}))


def test_an_audit_has_one_sentence_for_the_entries_at_their_limit():
    text = words(grid_result(dict.fromkeys(range(40), AT_LIMIT)))
    assert text.count("sits exactly at the limit") == 1 and '"lines[0]" and 39 more of "lines"' in text


@pytest.mark.parametrize(
    "view", [lambda result: page_of(Grid(), result), lambda result: result._repr_html_()]
)
@pytest.mark.parametrize("risky", [[], [499], list(range(1, 500, 5))], ids=len)
def test_a_page_stays_short_and_hides_no_entry_that_is_over(view, risky):
    page = view(grid_result(dict.fromkeys(risky, OVER)))
    assert all(NAMES[at] in unfolded(page) for at in risky)
    assert unfolded(page).count("<tr>") < 50 and page.count("<details>") < 5
    assert all(f"<td>{name}</td>" in page for name in NAMES)


def test_the_advice_stays_short():
    slopes = {name: 1.0 + at for at, name in enumerate(NAMES)}
    kinks = tuple(("constraint", name) for name in NAMES)
    result = grid_result(sensitivities={"delta": slopes, "constraint": slopes}, kinks=kinks)
    sentences = advice(result)
    assert len(sentences) <= 7 and '"lines[499]"' in sentences[0] and len(reach_of_advice(result)) < 300


def test_notes_that_differ_by_entry_are_given_for_the_worst():
    changes = {at: {"notes": (f"Note {at}.", "Shared.")} for at in range(500)}
    notes = all_notes(grid_result(changes | {300: changes[300] | OVER}))
    assert len(notes) == 6 and "lines[300]: Note 300." in notes and "496 more entries" in notes[-1]


def test_notes_that_differ_only_in_their_entry_are_merged():
    others = ("Mind load[0].", "Mind load[1].")
    result = grid_result(notes=(*(f"Too few rows for {name!r}." for name in NAMES), *others))
    assert all_notes(result) == ["Too few rows for 'lines[0]'. The same goes for 499 more entries.", *others]


def test_a_test_on_held_out_rows_names_the_entries_that_did_not_pass():
    failures = dict.fromkeys(NAMES, 1) | {"lines[200]": 4, "lines[400]": 9}
    use = SampleUse(0.25, 100, 100, 0.95, False, failures, dict.fromkeys(NAMES, 2))
    result = grid_result(samples=use, context=Context(grounds=grounds_of(use)))
    assert "lines[400], worst of 500 9 of 100" in words(result)
    assert "2 did not pass (lines[400] and lines[200])" in words(result)
    assert "<td>lines[200]</td><td>4 of 100</td>" in unfolded(result._repr_html_())


def test_a_backtest_counts_each_entry_and_names_those_that_failed_too_often():
    history = {"load": [0.5, 0.5, 1.5, 1.5, 2.5] + [-1.0] * 35}
    backtest = backtest_of(Grid(), grid_result(), history)
    assert [backtest.failures[name].count for name in NAMES] == [0] * 497 + [1, 3, 5]
    assert "lines[499], worst of 500 5 12.5% 5%" in words(backtest) and len(str(backtest).splitlines()) < 8
    assert "2 above the allowed rate (lines[499] and lines[498])" in words(backtest)
    assert "<td>lines[498]</td><td>3</td>" in unfolded(page_of(Grid(), grid_result(), history))


def test_tensorboard_has_one_chart_for_a_group(tmp_path):
    board = Board(tmp_path, trace_problem(Grid({"lines": 0.05, "lines[7]": 0.01})), Options(), {})
    board.listen(Round(1, 0.0, None, dict.fromkeys(NAMES, (0.0, 0.0)) | {"lines[300]": (0.25, 0.5)}))
    board.close()
    events = EventAccumulator(str(tmp_path)).Reload()
    charts = {tag for tag in events.Tags()["scalars"] if tag.startswith("risk/")}
    assert charts == {"risk/lines/lower", "risk/lines/upper", "risk/lines/delta"}
    assert events.Scalars("risk/lines/upper")[-1].value == 0.5
    deltas = {name: value for name, value in board.hyperparameters.items() if "delta" in name}
    assert deltas == {"problem.delta.lines": 0.05, "problem.delta.lines[7]": 0.01}

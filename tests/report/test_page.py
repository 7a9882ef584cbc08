"""The report, in a real browser."""

import json
from dataclasses import replace

import pytest
import torch

from tests.app import dashboard
from tests.report.results import page_of, result_of, risk_of, tensor
from torchrcc import NetworkProblem, Status
from torchrcc.network.reader import BUNDLED
from torchrcc.problems.newsvendor import Newsvendor
from torchrcc.results.context import Filing
from torchrcc.results.result import Distribution, Round

ROUNDS = (Round(0, 500, None, {"objective": (1, 1)}), Round(1, 391.1, 391.0, {"objective": (0.04, 0.05)}))
ASSAYS = {"sulphur of c1": [3, 3.5], "sulphur of c2": [1, 1], "sulphur of c3": [2, 2]}
PLAN = {"share": [0.25, 0.75], "flow": [50, 150, 25, 0]}


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with dashboard.browser(tmp_path_factory.mktemp("profile")) as chrome:
        yield chrome


@pytest.fixture
def show(browser, tmp_path):
    """Open a report, and return a function that finds its elements."""

    def show(result, problem, history=None, width=1000):
        (tmp_path / "report.html").write_text(page_of(problem, result, history), encoding="utf-8")
        browser.set_window_size(width, 900)
        browser.get((tmp_path / "report.html").as_uri())
        assert browser.get_log("browser") == []
        assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
        assert browser.execute_script(
            "const page = document.documentElement; return page.scrollWidth <= page.clientWidth"
        )
        return lambda selector: browser.find_elements("css selector", selector)

    return show


def texts(elements):
    return [element.text for element in elements]


def test_a_plain_problem(show):
    result = result_of({"order": 78.2}, 390.9, {"objective": risk_of({"demand": [101, 76]})}, rounds=ROUNDS)
    past = {"demand": [{7: 60, 9: 65, 4: 70}.get(row, 100) for row in range(200)]}
    find = show(result, Newsvendor(), past, width=500)
    assert "at least 390.9 with probability at least 95%" in find("#guarantee")[0].text
    assert texts(find("#plan td")) == ["order", "78.2", "0 to 150"]
    assert texts(find("#scenarios tbody tr")) == ["probability 4%", "demand 100 76"]
    assert texts(find("#history td")) == ["objective", "3", "1.5%", "5%", "7, 9, 4"]
    optimistic, guaranteed = (group.find_elements("css selector", "circle") for group in find(".series"))
    assert optimistic[0].rect["y"] < guaranteed[0].rect["y"]
    assert not find("#convergence table")[0].is_displayed()
    find("#convergence summary")[0].click()
    assert texts(find("#convergence tbody tr")) == ["1 500 - 100%", "2 391.1 391 5%"]


def test_proof_search_and_optimality_are_kept_apart(show):
    problem = NetworkProblem("haverly_sulphur")
    find = show(
        result_of(PLAN, 70, {"p1": risk_of(ASSAYS, True), "p2": risk_of(ASSAYS)}, Status.UNPROVED), problem
    )
    assert texts(find("#risks td:last-child")) == ["proved", "searched"]
    assert "only partly proved" in find("#guarantee")[0].text
    assert texts(find("#standing dt")) == ["Proved", "Searched, not proved"]
    assert [("p1" in text, "p2" in text) for text in texts(find("#standing dd"))[:2]] == [(1, 0), (0, 1)]
    proved = {"p1": risk_of(ASSAYS, True), "p2": risk_of(ASSAYS, True)}
    find = show(result_of(PLAN, 70, proved, rounds=ROUNDS), problem)
    assert "no better plan exists" in find("#optimality")[0].text
    assert "searched" not in find("main")[0].text.lower()


@pytest.mark.parametrize(
    ("upper", "proved_upper", "card", "cells"),
    [
        (0.05, 0.08, "Searched, not proved", ["5%", "searched (proved: 8%)"]),
        (0.08, 0.08, "Proof unfinished", ["8%, may be over", "unfinished proof"]),
    ],
)
def test_a_proof_that_fell_short(show, upper, proved_upper, card, cells):
    risk = replace(risk_of({"demand": [101, 76]}), upper=upper, proved_upper=proved_upper)
    find = show(result_of({"order": 78.2}, 391, {"objective": risk}, Status.UNPROVED), Newsvendor())
    assert texts(find("#standing dt")) == [card]
    assert texts(find("#risks td"))[-2:] == cells


def test_a_worst_case_mean_is_never_called_proved(show):
    worst = Distribution({"demand": tensor([101, 76])}, tensor([0.96, 0.04]))
    find = show(
        result_of({"order": 78.2}, 391, {}, measure="cvar", distribution=worst), Newsvendor(measure="cvar")
    )
    assert texts(find("#standing dt")) == ["Searched, not proved"]
    assert texts(find("#scenarios mark")) == ["76"]


def test_only_the_values_that_do_harm_are_marked(show):
    # p2 gets c1 and c2 but no c3, and a low assay does no harm.
    atoms = {"sulphur of c1": [3, 2.5], "sulphur of c2": [1, 1.3], "sulphur of c3": [2, 2.5]}
    find = show(result_of(PLAN, 70, {"p2": risk_of(atoms)}), NetworkProblem("haverly_sulphur"))
    assert texts(find("#scenarios td:last-child")) == ["4%", "2.5", "1.3", "2.5"]
    assert texts(find("#scenarios mark")) == ["1.3"]


def test_a_network_is_drawn_with_its_flows(show):
    breaches = {"flow limits[1]": 2.0}
    find = show(result_of(PLAN, 70, {}, Status.INFEASIBLE, breaches=breaches), NetworkProblem("haverly1"))
    titles = [title.get_attribute("textContent") for title in find(".flow title")]
    assert titles == ["c1 -> o1: 50", "c2 -> o1: 150", "o1 -> p1: 50", "o1 -> p2: 150", "c3 -> p1: 25"]
    heights = [bar.rect["height"] for bar in find(".node rect")]
    assert sorted(200 * height / max(heights) for height in heights) == pytest.approx(
        [25, 50, 75, 150, 150, 200], abs=1
    )
    assert "p1 75 c2 50%, c3 33.3%, c1 16.7%" in texts(find("#plan tr"))
    assert "q1 in p1 - 1.6667 2.5" in texts(find("#plan tr"))
    assert texts(find("#breaches td")) == ["the greatest amount of p2", "2"]
    assert "the greatest amount of p2" in find("#guarantee")[0].text
    assert "the profit is 70" in find("#guarantee")[0].text


@pytest.mark.parametrize("busy", [0, 0.1, 1])
def test_a_large_networks_labels_do_not_overlap(show, browser, busy):
    flow = torch.rand(128, generator=torch.Generator().manual_seed(0))
    plan = {"share": [0.25] * 32, "flow": flow * (flow < busy)}
    find = show(result_of(plan, 0, {}), NetworkProblem("foulds3"))
    assert len(find(".flow")) >= (flow < busy).sum()
    boxes = browser.execute_script("return [...document.querySelectorAll('svg text')].map(t => t.getBBox())")
    for at, one in enumerate(boxes):
        for other in boxes[:at]:
            assert any(
                one[start] + one[size] <= other[start] or other[start] + other[size] <= one[start]
                for start, size in (("x", "width"), ("y", "height"))
            )


def test_names_stay_text(show, browser, tmp_path):
    name = "</title></svg><script>document.title='run'</script>\"><img src=x>&amp;"
    text = (BUNDLED / "haverly_sulphur.yaml").read_text().replace("p2", json.dumps(name))
    text = text.replace("c1", json.dumps(f"={name}")).replace(
        "name: haverly_sulphur", f"name: {json.dumps(name)}"
    )
    (tmp_path / "plant.yaml").write_text(text)
    atoms = {key.replace("c1", f"={name}"): values for key, values in ASSAYS.items()}
    result = result_of(PLAN, 70, {name: risk_of(atoms)}, notes=(name,), breaches={name: 1})
    result = replace(result, filing=Filing(name, name, 0, {name: name}, {name: name}))
    past = {"date": [name, f"{name}2"], f"sulphur of ={name}": [3, 9]}
    find = show(result, NetworkProblem(tmp_path / "plant.yaml"), past)
    assert not find("script, img")
    assert browser.title == f"{name}: torchrcc report"
    for part in (
        "h1",
        "#guarantee",
        "#standing",
        "#breaches",
        "#plan",
        "#risks",
        "#scenarios",
        "#history",
        "#assumptions",
        "#dateline",
        "#inputs",
    ):
        assert name in find(part)[0].text

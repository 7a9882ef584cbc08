"""A plan that is typed back in from the summary or the report is the same plan."""

import html
import re
from pathlib import Path

import pytest
import torch

from tests.report.results import page_of, result_of, tensor
from torchrcc import MomentSet, NetworkProblem, Outcome, Problem, Uncertain, Variable, audit, solve
from torchrcc.network.terms import solver_plan
from torchrcc.results.summary import gap


class Cover(Problem):
    def forward(self, x, w):
        return Outcome(x["x"], chance={"cover": w["w"] - x["x"]})


def cover(**others):
    known = MomentSet({"w": Uncertain(0.5, 1.5, mean=1, variance=0.01)})
    return Cover({"x": Variable(0, 5), **others}, known, delta=0.1)


def page(result, problem):
    return html.unescape(page_of(problem, result))


def copies(result, problem, folder):
    """The summary's lines pasted and typed with commas, and the report's table."""
    block = re.search(r"(?s)\nPlan[^\n]*\n.*?\n\n", f"{result}\n\n")[0]
    body = re.search(r'(?s)id="plan".*?<tbody>(.*?)</tbody>', page(result, problem))[1]
    tables = [
        [line.strip().rsplit(None, 1) for line in block.strip().splitlines()[1:]],
        re.findall(r"<tr><td>(.*?)</td><td>(.*?)</td>", body),
    ]
    for at, text in enumerate([block, *("".join(f"{a},{b}\n" for a, b in rows) for rows in tables)]):
        (folder / f"{at}.csv").write_text(text)
        yield folder / f"{at}.csv"


@pytest.mark.filterwarnings("ignore:.*taken as 0")
def test_the_tutorials_plan_passes_its_audit(tmp_path):
    problem = NetworkProblem(Path(__file__).parents[2] / "examples" / "plant.yaml")
    result = solve(problem)
    files = list(copies(result, problem, tmp_path))
    for file in files:
        assert problem.flows(solver_plan(problem, file)) == pytest.approx(problem.flows(result.x), rel=1e-14)
    assert audit(problem, files[0]).status == "solved"


@pytest.mark.filterwarnings("ignore:.*was read as")
def test_every_size_and_name_reads_back_exactly(tmp_path):
    long = "the amount that is bought in the first week and delivered in the second"
    x = {"x": 1 / 3, long: 1234, "grid": [[-2e-20 / 3, 1e22], [1234567.891, 1.234]]}
    problem = cover(**{long: Variable(0, 1e4), "grid": Variable(-1, 1e22, (2, 2))})
    for file in copies(result_of(x, 1, {}), problem, tmp_path):
        read = solver_plan(problem, file)
        torch.testing.assert_close(read, {name: tensor(value) for name, value in x.items()}, rtol=0, atol=0)


def test_a_plan_exactly_at_delta_is_called_so():
    # By Cantelli's inequality, three standard deviations leave a risk of exactly 10%.
    result = audit(cover(), {"x": 1.3})
    for text in (str(result), page(result, cover())):
        assert 'sits exactly at the limit for "cover"' in " ".join(text.split())


def test_the_report_gives_the_gap_as_the_summary_does():
    result = result_of({"x": 1}, 100, {}, bound=110.0)
    assert "better by up to 10, or 10%" in gap(result)
    assert f"<dd>{gap(result)}</dd>" in page(result, cover())
    assert "relaxation" not in page(result_of({"x": 1}, 100, {}), cover())

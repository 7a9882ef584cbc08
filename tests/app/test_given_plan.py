"""The forms in which `audit` and `x0` take a plan."""

import json
import random

import pandas as pd
import pytest
import torch

from tests.app.results import result, tensor
from tests.app.shop import Shop, best_profit
from torchrcc import InputError, NetworkProblem, Problem, Variable, audit, solve, write_report
from torchrcc.model.layout import Layout
from torchrcc.network.reader import BUNDLED
from torchrcc.running.given_plan import plan_by_name

SHARES = Variable(0, pd.Series({"oil": 9.0, "gas": 9.0}))
MIXED = {"price": Variable(0, 9), "mix": SHARES}
GRID = {"grid": Variable(0, pd.DataFrame(9.0, index=["a", "b"], columns=["c", "d"]))}


def flat(variables, plan):
    named = plan_by_name(Problem(variables), plan, "x0")
    return Layout("variable", variables, Variable).pack(named).tolist()


@pytest.mark.parametrize("names", [("price", "mix[0]", "mix[1]"), ("Price", "oil", "gas")])
def test_labels_decide_in_every_shape_and_order(names):
    draw = random.Random(0)
    for _ in range(5):
        values = [draw.random() for _ in names]
        series = pd.Series(dict(draw.sample(list(zip(names, values, strict=True)), 3)))
        as_file = series.rename_axis("Name").reset_index(name="Value")
        for plan in (series, series.to_frame(), series.to_frame().T, as_file):
            assert flat(MIXED, plan) == values


@pytest.mark.parametrize(
    ("variables", "plan", "expected"),
    [
        ({"mix": SHARES}, pd.Series([1, 2]), [1, 2]),
        ({"mix": SHARES}, pd.Series({"gas": 2, "oil": 1}, dtype="Int64"), [1, 2]),
        ({"mix": SHARES}, pd.DataFrame({"mix": {"gas": 2, "oil": 1}}), [1, 2]),
        ({"mix": Variable(0, pd.Series({1: 9, 0: 9}))}, pd.Series([2, 1]), [1, 2]),
        ({"order": Variable(0, 9)}, pd.DataFrame({"order": [3]}), [3]),
        ({"order": Variable(0, 9)}, pd.DataFrame({"value": [3]}, index=["order"]), [3]),
        (MIXED, pd.Series({"mix": [2, 3], "price": 1}), [1, 2, 3]),
        (MIXED, {"mix": pd.Series({"gas": 3, "oil": 2}), "price": 1}, [1, 2, 3]),
        (GRID, pd.DataFrame([[4, 3], [2, 1]], index=["b", "a"], columns=["d", "c"]), [1, 2, 3, 4]),
        (MIXED, result(x={"price": tensor(1), "mix": tensor([2, 3])}), [1, 2, 3]),
    ],
)
def test_other_forms(variables, plan, expected):
    assert flat(variables, plan) == expected


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (pd.Series({"price": 1, "oil": 2}), r"x0 gives no value for 'mix\[1\]'"),
        (pd.Series({"prise": 1, "oil": 2, "gas": 3}), "Did you mean 'price'"),
        (pd.Series([1, 2, 3, 4], ["price", "oil", "gas", "gas"]), "given twice"),
        (pd.Series({"price": None, "oil": 2, "gas": 3}), "x0: the value of 'price'"),
        (pd.Series([1, 2, 3]), "nothing named '0'"),
        (pd.DataFrame(1, [0, 1], ["price", "oil", "gas"]), "2 rows and 3 columns"),
        (result(), "x0: There is no variable named 'order'"),
        (torch.ones(3), "x0 is a Tensor"),
        (pd.DataFrame(index=[0]), "1 rows and 0 columns"),
        (pd.Series({"price": None, "oil": 2, "gas": 3}, dtype="Int64"), "'price' must be .* it is '<NA>'"),
    ],
)
def test_mistakes(plan, message):
    with pytest.raises(InputError, match=message):
        flat(MIXED, plan)


def test_a_label_may_be_missing_and_a_heading_repeated():
    with pytest.raises(InputError, match="nothing named"):
        flat({"mix": SHARES}, pd.Series([1, 2], pd.array([0, None], "Int64")))
    twice = pd.DataFrame([["oil", 1, 3], ["gas", 2, 4]], columns=["name", "value", "value"])
    with pytest.warns(UserWarning, match="from column 3, 'value', and not from column 2"):
        assert flat({"mix": SHARES}, twice) == [3, 4]


def test_a_networks_result_names_its_arcs_and_is_a_plan(tmp_path):
    problem = NetworkProblem("haverly1")
    flows = {"c1 -> o1": 0, "c2 -> o1": 110, "o1 -> p1": 0, "o1 -> p2": 110, "c3 -> p1": 0, "c3 -> p2": 110}
    audited = audit(problem, flows, log_dir=tmp_path)
    assert list(audited.x) == ["share", "flow"] and audited.flows == pytest.approx(flows)
    assert audited.breaches["the greatest amount of p2"] == pytest.approx(20)
    audited.save(tmp_path / "result.json")
    (events,) = tmp_path.glob("events*")
    for text in (
        str(audited),
        audited._repr_html_().replace("&gt;", ">"),
        events.read_text(encoding="latin-1"),
    ):
        assert "c2 -> o1" in text and "share[" not in text and "flow[" not in text
    for plan in (audited, tmp_path / "result.json"):
        assert problem.flows(plan_by_name(problem, plan, "x")) == pytest.approx(flows)

    document = json.loads((BUNDLED / "haverly1.json").read_text())
    (tmp_path / "turned.json").write_text(json.dumps(document | {"arcs": document["arcs"][::-1]}))
    turned = NetworkProblem(tmp_path / "turned.json")
    assert turned.flows(plan_by_name(turned, audited, "x0")) == pytest.approx(flows)
    with pytest.raises(InputError, match="other arcs"):
        write_report(turned, audited, tmp_path / "report.html")


def test_x0_reaches_the_solver(shop, stored):
    """With no time to search, only x0 can give the best profit."""
    order = best_profit() / 5 - 1e-3
    started = solve(Shop(), x0=pd.Series({"order": order}), time_limit=0)
    assert started.objective >= 5 * order * (1 - 1e-4)
    started.save("last.json")
    shop("x0=last.json", "time_limit=0")
    assert stored()["objective"] >= 5 * order * (1 - 1e-4) and "last.json" in stored()["filing"]["files"]
    assert shop("x0=last.json", "audit=last.json").refused("x0 is where a solve starts")
    assert shop("x0=lost.json").refused("x0", "no such file")
    with pytest.raises(InputError, match="instance"):
        solve(Shop, x0={"order": 1})

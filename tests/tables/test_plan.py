import csv
import datetime
import json
from decimal import Decimal

import openpyxl
import pytest
import torch

from torchrcc import InputError, Variable
from torchrcc.model.layout import Layout
from torchrcc.tables.plan import arc_entries, read_plan, write_plan

ODD_NAMES = ["=1+1", "+a", "-b", "@c", "'d", "'=1+1", "<script>", 'e;=2,"f"', "Süd", "12", "x", "X", "value"]
PLAIN = Layout("variable", {"order": Variable(0, 1e4), "mix": Variable(0, 1, 2)}, Variable)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "json", "yaml"])
def test_what_is_written_reads_back(tmp_path, suffix):
    x = {name: torch.tensor(at - 1.234, dtype=torch.float64) for at, name in enumerate(ODD_NAMES)}
    x["grid"] = torch.tensor([[1 / 3, -2e-20], [1e22, 0]], dtype=torch.float64)
    layout = Layout("variable", {name: Variable(-1, 1, value.shape) for name, value in x.items()}, Variable)
    write_plan(tmp_path / f"plan.{suffix}", x)
    # A workbook keeps 16 digits.
    tolerance = 1e-15 if suffix == "xlsx" else 0
    torch.testing.assert_close(read_plan(tmp_path / f"plan.{suffix}", layout), x, rtol=tolerance, atol=0)


def test_names_are_never_formulas(tmp_path):
    x = dict.fromkeys(ODD_NAMES, -1.0)
    write_plan(tmp_path / "plan.csv", x)
    with open(tmp_path / "plan.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))[1:]
    assert rows[0] == ["'=1+1", "-1"]
    assert not any(name[0] in "=+-@" for name, _ in rows)
    write_plan(tmp_path / "plan.xlsx", x)
    assert {cell.data_type for cell in openpyxl.load_workbook(tmp_path / "plan.xlsx").active["A"]} == {"s"}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "order,1078.5\nmix[0],0.25\nmix[1],0.75"),
        ("a.csv", "Today\n\nName;Unit;Value\n ORDER ;t;1.078,5\nmix[1];;0,75\nmix[0];;0,25\n"),
        ("a.csv", "order,mix[0],mix[1]\n1078.5,0.25,0.75\n"),
        ("a.csv", "name,value\n,t/day\norder,1078.5\nmix[0],0.25\nmix[1],0.75\nTotal,1079.5\n"),
        ("a.csv", "order,1078.5\nSubtotal,1078.5\nmix[0],0.25\nmix[1],0.75\nTotal mix,1\n"),
        ("a.txt", "Plan\n  order   1078.5\n  mix[0]     0.25\n  mix[1]     0.75\n"),
        ("a.yaml", "order: 1078,5\nmix: [25%, .75]\n"),
        ("result.json", json.dumps({"format_version": 1, "x": {"order": 1078.5, "mix": [0.25, 0.75]}})),
    ],
)
def test_plans_as_people_type_them(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert PLAIN.pack(read_plan(tmp_path / name, PLAIN)).tolist() == [1078.5, 0.25, 0.75]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("what,amount\nordr,1\nmix[0],1\nmix[1],1", "row 2: .*'ordr'. Did you mean 'order'"),
        ("order,1\nmix[0],1", r"no value for 'mix\[1\]'"),
        ("order,1\nOrder,2", "row 2: 'order' is given twice"),
        ("order,78,5\nmix[0],1", "row 1: 'order' has 2 numbers"),
        ("name,value\norder,78,5", "row 2 has more cells"),
        ("name;value\norder;1,234", "row 2, column 'value': '1,234' could be"),
        ("name,value\norder,\nmix[0],1", "row 2: 'order' has no number"),
        ("", "holds no plan"),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(InputError, match=f"plan.csv.*{cause}"):
        read_plan(tmp_path / "plan.csv", PLAIN)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (
            "name,value,Value\norder,1,4\nmix[0],2,5\nmix[1],3,6",
            "from column 2, 'value', and not from column 3",
        ),
        ("name,flow,value\norder,4,1\nmix[0],5,2\nmix[1],6,3", "and not from column 2, 'flow'"),
        ("order,mix[0],mix[1]\n1,2,3,5", "row 2: '5' lies beyond the header"),
    ],
)
def test_numbers_that_may_be_the_plan_are_not_passed_over_in_silence(tmp_path, text, said):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.warns(UserWarning, match=said):
        assert PLAIN.pack(read_plan(tmp_path / "plan.csv", PLAIN)).tolist() == [1, 2, 3]


def test_of_two_columns_of_flows_the_one_that_was_read_is_named():
    with pytest.warns(UserWarning, match="from column 4, 'flow', and not from column 3"):
        entries = list(arc_entries("x0", {"from": ["a"], "to": ["b"], "flow": [1], "Flow": [Decimal("2.5")]}))
    assert entries == [("x0", "a -> b", 2.5)]


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        ({"from": ["a"], "to": ["b", "c"], "flow": [1]}, "'from' has 1, 'to' has 2, 'flow' has 1"),
        ({"from": "a", "to": "b", "flow": 1}, "'from' is 'a'; give a list"),
        ({"name": {0: "a -> b"}, "value": {0: 1}}, "'name' is a mapping; give a list"),
        ({"a -> b": datetime.date(2025, 1, 31)}, "must be a number, but it is '2025-01-31'"),
    ],
)
def test_faults_in_columns_of_flows_are_named(plan, cause):
    with pytest.raises(InputError, match=cause):
        list(arc_entries("x0", plan))

import json
import math
from dataclasses import MISSING, fields, is_dataclass, replace
from pathlib import Path

import pytest
import torch

from tests.app.results import full_result, newest_result, result
from torchrcc import InputError, Result, read_result
from torchrcc.results.file import write_result

SAMPLE = Path(__file__).parent.parent / "app/samples/result-4.json"
SINCE_3 = ("sensitivities", "kinks", "bound_exact", "samples", "flows", "context", "filing")


def same(first, second):
    if type(first) is not type(second):
        return False
    if is_dataclass(first):
        return all(same(getattr(first, field.name), getattr(second, field.name)) for field in fields(first))
    if isinstance(first, dict):
        return list(first) == list(second) and all(same(first[key], second[key]) for key in first)
    if isinstance(first, torch.Tensor):
        return first.dtype == second.dtype and torch.equal(first, second)
    return first == second


def test_every_field_survives_strict_json(tmp_path):
    whole = full_result()
    defaults = [
        field.name for field in fields(Result) if (field.default, field.default_factory) != (MISSING, MISSING)
    ]
    plain = Result(whole.status, {}, 0.0, {})
    assert not any(same(getattr(whole, name), getattr(plain, name)) for name in defaults)
    write_result(tmp_path / "result.json", whole, {"settings": {"time_limit": math.inf}})
    json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert same(whole, read_result(tmp_path / "result.json"))


def test_nan_is_stored_as_text(tmp_path):
    write_result(tmp_path / "result.json", result(objective=math.nan), {})
    assert json.loads((tmp_path / "result.json").read_text())["objective"] == "nan"
    assert math.isnan(read_result(tmp_path / "result.json").objective)


def test_a_file_saved_again_by_another_program_is_read(tmp_path):
    resaved = json.dumps(json.loads(SAMPLE.read_text(), parse_int=float), indent="\t", ensure_ascii=False)
    (tmp_path / "result.json").write_text(resaved, encoding="utf-16", newline="\r\n")
    assert same(full_result(), read_result(tmp_path / "result.json"))


def without(*names):
    """The full result, with these fields at their defaults."""
    return replace(full_result(), **{name: getattr(result(), name) for name in names})


def test_format_1_is_read_whole_and_has_no_bound():
    older = without("bound", "objective_certificate", *SINCE_3)
    assert same(older, read_result(SAMPLE.with_name("result-1.json")))


def test_format_2_is_read_whole():
    assert same(without(*SINCE_3), read_result(SAMPLE.with_name("result-2.json")))


def test_format_3_is_read_whole_and_gains_its_sets_wording():
    assert same(full_result(), read_result(SAMPLE.with_name("result-3.json")))


def test_format_4_is_read_whole():
    assert same(full_result(), read_result(SAMPLE))


def test_format_5_is_read_whole_with_its_rules():
    stored = read_result(SAMPLE.with_name("result-5.json"))
    assert same(newest_result(), stored)
    assert stored.risks["ruled"].atoms["cost"].tolist() == [[7, 8], [2.375, 4.25], [-1.375, -3.75]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"cloud": 0', '"cloud": 1', "no cloud 1"),
        ('"cost": [2]', '"cost": [3]', "differ in size"),
        ('"cost": [2]', '"cost": [-1, -2]', "differ in size"),
        ('"loads": [1.0, -1.0]', '"loads": [1.0]', "differ in size"),
        ('"centre": [0.5, 0.25]', '"centre": 0.5', "differ in size"),
        ("[0.04, 0.48, 0.48]", "[0.04, 0.96]", "differ in number"),
    ],
)
def test_a_changed_rule_is_refused(tmp_path, old, new, cause):
    text = SAMPLE.with_name("result-5.json").read_text()
    assert old in text
    (tmp_path / "result.json").write_text(text.replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_result(tmp_path / "result.json")


def test_a_networks_result_of_format_2_gains_its_arcs(tmp_path):
    file = SAMPLE.with_name("result-2-network.json")
    older = read_result(file)
    assert older.flows == json.loads(file.read_text())["flows"] and list(older.x) == ["share", "flow"]
    assert "the profit is at least 23,597.74" in str(older) and "Tank -> Marine" in str(older)
    older.save(tmp_path / "new" / "result.json")
    assert same(older, read_result(tmp_path / "new" / "result.json"))


@pytest.mark.parametrize(
    ("path", "cause"),
    [(".", "is a folder"), ("new/", "is a folder"), (3, "path is a int"), ("file/a", "Cannot write")],
)
def test_a_result_is_not_saved_to_a_bad_path(tmp_path, monkeypatch, path, cause):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    with pytest.raises(InputError, match=cause):
        result().save(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"format_version": 4', '"format_version": 6', "has format 6"),
        ('"seed": 7', '"seed": "seven"', "a whole number belongs"),
        ('"held_out": 101', '"held_out": 0', "held-out rows is incomplete"),
        ('["mean", "cost"]', '["mean"]', "not a whole result"),
        ('"bound": 400.0', '"bound": "high"', "a number belongs"),
        ('"bound"', '"limit"', "no 'bound'"),
        ('"proved": false', '"proved": "false"', "true or false belongs"),
        ('"upper": 0.05', '"upper": "0,05"', "a number belongs"),
        ('"upper": 0.05', '"upper": 0.05, "upper": 0.01', "twice"),
        ('"weights": [0.04, 0.96]', '"weights": [1.0]', "differ in number"),
        ('"risks"', '"risk"', "no 'risks'"),
        ('"notes": ["A note."]', '"notes": ' + "[" * 100_000, "not a whole result"),
        ('"status": "stopped"', '"status": "fine"', 'in status, "fine" stands where one of solved'),
        ('"format_version": 4', '"format_version": "4"', "in format_version, .* a whole number belongs"),
        ('"order": 0.30000000000000004', '"order": null', "in x/order, null stands where a number"),
        ("[[1.0, 2.0], [3.0, 4.0]]", "[[1.0, 2.0], 3.0]", "in x/mix, the lists differ"),
        ('"constant": 0.1,', "", "in risks/objective/certificate, it has no 'constant'"),
        ('"index": 2', '"index": 2.5', "in rounds/1/index, 2.5 stands"),
        ('"breaches": {', '"breaches": [], "former": {', "in breaches, a list stands where a mapping"),
        ('"seed": 7', '"seed": 7, "seed": 8', "'seed' is given twice"),
        ('"seed": 7', '"seed": 7,', "not valid JSON .* line"),
    ],
    ids=lambda text: text[:24],
)
def test_a_changed_file_is_refused(tmp_path, old, new, cause):
    assert old in SAMPLE.read_text()
    (tmp_path / "result.json").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_result(tmp_path / "result.json")

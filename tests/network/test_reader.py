import json
from dataclasses import replace

import numpy as np
import pytest
import yaml

from torchrcc import InputError
from torchrcc.formulation.traced import trace_problem
from torchrcc.network.problem import NetworkProblem
from torchrcc.network.reader import BUNDLED, MAX_ARCS

RANGE = {"lower": 1, "upper": 3}


def put(*keys_and_value):
    """An edit that sets one value, or appends it if the last key is None."""
    *keys, last, value = keys_and_value

    def edit(network):
        for key in keys:
            network = network[key]
        network.append(value) if last is None else network.__setitem__(last, value)

    return edit


def unlimited(network):
    for item in network["inputs"] + network["products"]:
        item["max"] = None
    for item in network["pools"] + network["arcs"]:
        item["capacity"] = None


FAULTS = {
    "arc 3: 'to' is 'p11', which is not an input, pool or product. Did you mean 'p1'": [
        put("arcs", 2, "to", "p11")
    ],
    "pool 'c1': the name is already used among the inputs": [put("pools", 0, "name", "c1")],
    "input 'c2', quality: 'q1' is missing": [put("inputs", 1, "quality", {})],
    "product 'p1': unknown key 'prise'. Did you mean 'price'": [put("products", 0, "prise", 9)],
    "quality_max: unknown quality 'q2'": [put("products", 0, "quality_max", "q2", 1)],
    "nothing bounds the flow 'o1 -> p1'": [unlimited],
    "'min' of 250 cannot be met; at most 200": [
        put("products", 0, "max", 300),
        put("products", 0, "min", 250),
    ],
    "the 'min' of 'p.* cannot be met within the supplies and capacities; .* 40": [
        *(put("products", at, "min", 95) for at in range(2)),
        *(put("inputs", at, "max", 50) for at in range(3)),
    ],
    # 20 of c2 can carry 20 of c3 within the limit of 1.5.
    "the 'min' of 'p2' cannot be met within the quality limits; .* 60": [
        put("products", 1, "min", 100),
        put("inputs", 1, "max", 20),
    ],
    "the 'min' of 'c1' cannot be met within the quality limits": [put("inputs", 0, "min", 300)],
    "the pools 'o1' -> 'o2' -> 'o3' -> 'o1' form a cycle": [
        *(put("pools", None, {"name": name}) for name in ("o2", "o3")),
        *(put("arcs", None, {"from": f"o{at}", "to": f"o{at % 3 + 1}"}) for at in (1, 2, 3)),
    ],
    r"arc 7 \(o1 -> o1\): a pool cannot feed itself": [put("arcs", None, {"from": "o1", "to": "o1"})],
    "units, quality: unknown quality 'q2'": [put("units", {"quality": {"q2": "ppm"}})],
    "units: 'flow' is a list": [put("units", {"flow": ["t"]})],
    "pool 'o2': no arc runs into it": [put("pools", None, {"name": "o2"})],
    "must run from an input or pool": [put("arcs", None, {"from": "p1", "to": "o1"})],
    "this arc is listed twice": [put("arcs", None, {"from": "C1 ", "to": "o1"})],
    "'min' is 400, above 'max'": [put("inputs", 0, "min", 400)],
    "a flow cannot be negative": [put("pools", 0, "capacity", -1)],
    "'cost' is '1,234', which could be 1234 or 1.234": [put("inputs", 0, "cost", "1,234")],
    "'cost' is 'true', which is not a finite number": [put("inputs", 0, "cost", True)],
    "'q1' is '3%'. Write it with no percent sign": [put("inputs", 0, "quality", "q1", "3%")],
    "'max' must be a number. Only .* 'demand' may be uncertain": [put("products", 0, "max", RANGE)],
    "'cost': 'upper' is missing": [put("inputs", 0, "cost", {"lower": 1})],
    "The mean of 'cost of c1', 7, is outside its range": [put("inputs", 0, "cost", RANGE | {"mean": 7})],
    "names no 'history'": [put("inputs", 0, "cost", {"column": "a"})],
    "history: no value uses it": [put("history", "past.csv")],
    "'storage_cost' needs a 'demand'": [put("products", 0, "storage_cost", 1)],
    "'delta' is 5, but it must lie in": [put("products", 0, "delta", 5)],
    "remove its control characters": [put("inputs", 0, "name", "\x1b[2J")],
    "reserved": [put("products", 0, "name", "objective")],
    "format_version 2": [put("format_version", 2), put("pumps", [])],
    "the limit is 5,000": [put("arcs", [{}] * (MAX_ARCS + 1))],
}


@pytest.mark.parametrize("cause", FAULTS)
def test_each_fault_gets_one_line(load, haverly, cause):
    for edit in FAULTS[cause]:
        edit(haverly)
    with pytest.raises(InputError, match=f"plant.json.*{cause}") as caught:
        load(haverly)
    assert "\n" not in str(caught.value)


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


def test_no_wrong_value_anywhere_gives_a_traceback(load):
    text = json.dumps(yaml.safe_load((BUNDLED / "pooling.yaml").read_text()))
    refused = 0
    for path in list(places(json.loads(text)))[1:]:
        for wrong in (None, [], [[1]], {}, "word", -1, 0, 1e300):
            put(*path, wrong)(network := json.loads(text))
            try:
                load(network)
            except InputError:
                refused += 1
    assert refused > 400


def test_yaml_aliases_are_never_expanded(load):
    levels = "".join(f"  - &a{at + 1} [{', '.join([f'*a{at}'] * 9)}]\n" for at in range(20))
    with pytest.raises(InputError, match="a quality is a list"):
        load(f"description:\n  - &a0 x\n{levels}qualities: *a20\n")


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_network_as_people_type_it(tmp_path, encoding):
    text = (BUNDLED / "pooling.yaml").read_text().replace("Table 1", "Tableau n° 1").replace("0.05", "5 %")
    text = text.replace("to: pool", "To: ' POOL'").replace("{sulphur: 2.5}", "\n      Sulphur: 2,5")
    (tmp_path / "a.yml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    typed, clean = NetworkProblem(tmp_path / "a.yml").network, NetworkProblem("pooling").network
    assert replace(typed, path=clean.path, uncertainty=clean.uncertainty) == clean


@pytest.mark.parametrize(("typed", "cause"), [("7,5", "a comma ends a value"), ("[0,05]", "leading zero")])
def test_a_decimal_comma_that_yaml_splits_is_refused(load, typed, cause):
    with pytest.raises(InputError, match=cause):
        load((BUNDLED / "pooling.yaml").read_text().replace("mean: 7.5", f"mean: {typed}"))


def test_each_product_has_its_own_delta(load):
    text = (BUNDLED / "haverly_sulphur.yaml").read_text().replace("price: 9,", "price: 9, delta: 1%,")
    assert trace_problem(load(text)).deltas == {"p1": 0.01, "p2": 0.05}
    assert trace_problem(load(text, delta="0,1")).deltas == {"p1": 0.1, "p2": 0.1}
    assert trace_problem(load(text, delta={"P2": 0.2})).deltas == {"p1": 0.01, "p2": 0.2}
    with pytest.raises(InputError, match="delta names 'p3'"):
        load(text, delta={"p3": 0.2})


def test_a_history_beside_the_file(load, haverly, tmp_path):
    (tmp_path / "past.csv").write_text("Day;Crude;Fuel\nMon;5,5;9\nTue;6,5;11\n")
    haverly["history"] = {"file": "past.csv", "confidence": "none", "covariance": True}
    haverly["inputs"][0]["cost"] = {"column": "crude", "lower": 5}
    haverly["inputs"][1]["cost"] = {"lower": 10, "upper": 20, "mean": 16, "std": 2}
    for product in haverly["products"]:
        product["price"] = {"column": "Fuel"}
    moments = load(haverly).uncertainty
    assert moments._layout.names == ["cost of c1", "price of p1", "cost of c2"]
    assert moments._layout.lower.tolist() == [5, 9, 10]
    assert moments._mean.lower.tolist() == [6, 10, 16]
    assert np.allclose(
        moments._covariance.upper, [[0.25, 0.5, np.inf], [0.5, 1, np.inf], [np.inf, np.inf, 4]]
    )
    assert any("taken from the data" in note for note in moments._notes)


def test_a_past_value_outside_its_range_is_found_by_row(load, haverly, tmp_path):
    (tmp_path / "past.csv").write_text("Costs\n\nDay,Crude\nMon,5.5\nTue,65\n")
    haverly["history"] = "past.csv"
    haverly["inputs"][0]["cost"] = {"column": "crude", "lower": 5, "upper": 7}
    with pytest.raises(
        InputError, match="past.csv, row 5, column 'crude': 65 is beyond the 'upper' of 'cost"
    ):
        load(haverly)


def test_a_history_for_the_backtest_alone_is_checked_before_the_solve(load, haverly):
    haverly["history"] = "absent.csv"
    haverly["inputs"][0]["cost"] = RANGE | {"column": "crude", "mean": 2}
    with pytest.raises(InputError, match="Cannot read .*absent.csv"):
        load(haverly)


def test_a_vast_list_is_refused_before_its_end_is_read(load):
    with pytest.raises(InputError, match="line 2: more than 20,000 entries"):
        load("arcs:\n" + "- a\n" * 20_001 + "- [")


def test_demand_bounds_a_flow_that_nothing_else_does(load, haverly):
    unlimited(haverly)
    for product in haverly["products"]:
        product["demand"] = {"lower": 50, "upper": 100}
    assert load(haverly).variables["flow"].upper == [200] * 4

"""A network's table of past data: where it comes from, and which set is made of it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchrcc import InputError, MomentSet, NetworkProblem, SampleSet
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.options import Options
from torchrcc.running.fingerprint import fingerprint

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def table():
    draw = np.random.default_rng(0)
    return pd.DataFrame({"Assay": draw.normal(3, 0.1, 80), "Sales": draw.uniform(10, 150, 80)})


@pytest.fixture
def network(haverly):
    haverly["inputs"][0]["quality"]["q1"] = {"column": "assay"}
    haverly["products"][1] |= {"demand": {"column": "Sales"}, "max": None}
    return haverly


def test_a_data_frame_gives_the_same_problem_as_its_file():
    frame = pd.read_csv(EXAMPLES / "history.csv")
    own, given = (NetworkProblem(EXAMPLES / "plant.yaml", history=source) for source in (None, frame))
    assert fingerprint(trace_problem(own), Options(), 1) == fingerprint(trace_problem(given), Options(), 1)
    halved = NetworkProblem(EXAMPLES / "plant.yaml", history=frame[::2])
    assert (
        halved.uncertainty.parameters["cost of Gasoil"].mean.upper
        != own.uncertainty.parameters["cost of Gasoil"].mean.upper
    )


def test_one_key_chooses_the_set(load, network, table):
    assert isinstance(load(network, history=table).uncertainty, MomentSet)
    tested = load(network | {"history": {"set": "Samples"}}, history=table)
    assert isinstance(tested.uncertainty, SampleSet) and tested.uncertainty.radius is None
    assert tested.network.ranges["demand for p2"][0] == 0
    given = load(network | {"history": {"set": "samples", "radius": 0.1}}, history=table)
    assert given.uncertainty.radius == 0.1


def test_nothing_that_shapes_a_plan_sees_the_held_out_rows(load, network, table):
    changed = table.copy()
    changed[40:] *= 5
    seen = []
    for rows in (table, changed):
        problem = load(network | {"history": {"set": "samples"}}, history=rows)
        hints = problem.solver_hints()
        assert hints.bound is None and hints.starts
        outcome = problem(
            hints.starts[-1],
            {
                name: sum(ends) / 3 + hints.starts[0]["flow"][0]
                for name, ends in problem.network.ranges.items()
            },
        )
        excesses = {name: excess.tolist() for name, excess in outcome.chance.items()}
        seen.append((problem.variables["flow"].upper, list(map(problem.flows, hints.starts)), excesses))
    assert seen[0] == seen[1]


@pytest.mark.parametrize(
    ("history", "cause"),
    [
        ({"set": "sample"}, "'set' is 'sample'. Did you mean 'samples'"),
        ({"radius": 0.1}, "'radius' needs 'set: samples'"),
        ({"set": "samples", "radius": -1}, "radius is -1"),
        ({"set": "samples", "covariance": "true"}, "remove 'covariance'"),
        ({"set": "samples", "confidence": "none"}, "'confidence' must be a number"),
    ],
)
def test_keys_that_do_not_go_together(load, network, table, history, cause):
    with pytest.raises(InputError, match=cause):
        load(network | {"history": history}, history=table)


def test_stated_moments_do_not_join_samples(load, network, table):
    network["inputs"][1]["cost"] = {"lower": 10, "upper": 20}
    with pytest.raises(InputError, match="Give 'cost of c2' a 'column'"):
        load(network | {"history": {"set": "samples"}}, history=table)


def test_a_table_that_nothing_uses_or_that_lacks_a_column(load, network, table):
    with pytest.raises(InputError, match="no value uses it"):
        NetworkProblem("haverly1", history=table)
    with pytest.raises(InputError, match="'Sales'"):
        load(network, history=table[["Assay"]])


def test_a_test_on_the_earlier_dates_is_said(load, network, table):
    table.index = pd.date_range("2025-01-01", periods=80).strftime("%d/%m/%Y")

    def notes(rows, **keys):
        return " ".join(
            load(network | {"history": {"set": "samples", **keys}}, history=rows).uncertainty._notes
        )

    assert "row 1: '20/03/2025' follows '21/03/2025'" in notes(table[::-1])
    assert not notes(table) and not notes(table[::-1], radius=0.1)


def test_a_tables_name_may_start_with_a_tilde(load, network, table, tmp_path):
    table.to_csv(tmp_path / "~past.csv", index=False)
    assert load(network | {"history": "~past.csv"}).network.table["Sales"].tolist() == table["Sales"].tolist()
    with pytest.raises(InputError, match="no encoding named"):
        load(network | {"history": {"file": "~past.csv", "encoding": "utf-8\0"}})

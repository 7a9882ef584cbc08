"""Histories that are held in memory, and the dates of any history."""

import numpy as np
import pandas as pd
import pytest
import torch

from torchrcc import InputError
from torchrcc.tables.history import load_history


def test_every_number_arrives_exactly():
    random = np.random.default_rng(0)
    values = np.r_[random.normal(size=300) * 10.0 ** random.integers(-30, 30, 300), 1.234, 1000.5, 1e16]
    for column in (values, values.astype("float32"), torch.tensor(values), pd.Series(values), values > 0):
        assert load_history({"d": column}, ["D"])["D"].tolist() == np.asarray(column, dtype=float).tolist()


def test_series_are_matched_by_their_labels():
    history = load_history({"a": pd.Series({"x": 1, "y": 2}), "b": pd.Series({"y": 20, "x": 10})}, ["a", "b"])
    assert history["b"].tolist() == [10, 20]


def test_totals_and_gaps_are_treated_as_in_a_file():
    frame = pd.DataFrame(
        {"d": [1, None, 3, 4], "other": np.nan}, ["2024-01-01", "2024-01-02", "2024-01-03", "Total"]
    )
    with pytest.raises(InputError, match="the history, row 1, column 'd' is empty"):
        load_history(frame, ["d"])
    for form in (frame, frame.convert_dtypes()):
        history = load_history(form, ["d"], missing="drop")
        assert history["d"].tolist() == [1, 3] and history.dates == ["2024-01-01", "2024-01-03"]
    masked = load_history({"d": np.ma.masked_equal([1, -999, 3], -999)}, ["d"], missing="drop")
    assert masked["d"].tolist() == [1, 3]


def test_booleans_with_a_gap_are_still_numbers():
    frame = pd.DataFrame({"d": pd.array([True, None, False], "boolean")})
    assert load_history(frame, ["d"], missing="drop")["d"].tolist() == [1, 0]


def test_text_that_may_have_decimal_commas_draws_a_note():
    assert "row 1, column 'd': '1,234' is text" in load_history({"d": ["7", "1,234"]}, ["d"]).notes[0]
    assert not load_history({"d": ["7.5", "1,234.5"]}, ["d"]).notes


def test_rows_keep_the_numbers_that_their_user_sees(tmp_path):
    frame = pd.DataFrame({"d": [5, 6, 9]})
    assert load_history(frame[frame["d"] > 5], ["d"]).row_numbers.tolist() == [1, 2]
    (tmp_path / "past.csv").write_text("date,d\n2024-01-01,5\n2024-01-02,6\n")
    again = load_history(load_history(tmp_path / "past.csv"), ["d"])
    assert again.row_numbers.tolist() == [2, 3] and again.dates == ["2024-01-01", "2024-01-02"]


@pytest.mark.parametrize(
    "date",
    ["2024-01-31", "31.01.2024", "1/31/24", "2024-01-31 06:00", "31 Jan 2024", "Jan-24", "2024-01", "2024Q1"],
)
def test_dates_stay_as_they_were_written(tmp_path, date):
    (tmp_path / "past.csv").write_text(f"batch,when,d\nA 17,{date},5\nB 18,{date},6\n")
    assert load_history(tmp_path / "past.csv", ["d"]).dates == [date, date]


def test_a_workbooks_dates_lose_their_midnight_and_numbers_are_no_dates(tmp_path):
    frame = pd.DataFrame(
        {"d": ["1.234.567", "2.234.567"], "day": pd.date_range("2024-01-31", periods=2), "e": [1, 2]}
    )
    frame.to_excel(tmp_path / "past.xlsx", index=False)
    assert load_history(tmp_path / "past.xlsx", ["e"]).dates == ["2024-01-31", "2024-02-01"]
    assert load_history(frame[["d", "e"]], ["e"]).dates == []


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"d": [1, 2], "e": [1]}, "'e' has 1 rows and 'd' has 2"),
        ({"d": 5}, "has no rows"),
        ({"d": {0: 5, 1: 6}}, "'d' is a dict"),
        ({}, "no columns"),
        (pd.DataFrame({"d": []}), "has no rows"),
        (pd.Series([1, 2]), "no name"),
        (pd.DataFrame([[1, 2]], columns=["d", "d"]), "both named"),
        ({"d": [1, np.inf]}, "row 1, column 'd'"),
        ({"d": pd.date_range("2024-01-01", periods=2)}, "not a number"),
    ],
)
def test_mistakes(table, message):
    with pytest.raises(InputError, match=message):
        load_history(table, ["d"])

"""Samples with labels, masks, dates and totals."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

from torchrcc import InputError, MomentSet, read_history

DAYS = pd.date_range("2024-01-01", periods=4)
VALUES = [1.0, 2, 3, 6]


def exact(samples, **options):
    return MomentSet.from_samples(samples, confidence=None, **options)


def figures(known):
    return {name: (item.lower, item.upper, item.mean) for name, item in known.parameters.items()}


@pytest.mark.parametrize("filler", [-999, np.nan])
def test_a_row_with_a_masked_value_is_left_out(filler):
    masked = np.ma.array([1, 2, filler, 3, 6], mask=[0, 0, 1, 0, 0])
    with pytest.warns(UserWarning, match="'d' is masked were left out: 1 of 5. The first is observation 3"):
        known = exact({"d": masked, "e": [5, 5, 50, 7, 7]})
    assert figures(known) == {"d": (1, 6, 3), "e": (5, 7, 6)}
    assert "masked" in known._notes[0]


@pytest.mark.parametrize("form", [np.ma.array, list])
def test_a_masked_entry_of_an_array_takes_its_row(form):
    with pytest.warns(UserWarning, match="masked"):
        known = exact({"d": form(np.ma.masked_less([[1, 2], [9, -1], [3, 4]], 0))})
    assert figures(known) == {"d": ([1, 2], [3, 4], [2, 3])}


DATES = {
    "days": DAYS,
    "zoned": DAYS.tz_localize("UTC"),
    "periods": DAYS.to_period(),
    "durations": DAYS - DAYS[0],
    "objects": [datetime.date(2024, 1, 1), None, *DAYS.date[2:]],
    "text": list(DAYS.strftime("%d.%m.%Y")),
    "categories": pd.Categorical(["Mon", "Tue", None, "Mon"]),
}


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
@pytest.mark.parametrize("kind", DATES)
def test_dates_and_text_are_left_out(kind, form):
    with pytest.warns(UserWarning, match="column 'when' of the samples was left out"):
        assert figures(exact(form({"when": DATES[kind], "d": VALUES}))) == {"d": (1, 6, 3)}


def test_dates_saved_as_numbers_are_known_by_their_heading(tmp_path):
    table = pd.DataFrame({"Date": range(20240101, 20240105), "d": VALUES[::-1]})
    table.to_csv(tmp_path / "past.csv", index=False)
    with pytest.warns(UserWarning, match="column 'Date' .*was left out"):
        assert list(exact(table).parameters) == list(read_history(tmp_path / "past.csv")) == ["d"]
    assert list(exact(read_history(tmp_path / "past.csv", ["Date"])).parameters) == ["Date"]


def test_a_column_named_notes_is_data():
    known = exact(pd.DataFrame({"notes": VALUES}))
    assert figures(known) == {"notes": (1, 6, 3)} and all(isinstance(note, str) for note in known._notes)


@pytest.mark.parametrize("index", [DAYS, pd.RangeIndex(4)])
def test_rows_are_paired_by_their_labels(index):
    one = pd.Series(VALUES, index=index)
    known = exact({"a": one, "b": 2 * one[::-1]}, covariance=True)
    assert known.covariance == pytest.approx(3.5 * np.array([[1, 2], [2, 4]]))


def test_a_support_is_matched_to_the_columns():
    samples = {"r": pd.DataFrame({"oil": VALUES, "gas": VALUES})}
    known = exact(samples, support={"r": (0, pd.Series({"gas": 20, "oil": 10}))})
    assert known.parameters["r"].upper == [10, 20]


WITH_TOTALS = [
    "Date,d\n2023-01-30,420\n2023-01-31,430\nTotal January,850\n2023-02-01,410\nSubtotal Feb,410\n",
    "Date,d\nGRAND TOTAL,1260\n30.1.2023,420\n31.1.2023,430\nJan total,850\n1.2.2023,410\nSub-total:,410\n",
    "Date,d\n30 Jan,420\n31 Jan,430\nAverage,425\n1 Feb,410\nAverage,410\n",
    "Tag,d\n30.01.2023,420\n31.01.2023,430\nSumme Januar,850\n01.02.2023,410\nZwischensumme,410\n",
    "Date,Site,d\n2023-01-30,A,420\n2023-01-31,B,430\n,Total,850\n2023-02-01,A,410\n,Total,410\n",
    "Date,Site,d\n2023-01-30,A,420\n2023-01-31,B,430\n2023-01-31,Total January,850\n2023-02-01,A,410\n",
    "Day,d\nMon,420\nTue,430\nWeekly average,425\nMon,410\nTotal (all weeks),1260\n",
    "Date,d\n2023-01-30,420\n2023-01-31,430\nRazem,850\n2023-02-01,410\n",
    "Date,Site,d\n2023-01-30,A,420\n2023-01-31,B,430\n,,850\n2023-02-01,A,410\n",
    "Week,d\n1,420\n2,430\n** Total Q1 **,850\n14,410\nTotal Q2,\n",
]


def from_file(text, folder):
    (folder / "past.csv").write_text(text)
    return read_history(folder / "past.csv", ["d"])


READERS = {
    "file": from_file,
    "frame": lambda text, _: pd.read_csv(io.StringIO(text)),
    "indexed frame": lambda text, _: pd.read_csv(io.StringIO(text), index_col=0),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("text", WITH_TOTALS, ids=range(len(WITH_TOTALS)))
def test_totals_are_left_out(tmp_path, text, reader):
    with pytest.warns(UserWarning) as caught:
        known = exact(READERS[reader](text, tmp_path))
    assert figures(known)["d"] == (410, 430, 420)
    notes = [str(each.message) for each in caught if "left out" in str(each.message)]
    assert any("labelled" in note or "has no date but the sum" in note for note in notes)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    "text",
    [
        "Date,Supplier,d\n2023-01-30,Shell,420\n2023-01-31,Total,430\n2023-02-01,Esso,410\n",
        "Weather,d\naverage,420\nhot,430\naverage,410\n",
        "Line,d,Remark\nA,420,\nB,430,total outage\nC,410,\n",
        "Month,d\nTotal January,420\nTotal February,430\nTotal March,410\n",
        "Season,d\nSummer,420\nMeanwhile,430\nTotally dry,410\n",
        "Date,d\n2023-01-30,420\n2023-01-31,430\nunknown,410\n",
    ],
    ids=range(6),
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_observations_that_only_use_such_a_word_are_kept(tmp_path, text, reader):
    assert figures(exact(READERS[reader](text, tmp_path)))["d"] == (410, 430, 420)


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        ({"day": DAYS}, {}, "no column of numbers.*'day'"),
        ({"day": DAYS, "d": VALUES}, {"support": {"day": (0, 9)}}, "'day' must be a number"),
        (pd.DataFrame({"d": ["1", "O.5", "2"]}), {}, "Observation 2 of 'd' is 'O.5', which is not a number"),
        (pd.DataFrame({"d": pd.array([1, None, 2], "Int64")}), {}, "Observation 2 of 'd' is"),
        (pd.DataFrame(np.eye(2), columns=["d", "d"]), {}, "two columns named 'd'"),
        ({"d": np.ma.masked_less([1, -1, -1], 0)}, {}, "at least two observations.*masked"),
        ({"d": np.ma.masked_less([-1, 1, 9], 0)}, {"support": {"d": (0, 5)}}, "Observation 3 of 'd' is 9"),
        (
            {"a": pd.Series(VALUES, DAYS), "b": pd.Series(VALUES, DAYS.shift(1))},
            {"covariance": True},
            "sample of 'b' is labelled .* lacks .*2024-01-01",
        ),
        ({"r": [pd.Series({"a": 1, "b": 2}), pd.Series({"b": 2, "a": 1})]}, {}, "labels 'b', 'a'"),
    ],
)
def test_mistakes_are_named(samples, options, cause):
    with pytest.raises(InputError, match=cause):
        exact(samples, **options)

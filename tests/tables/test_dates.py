"""Which column dates a history's rows, and in what order they run."""

import datetime
import random

import pandas as pd
import pytest

from torchrcc.tables.dates import first_step_back, period_of
from torchrcc.tables.history import load_history

DAYS = [datetime.date(2024, 11, 28) + datetime.timedelta(97 * step) for step in range(8)]
FORMS = [
    *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d. %m. %Y", "%Y年%m月%d日", "%m/%Y", "%Y/%m"),
    *("%d-%b-%y", "%d%b%Y", "%d/%b/%Y", "%a %d/%m/%Y", "%A, %B %d, %Y", "%B %Y", "%G-W%V"),
    *("%Y-%m-%dT06:00:00Z", "%m/%d/%Y 6:00 PM"),
]


@pytest.mark.parametrize("form", FORMS)
def test_dates_are_found_and_put_in_order(form):
    dates = [day.strftime(form) for day in DAYS]
    assert load_history({"product": ["Marine 50"] * 8, "when": dates, "d": [1] * 8}, ["d"]).dates == dates
    assert first_step_back(dates) is None and first_step_back(dates[::-1]) == (0, 1)
    for rows in (dates, dates[::-1], ["", *random.Random(0).sample(dates, 8), "n/a"]):
        assert period_of(rows) == (dates[0], dates[-1])


@pytest.mark.parametrize("label", ["Marine 50", "Octane 95", "10.0.0.1", "12-3-4567"])
def test_names_and_codes_are_no_dates(label):
    assert load_history({"lot": [label] * 2, "d": [1, 2]}, ["d"]).dates == []


@pytest.mark.parametrize(
    "dates",
    [
        ["01/02/2025", "02/01/2025"],
        ["25/11/30", "25/12/01", "25/12/02"],
        ["2025-01-01 18:00", "2025-01-01 18:00", "", "2025-01-02 06:00"],
        ["45658", "45659.25"],
        ["31122024", "01012025"],
        ["45658", "2025-01-02"],
        ["30 Dez 2024", "1 Jan 2025", "3 Okt 2025"],
    ],
)
def test_dates_that_may_be_in_order_are_taken_to_be(dates):
    assert first_step_back(dates) is None and period_of(dates) == (dates[0], dates[-1])


def test_no_period_is_guessed():
    assert period_of(["05/05/2025", "01/09/2025", "09/01/2025", "04/04/2025"]) is None


def test_a_workbooks_serial_numbers_stay_as_they_are_shown(tmp_path):
    pd.DataFrame({"Date": [45658, 45659.25], "d": [5, 7]}).to_excel(tmp_path / "past.xlsx", index=False)
    assert load_history(tmp_path / "past.xlsx", ["d"]).dates == ["45658", "45659.25"]


def test_any_level_of_an_index_dates_the_rows():
    index = pd.MultiIndex.from_product([["North", "South"], pd.to_datetime(["2025-01-31"])])
    history = load_history(pd.DataFrame({"d": [5, 7]}, index), ["d"])
    assert history.dates == ["2025-01-31 North", "2025-01-31 South"]


def test_a_row_with_no_date_is_said_to_have_none():
    history = load_history(pd.DataFrame({"d": [5, 7, 6]}, pd.to_datetime([DAYS[0], None, DAYS[1]])), ["d"])
    assert history["d"].tolist() == [5, 7, 6] and history.dates[1] == ""
    assert "row 1 has no date, and was kept" in history.notes[0]

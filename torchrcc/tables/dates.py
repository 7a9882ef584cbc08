"""Find the column that dates a table's rows, and their order. Dates stay as they were written."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Sequence
from decimal import Decimal

from torchrcc.model.observations import DATE_HEADING
from torchrcc.tables.columns import Columns
from torchrcc.tables.numbers import is_number

SAMPLE = 50  # cells by which a column is judged
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:end]: at for at, name in enumerate(_MONTHS.split(), 1) for end in (3, None)}
_MONTH_NUMBERS["sept"] = 9
_WORD = r"[^\W\d]{3,9}\.?"  # a month, in any language
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_YEAR = r"(?:19|20)\d\d"
_MARK = r"(?:[-/]|\. ?)"
_END = r"(?!\.?\d)"
_FORMS = [
    re.compile(rf"(?i){_WEEKDAY}{form}")
    for form in (
        rf"(?P<year>\d{{4}})(?:{_MARK}|年)(?P<month>\d\d?)(?:{_MARK}|月)(?P<day>\d\d?)日?{_END}",
        rf"(?P<first>\d\d?){_MARK}(?P<second>\d\d?){_MARK}(?P<year>[12]\d{{3}}|\d\d?){_END}",
        rf"(?P<day>\d\d?)\.?[-/ ]?(?P<month>{_WORD})[-/ ]?(?P<year>\d{{4}})",
        rf"(?P<day>\d\d?)\.?[-/ ](?P<month>{_WORD})[-/ ](?P<year>\d\d)",
        rf"(?P<month>{_WORD}) (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
] + [
    re.compile(rf"(?i){form}")
    for form in (
        r"(?P<year>\d{4})[- ]?[QW](?P<day>\d\d?)(?P<month>)",
        rf"Q(?P<day>\d)[-/ ](?P<year>{_YEAR})(?P<month>)",
        r"(?P<year>\d{4})[-/](?P<month>\d\d)$",
        rf"(?P<month>\d\d?)/(?P<year>{_YEAR})$",
        rf"(?P<month>(?:{'|'.join(name[:3] for name in _MONTHS.split())})[a-z]*\.?)[- ](?P<year>{_YEAR})",
        rf"(?:{'|'.join(_MONTH_NUMBERS)})\.?[- ]\d\d",  # Jan-24 may be a month or a day
    )
]
# In a DataFrame's index of several levels, such as site and day.
_LATER_LEVEL = re.compile(r"(?m)^(.+?) (\d{4}-\d\d-\d\d)(?: 00:00:00(?!\S))?(.*)$")
_MIDNIGHT = re.compile(r"(?m)[ T]00:00(:00(\.0+)?)?$")
_STORED_FRACTION = re.compile(r"(?m)^\d+e-\d\d?$")  # how a workbook's numbers reach us
# 45658, 20250101, or a count of seconds; but not 31122025, which does not sort.
_SERIAL = re.compile(rf"(?:\d{{5}}|{_YEAR}[01]\d[0-3]\d|\d{{9,}})(?:\.\d+)?")

Day = tuple[float, int, int]  # a year, a month, and a day, a week or a quarter


def dates_of(table: Columns, values: Collection[int]) -> list[str]:
    """Each row's date, from the first column of dates that is not among `values`; empty if there is none."""
    for at, (name, lines) in enumerate(zip(table.names, table.lines, strict=True)):
        if at in values:
            continue
        if not name and _LATER_LEVEL.match(lines) and not _date(lines):
            lines = _LATER_LEVEL.sub(r"\2\3 \1", lines)
        cells = lines.split("\n", SAMPLE)[:SAMPLE]
        dated = sum(bool(_date(cell)) and not is_number(cell) for cell in cells) > len(cells) / 2
        if dated or (DATE_HEADING.fullmatch(name) and any(cells)):
            lines = _STORED_FRACTION.sub(lambda number: f"{Decimal(number[0]):f}", lines)
            days = _MIDNIGHT.sub("", lines)
            return (lines if ":" in days else days).split("\n")
    return []


def day_part(date: str) -> str:
    """The date without the time, the zone or whatever else follows it."""
    return found[0] if (found := _date(date)) else date


def first_step_back(dates: Sequence[str]) -> tuple[int, int] | None:
    """The first two rows whose days run backwards, unless the dates can be read as being in order."""
    steps = list(map(_step_back, _readings(dates)))
    return max(filter(None, steps)) if steps and all(steps) else None


def period_of(dates: Sequence[str]) -> tuple[str, str] | None:
    """The earliest and the latest date. None if that depends on how the dates are read."""
    given = [date for date in dates if date]
    if not (readings := _readings(given)):
        return (given[0], given[-1]) if given else None
    ends = set()
    for days in [days for days in readings if not _step_back(days)] or readings:
        # Within a day, the rows are taken to run the way that the table does.
        rows = sorted(reversed(days) if days[min(days)] > days[max(days)] else days, key=days.__getitem__)
        ends.add((given[rows[0]], given[rows[-1]]))
    return ends.pop() if len(ends) == 1 else None


def _step_back(days: dict[int, Day]) -> tuple[int, int] | None:
    return next(((one, other) for one, other in itertools.pairwise(days) if days[one] > days[other]), None)


def _date(cell: str) -> re.Match[str] | None:
    return next(filter(None, (form.match(cell) for form in _FORMS)), None)


def _readings(dates: Sequence[str]) -> list[dict[int, Day]]:
    """The day of each row that has one, in each way that all the dates can be read."""
    # Without their times, a million rows have few dates to read.
    dates = [date[:10] if date[10:14:3] in (" :", "T:") else date for date in dates]
    known = {date: _days(date) for date in set(dates)}
    days = {at: ways for at, date in enumerate(dates) if (ways := known[date])}
    # Only some months of another language are spelt as in English.
    if not days or any(_date(date) for date, ways in known.items() if not ways):
        return []
    if len({bool(_SERIAL.fullmatch(date)) for date, ways in known.items() if ways}) > 1:
        return []
    readings = [{at: ways[way] for at, ways in days.items()} for way in range(3)]
    distinct = [reading for way, reading in enumerate(readings) if reading not in readings[:way]]
    return [each for each in distinct if all(month <= 12 and day <= 53 for _, month, day in each.values())]


def _days(date: str) -> tuple[Day, ...]:
    """With the day first, the month first and the year first, since 01/02/03 may be any. Empty if unknown."""
    if _SERIAL.fullmatch(date):
        return ((float(date), 0, 0),) * 3
    if not (found := _date(date)) or not (parts := found.groupdict()):
        return ()
    year = _whole_year(int(parts["year"]))
    if "first" in parts:
        first, second, last = (int(parts[key]) for key in ("first", "second", "year"))
        return (year, second, first), (year, first, second), (_whole_year(first), second, last)
    written = parts["month"].lower().rstrip(".") or "0"
    if (month := int(written) if written.isdecimal() else _MONTH_NUMBERS.get(written)) is None:
        return ()
    return ((year, month, int(parts.get("day", 0))),) * 3


def _whole_year(year: int) -> int:
    return year if year >= 100 else year + (2000 if year < 69 else 1900)  # as strptime has it

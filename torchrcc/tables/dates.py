"""Find the column that dates a table's rows. Dates only name rows, so they stay as they were written."""

from __future__ import annotations

import re
from collections.abc import Collection

from torchrcc.model.observations import DATE_HEADING
from torchrcc.tables.columns import Columns
from torchrcc.tables.numbers import is_number

SAMPLE = 50  # cells by which a column is judged
_MONTH = r"[^\W\d]{3,9}\.?"
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"  # 2024-01-31, 31.01.2024
    r"|\d{4}-?[QW]\d|\d{4}-\d\d$"  # quarters, weeks and months
    rf"|\d\d?\.?[ -]{_MONTH}[ -]\d\d|{_MONTH} \d\d?, \d{{4}}"  # 31 Jan 2024, January 31, 2024
    r"|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[ -]\d\d"  # Jan 2024
)
_MIDNIGHT = re.compile(r"(?m)[ T]00:00(:00(\.0+)?)?$")


def dates_of(table: Columns, values: Collection[int]) -> list[str]:
    """Each row's date, from the first column of dates that is not among `values`; empty if there is none."""
    for at, (name, lines) in enumerate(zip(table.names, table.lines, strict=True)):
        cells = lines.split("\n", SAMPLE)[:SAMPLE]
        dated = sum(bool(_DATE.match(cell)) and not is_number(cell) for cell in cells) > len(cells) / 2
        if at not in values and (dated or DATE_HEADING.fullmatch(name) and any(cells)):
            days = _MIDNIGHT.sub("", lines)
            return (lines if ":" in days else days).split("\n")
    return []

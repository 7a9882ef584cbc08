import csv
import io

import openpyxl
import pytest

from torchrcc import InputError
from torchrcc.tables.history import load_history

FIRST = ",North,South\n202001,1.5,2\n202002,0.5,1\n202003,1,3\n"
NORTH = [1.5, 0.5, 1]


def as_workbook(rows):
    book = openpyxl.Workbook()
    for cells in rows:
        book.active.append([float(c) if c.replace(".", "").isdigit() else c or None for c in cells])
    book.save(content := io.BytesIO())
    return content.getvalue()


def as_text(rows, delimiter, padded=False):
    width = max(map(len, rows)) * padded
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(
        cells + [""] * (width - len(cells)) for cells in rows
    )
    return text.getvalue()


KINDS = {
    "csv": lambda rows: as_text(rows, ",").encode(),
    "a spreadsheet's csv": lambda rows: as_text(rows, ";", padded=True).replace(".", ",").encode(),
    "tsv": lambda rows: as_text(rows, "\t").encode("utf-16"),
    "xlsx": as_workbook,
}


@pytest.fixture(params=KINDS)
def read(request, tmp_path):
    def read(text, *arguments, **options):
        (tmp_path / "past").write_bytes(KINDS[request.param](list(csv.reader(io.StringIO(text)))))
        return load_history(tmp_path / "past", *arguments, **options)

    return read


def said(history):
    return " ".join(history.notes)


@pytest.mark.parametrize("columns", [None, ["North"]])
@pytest.mark.parametrize(
    ("below", "row"),
    [
        ("\nYearly\n,North,South\n2020,9,14\n2021,7,11\n\nCopyright 2024 A Name\n", 6),
        ("\n\n,North,South\n2020,9,14\n", 7),
        ("Yearly\n,North,South\n2020,9,14\n", 5),
        ("\nAverage returns, in percent\n\nof all firms\n,East,West\n2020,9,14\n", 6),
        ("\nYear,A,B,C,D\n2020,9,14,1,2\n2021,7,11,3,4\n", 6),
        ("\nYearly\n,Yield\n2020,9\n", 6),
        ("\n,<= 0,Lo 30,Hi 30\n2020,9,14,1\n", 6),
        ("\n,5Y,10Y\n,%,%\n2020,9,14\n", 6),
        ("\nSite,Staff,Area\nLeeds,9,14\n", 6),
    ],
)
def test_the_first_table_is_read_and_the_second_named(read, below, row, columns):
    for missing in ("error", "drop"):
        history = read(FIRST + below, columns, missing=missing)
        assert history["North"].tolist() == NORTH
        assert f"a second table starts at row {row} " in said(history)


def test_a_second_table_is_found_far_down(read):
    rows = "".join(f"{at},{at % 7}\n" for at in range(1200))
    text = f"Daily\n\nA,B\n{rows}\nYearly\nC,D,E\n1,2,3\n"
    assert read(text)["A"].tolist() == list(range(1200))
    with pytest.raises(InputError, match="no column 'C'.* second table starts at row 1205"):
        read(text, ["C"])


def test_tables_of_one_column(read):
    assert read("Load\n5\n7\n\nLoad\n60\n")["Load"].tolist() == [5, 7]
    assert read("Load\n5\n7\n\nCost,Price\n60.5,70.5\n61.5,71.5\n")["Load"].tolist() == [5, 7]
    with pytest.raises(InputError, match=r"row 5 \('Cost'\).* second table"):
        read("Load\n5\n7\n\nCost\n60\n")


def test_a_later_table_is_chosen_by_its_names(read):
    history = read(FIRST + "\n,East,West\n2020,9,14\n2021,7,11\n\n,Up,Down\n2020,1,2\n", ["West"])
    assert history["West"].tolist() == [14, 11]
    assert "another table" in said(history) and "row 10" in said(history)


def test_a_title_of_labelled_values_is_no_table(read):
    assert read("Site,Leeds\nLatitude,53\nHeight,34\nFloors,2\n\n" + FIRST)["North"].tolist() == NORTH


@pytest.mark.parametrize(
    "footer",
    ["\nCopyright 2024 A Name\n", "Source: the plant\n", "```\n", "\nNotes\nby hand, late, in part, sorry\n"],
)
def test_a_footer_is_left_out(read, footer):
    history = read(FIRST + footer)
    assert history["North"].tolist() == NORTH and "footer" in said(history)


@pytest.mark.parametrize(
    "below",
    [
        ",North,South\n202004,9,14\n",
        ",East,West\n2020,9,14\n",
        "Year,A,B,C\n2020,9,14,1\n",
        "\n,Yield\n2020,9\n",
        "\nYearly\n2020,9,14\n",
        "\nYearly\nSite,2020,2021\nLeeds,9,14\n",
        "\n202004,closed,closed\n202005,9,14\n",
    ],
)
def test_a_row_that_may_start_a_table_is_named_in_an_error(read, below):
    with pytest.raises(InputError, match="row [56] .* may start a second table") as refusal:
        read(FIRST + below, ["North"])
    assert "is not a number" not in str(refusal.value)


@pytest.mark.parametrize(
    "between", ["\n", "\n\n\n", "\n202004,n/a,n/a\n", "\n202004\n", "\nSpring\nApril\n", "\nTotal,3,6\n\n"]
)
def test_one_table_goes_on_below_an_empty_row(read, between):
    history = read(FIRST + between + "202005,9,14\n\n202006,8,13\n", ["North"], missing="drop")
    assert history["North"].tolist() == [*NORTH, 9, 8]


def test_empty_rows_alone_draw_no_note(read):
    history = read("Day,Load,Remark\nMon,5,wet\n\nTue,7,dry\n\nWed,6\n", ["Load"])
    assert history["Load"].tolist() == [5, 7, 6] and not history.notes


def test_a_last_row_with_no_numbers_is_no_footer(read):
    with pytest.raises(InputError, match="row 4, column 'Load' is empty"):
        read("Site,Load\nOld mill,5\nNew mill,7\nFar mill\n", ["Load"])

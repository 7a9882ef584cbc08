import csv
import datetime
import io
import random
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest

from torchrcc import InputError
from torchrcc.tables import grid
from torchrcc.tables.history import read_history

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLEAN = "Demand,Qualité\n1234.5,0.5\n987,-0.25\n12000.25,2\n"
NUMBERS = {"Demand": [1234.5, 987, 12000.25], "Qualité": [0.5, -0.25, 2]}


@pytest.fixture
def read(tmp_path):
    def read(content, *args, **options):
        path = tmp_path / "past.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_history(path, *args, **options)

    return read


def lists(history):
    return {name: column.tolist() for name, column in history.items()}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


FORMS = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "one pasted byte": b"Caf\xe9\n" + CLEAN.encode(),
    "full-width digits": CLEAN.replace("987", "９８７"),
    "brackets": CLEAN.replace("-0.25", "(0.25)"),
    "trailing minus": CLEAN.replace("-0.25", "0.25-").replace(",", ";").replace(".", ","),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "thousands": 'Demand,Qualité\n"1,234.5",0.5\n987,-0.25\n"12,000.25" ,2\n',
    "german thousands": "Demand;Qualité\n1.234,5;0,5\n987;-0,25\n12.000,25;2\n",
    "french thousands": "Demand;Qualité\n1\u00a0234,5;0,5\n987;\u22120,25\n12 000,25;2\n",
    "title": "Plant 7, daily figures\nYear,2024\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n , \n"),
    "spaces": " Demand , Qualité\u00a0,\n 1234.5 , 0.5 ,\n987,-0.25,\n12000.25,2,\n",
    "units": CLEAN.replace("é\n", "é\nt/day,%\n"),
    "index": ",Demand,Qualité\n0,1234.5,0.5\n1,987,-0.25\n2,12000.25,2\n",
    "date, text and total": 'Day,Demand,Note,Qualité\n1.2.2024,1234.5,"a;\nb",0.5\n2.2.2024,987,,-0.25\n'
    "3.2.2024,12000.25,ok,2\nTotal,14221.75,,2.25\n",
    "currency and percent": "Demand\tQualité\n$1,234.50\t50%\n$987\t-25%\n$12,000.25\t200%\n",
    "workbook": workbook(
        Cover=[["Read me"]],
        Data=[
            ["Daily figures"],
            [],
            ["Day", "Demand", "Qualité"],
            [datetime.date(2024, 1, 1), 1234.5, "0,5"],
            [datetime.date(2024, 1, 2), 987, -0.25],
            [datetime.date(2024, 1, 3), 12000.25, 2],
        ],
    ),
}


def test_a_clean_table_draws_no_warning(read):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert lists(read(CLEAN)) == NUMBERS


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(read, form):
    assert lists(read(FORMS[form])) == NUMBERS
    assert lists(read(FORMS[form], [" QUALITÉ"])) == {" QUALITÉ": NUMBERS["Qualité"]}


def test_names_are_found_in_any_case(read):
    assert read(CLEAN)["demand "].tolist() == NUMBERS["Demand"]


@pytest.mark.parametrize(
    ("table", "column", "said"),
    [
        ("Day,a\nMon,1\nTue,2\n", [1, 2], "column 'Day' was left out"),
        ("Title\na\n1,5\n2,5\n", [1.5, 2.5], r"row 2 \('a'\) was taken as the header"),
        ("a\n1\n\n2\n", [1, 2], "row 3, column 'a' is empty"),
        ('a,b\n7,0.5\n"1,234",2\n', [7, 1234], "row 3, column 'a': '1,234' was read as 1234"),
        ("a;b\n7;0,5\n1.234;2\n", [7, 1234], "row 3, column 'a': '1.234' was read as 1234"),
        ("a\tb\n7\t1\n1.234\t2\n", [7, 1.234], "row 3, column 'a': '1.234' was read as 1.234"),
        ("a\n$5\n($10)\n", [5, -10], "row 3, column 'a'.*read as negative"),
        ("a;b\n7,5 €;1\n1.234 €;2\n", [7.5, 1234], "row 3, column 'a': '1.234 €' was read as 1234"),
        ("a\n5%\n10%\n", [0.05, 0.1], "divided by 100"),
        ("k,a\nx,1\ny,2\nAverage,1.5\n", [1, 2], "row 4 is labelled 'Average'"),
        ("k,a\naverage,1\nhot,2\naverage,5\n", [1, 2, 5], "row 2, column 'k'.*kept"),
        ("a\n1\n2\n4\n7\n", [1, 2, 4, 7], "row 5 is the sum"),
        (workbook(A=[["a"], [1.234]], B=[["a"], [2]]), [1.234], "only 'A' was read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_was_done_is_said(read, table, column, said):
    with pytest.warns(UserWarning, match=f"past.csv.*{said}"):
        assert read(table)["a"].tolist() == column


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ('a,b\n5,1\n"1,234",2\n', "row 3, column 'a': '1,234' could be 1234 or 1.234"),
        ("a;b\n1.234;1\n987;2\n", "row 2, column 'a': '1.234' could be"),
        ("a;b\n1.5;1\n2,5;2\n", "row 3, column 'a': '2,5' has another decimal mark"),
        ("a,b\n\n1,2\n3,\n", "row 4, column 'b' is empty"),
        ("a,b\n1,2\n3\n", "row 3, column 'b' is empty"),
        ("a,b\n1,2\n3,O.5\n5,6\n", "row 3, column 'b': 'O.5' is not a number"),
        ("a,b\nn/a,n/a\n1,2\n", "row 2, column 'a': 'n/a' is not a number"),
        ("a\n<0.5\n1\n2\n", "row 2, column 'a': '<0.5' is not a number"),
        ("a\ninf\n1\n2\n", "row 2, column 'a': 'inf' is not a number"),
        ("a\n1\n1e999\n", "row 3, column 'a': '1e999' is too large"),
        ("a\n5%\n0.1\n", "row 3, column 'a': '0.1' is not in the unit"),
        ("a,b\n1,5,2,5\n", "row 2: '2' lies beyond the header"),
        ('a,b\n1,"x\n2,y\n3,z\n', "line 2: .*quotation marks"),
        ("a,a\n1,2\n", "both named 'a'"),
        ("1.5,2.5\n3.5,4.5\n", "row 1: there is no header"),
        ("a,b\n", "no rows of numbers"),
        (b"PK\x03\x04 damaged", "cannot be read as an xlsx"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected"),
        ("1," * 20_000, "beyond the limit"),
        pytest.param("\n" * (grid.MAX_ROWS + 1), "beyond the limit", id="too many rows"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_faults_name_the_file_row_and_column(read, table, cause):
    with pytest.raises(InputError, match=f"past.csv.*{cause}") as caught:
        read(table)
    assert "\n" not in str(caught.value)


def test_options(read):
    assert lists(read("a;b\n1,234;1\n", decimal=",")) == {"a": [1.234], "b": [1]}
    assert lists(read("a;b\n1,234;1\n", decimal=".")) == {"a": [1234], "b": [1]}
    assert lists(read("a b\n1 2\n", delimiter=" ")) == {"a": [1], "b": [2]}
    assert lists(read("Спрос\n1\n".encode("cp1251"), encoding="cp1251")) == {"Спрос": [1]}
    assert lists(read(workbook(A=[["a"], [1]], B=[["a"], [2]]), sheet="b")) == {"a": [2]}
    assert lists(read("101,102\n1,2\n", ["102"])) == {"102": [2]}
    with pytest.warns(UserWarning, match="row 3, column 'b' has no number.*2 of 4"):
        assert lists(read("a,b\n1,2\n3,\n#N/A,5\n6,7\n", missing="drop")) == {"a": [1, 6], "b": [2, 7]}
    with pytest.raises(InputError, match="no column 'Demnad'. Did you mean 'Demand'"):
        read(CLEAN, ["Demnad"])


def test_a_workbook_that_unpacks_too_far_is_refused(read, monkeypatch):
    monkeypatch.setattr(grid, "MAX_TABLE_BYTES", 10**6)
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * 2 * 10**6)
    with pytest.raises(InputError, match="unpacks to more"):
        read(content.getvalue())


def rewritten(content, edit):
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(saved := io.BytesIO(), "w") as new:
        for part in old.namelist():
            new.writestr(part, edit(old.read(part).decode()) if "worksheets/" in part else old.read(part))
    return saved.getvalue()


SHEET_STYLES = {
    "as saved": lambda xml: xml,
    "no references": lambda xml: re.sub(r' r="\w+"', "", xml),
    "prefixes": lambda xml: re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace("xmlns=", "xmlns:x="),
    "indented": lambda xml: xml.replace("><", ">\n <"),
    "formulas": lambda xml: xml.replace('t="n"><v>', 't="n"><f>7*8</f><v>'),
    "rich text": lambda xml: re.sub(
        r'<c r="A1".*?</c>',
        '<c r="A1" t="inlineStr"><is><r><t>Dem</t></r><r><t>and</t></r><rPh><t>x</t></rPh></is></c>',
        xml,
    ),
}


@pytest.mark.parametrize("style", SHEET_STYLES)
def test_sheets_as_other_programs_write_them(read, style):
    rows = [list(NUMBERS), *zip(*NUMBERS.values(), strict=True)]
    assert lists(read(rewritten(workbook(A=rows), SHEET_STYLES[style]))) == NUMBERS


def test_a_sparse_sheet_reads_as_openpyxl_reads_it(read):
    generator, book = random.Random(0), openpyxl.Workbook()
    columns, rows = sorted(generator.sample(range(1, 800), 6)), sorted(generator.sample(range(2, 900), 60))
    for column in columns:
        book.active.cell(1, column, f"c{column}")
        for row in rows:
            book.active.cell(row, column, generator.gauss(0, 1) * 10.0 ** generator.randint(-30, 30))
    book.save(content := io.BytesIO())
    sheet, history = openpyxl.load_workbook(content).active, read(content.getvalue())
    assert lists(history) == {f"c{at}": [sheet.cell(row, at).value for row in rows] for at in columns}
    assert history.row_numbers.tolist() == rows


@pytest.mark.parametrize(
    ("cell", "shown"),
    [
        ("#DIV/0!", "#DIV/0!"),
        ("=1+1", "#UNCALCULATED"),
        (True, "TRUE"),
        (datetime.date(2024, 5, 1), "2024-05-01"),
    ],
)
def test_a_workbooks_cell_that_is_no_number_is_named(read, cell, shown):
    with pytest.raises(InputError, match=f"row 3, column 'a': '{shown}.*is not a number"):
        read(workbook(A=[["a"], [1], [cell], [2]]))


def test_random_tables_in_random_styles_read_back(read):
    generator = random.Random(0)
    for _ in range(200):
        delimiter, mark = generator.choice(",;\t|"), generator.choice(".,")
        style = str.maketrans({".": mark, ",": generator.choice(["", " ", "'", ".,".replace(mark, "")])})
        names = [f"c{at}" for at in range(generator.randint(1, 4))]
        rows = [
            [round(generator.gauss(0, 10 ** generator.randint(0, 7)), 2) for _ in names] for _ in range(5)
        ]
        dates = generator.choice([[], ["31.01.2024"], ["2024-01-31 08:00"]])
        writer = csv.writer(text := io.StringIO(), delimiter=delimiter)
        writer.writerows([["Export, page 1"]] * generator.randint(0, 2) + [["When"] * len(dates) + names])
        writer.writerows(dates + [f"{value:,.2f}".translate(style) for value in row] for row in rows)
        assert lists(read(text.getvalue())) == dict(zip(names, np.transpose(rows).tolist(), strict=True))


def test_a_million_rows(read):
    block = "".join(f"2024-01-01;{row},5;{-row}\n" for row in range(1000))
    history = read("Day;a;b\n" + block * 1000)
    assert np.array_equal(history["a"], np.tile(np.arange(1000) + 0.5, 1000))
    assert history.row_numbers[-1] == 1_000_001

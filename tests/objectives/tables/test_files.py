"""Files as people save them give the clean file's values, or a message that names the place."""

import datetime
import gzip
import io
import logging

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedopt.errors import SetupError
from fedopt.objectives.tables.cells import number

HEADER = "größe,blood pressure,smoker,y\n"
BODY = "1750.25,145.5,yes,3\n1620.5,-0.25,no,1200\n1803,130,no,2\n"
CLEAN = HEADER + BODY
NAMES = ["größe", "blood_pressure", "smoker"]
VALUES = [[1750.25, 145.5, 1, 3], [1620.5, -0.25, 0, 1200], [1803, 130, 0, 2]]
GRID = [["Größe", "Blood pressure", "smoker", "y"], *VALUES]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
WRITE_TABLE = '"größe" "blood pressure" "smoker" "y"\n' + "".join(
    f'"{name}" {line.replace(",", " ")}\n' for name, line in enumerate(BODY.splitlines(), 1)
)
COLUMNS = {"columns": [*NAMES, "y"]}


@pytest.fixture
def read(table):
    def values(content, names=NAMES, **options):
        model = table(content, names, loss="least-squares", outcome="y", **options).model
        return [[*row, y] for row, y in zip(model.features.T, model.loss.outcome, strict=True)]

    return values


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "mac roman and old line ends": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "crlf and an end mark": CLEAN.replace("\n", "\r\n") + "\x1a",
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1750", "1.750").replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1750", "1\u00a0750"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "swiss thousands": CLEAN.replace("1200", "1'200"),
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran exponent": CLEAN.replace("1200", "1.2D+03"),
    "header case and spaces": " GRÖSSE , Blood.Pressure,Smoker ,Y\n" + BODY,
    "title": "Visits; 2024,,,\n\n# Source: ward 3\n" + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "units": HEADER + "mm,mm Hg,,1/year\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n  \n,,,\n"),
    "footnote": CLEAN + "Source: ward 3\n",
    "header again": CLEAN.replace("1803", HEADER + "1803"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "aligned with spaces": CLEAN.replace("d p", "d_p").replace(",", "   "),
    "true and false": CLEAN.replace("yes", "TRUE").replace("no", "False"),
    "T and F": CLEAN.replace("yes", "T").replace("no", "F"),
    "units that look like T and F": HEADER + "t,F,,kg\n" + BODY,
    "gzip": gzip.compress(CLEAN.encode()),
    "R's write.table": WRITE_TABLE,
    "incomplete rows": CLEAN + "?,1,no,1\n1,NA,no,1\n1,1,,1\n1,1,no,#DIV/0!\n",
    "workbook": workbook(data=GRID),
    "workbook with notes": workbook(notes=[["Read me"]], data=[["Title"], [], *GRID], empty=[]),
    "workbook of text": workbook(data=[line.split(";") for line in GERMAN.splitlines()]),
}


@pytest.mark.parametrize("variant", SAME)
def test_variant_gives_the_clean_values(read, variant):
    assert read(SAME[variant]) == VALUES


@pytest.mark.parametrize("variant", SAME)
def test_rows_read_alone_give_the_clean_values_or_ask_for_the_mark(read, variant, caplog):
    if variant == "thousands points":
        read(SAME[variant], per_record=True)
        assert "'1.200' may be 1.2 or 1200. Set decimal" in caplog.text
        assert read(SAME[variant], per_record=True, decimal=",") == VALUES
    else:
        assert read(SAME[variant], per_record=True) == VALUES
        assert "Set decimal" not in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        BODY,
        BODY.replace(",", ";").replace(".", ","),
        "Ward three\n" + BODY,
        "height,bp,smokes,visits\n" + BODY,
        workbook(notes=[["Read me"]], data=VALUES),
        "y,smoker,blood pressure,größe\n3,1,145.5,1750.25\n1200,0,-.25,1620.5\n2,0,130,1803",
    ],
    ids=["plain", "semicolons", "title", "another header", "workbook", "own header wins"],
)
@pytest.mark.parametrize("per_record", [False, True])
def test_columns_name_a_file_without_a_header(read, content, per_record):
    sheet = {"sheet": "data"} if per_record and isinstance(content, bytes) else {}
    assert read(content, per_record=per_record, **COLUMNS, **sheet) == VALUES


REFUSED = {
    "text": (CLEAN.replace("130", "ca. 130"), "row 4, column 'blood_pressure': 'ca. 130' is not"),
    "unit in first row": (CLEAN.replace("145.5", "145 mm"), "row 2, column 'blood_pressure'"),
    "censored first row": (HEADER + "<5,<1,,<2\n" + BODY, "row 2, column 'y'"),
    "infinity": (CLEAN.replace("130", "inf"), "row 4, column 'blood_pressure'"),
    "overflow": (CLEAN.replace("130", "1e999"), "row 4, column 'blood_pressure'"),
    "power": (CLEAN.replace("130", "10²"), "row 4, column 'blood_pressure'"),
    "dash": (CLEAN.replace("130", "-"), "row 4, column 'blood_pressure'.*missing ="),
    "word among numbers": (CLEAN.replace("130", "no"), "'blood_pressure'.*also holds 'no'"),
    "two marks": (GERMAN.replace("145,5", "145.5"), "row 2, column 'blood_pressure'.*'größe'"),
    "doubtful mark": (HEADER.replace(",", ";") + "1.750;1;0;2", "row 2.*1.75 or 1750.*decimal"),
    "bare decimal comma": (CLEAN.replace("1620.5", "1620,5"), "row 3: 5 cells"),
    "shift into an empty cell": (
        "größe,blood pressure,smoker,y,note\n1,2,0,4,\n1,5,2,0,4,",
        "row 3",
    ),
    "two separators": (CLEAN + "1;2;0;3\n", "row 5: 1 cells"),
    "cut short": (CLEAN[:-6], "row 4: 2 cells"),
    "open quote": (CLEAN.replace("1620", '"1620'), "row 3: a quotation mark"),
    "twice": ("größe,blood pressure,smoker,y,y\n1,2,0,3,4\n", "row 1, column 'y'"),
    "misspelt": (CLEAN.replace("smoker", "smokr"), "no column 'smoker'. Did you mean 'smokr'"),
    "no header": (BODY, "no header.*columns ="),
    "no rows": (HEADER, "no complete row"),
    "empty": ("", "is empty"),
    "binary": (bytes(range(256)), "not a table"),
    "total": ("id," + HEADER + "a,1,2,0,3\nb,1,2,1,3\nTotal,2,4,1,6\n", "row 4: 'Total'"),
    "autosum": (
        HEADER + "1,1,1,1\n2,,0,2\n3,3,1,3\n5,5,0,5\n11,9,2,11",
        "row 6: this is the sum",
    ),
    "category": (CLEAN.replace("yes", "often").replace("no", "never"), r'is = \["often"\]'),
    "limit": (CLEAN.replace("130", "<5"), "'<5' is a limit"),
    "percent": (CLEAN.replace("130", "12%"), "'12%' has a unit"),
    "stata": (b"<stata_dta><header>", "a Stata file.*export delimited"),
    "old stata": (b"\x72\x02\x01\x00\x04\x00", "a Stata file"),
    "spss": (b"$FL2@(#) IBM SPSS", "an SPSS file"),
    "r data": (gzip.compress(b"X\n\0\0\0\3\0"), "an R data file"),
    "broken gzip": (gzip.compress(CLEAN.encode())[:30], "cannot unpack"),
    "row names": (
        WRITE_TABLE.replace("d p", "d_p").replace('"', ""),
        r'columns = \["row", "größe"',
    ),
    "formulas": (workbook(data=[GRID[0], [1, 2, 0, "=A2+1"]]), "'y', which is a formula"),
    "broken workbook": (workbook(data=GRID)[:900], "cannot open"),
    "two sheets": (workbook(a=GRID, b=GRID), "sheet 'a'.*sheet 'b'.*sheet ="),
    "date": (
        workbook(data=[[], *GRID, [1, datetime.date(2024, 5, 1), 0, 1]]),
        "sheet 'data', row 6, column 'blood_pressure': '2024-05-01'",
    ),
}


@pytest.mark.parametrize("variant", REFUSED)
def test_doubtful_file_is_refused_with_its_place(read, variant):
    content, message = REFUSED[variant]
    with pytest.raises(SetupError, match=message):
        read(content)


def test_settings_settle_what_a_file_leaves_open(read):
    assert read("a;y\n1.750;2", ["a"], decimal=",") == [[1750, 2]]
    assert read("a;y\n1.750;2", ["a"], decimal=".") == [[1.75, 2]]
    assert read("a,y\n1.750,2", ["a"]) == [[1.75, 2]]
    assert read("a,y\n-9.00,1\n-,2\n3,4\n-9e0,5", ["a"], missing=[-9, "-"]) == [[3, 4]]
    assert read(CLEAN + "1,2,3,4,5,6\n", skip_rows=[5]) == VALUES
    unquoted = WRITE_TABLE.replace("d p", "d_p").replace('"', "")
    assert read(unquoted, columns=["row", *NAMES, "y"]) == VALUES
    assert read(workbook(a=GRID[:2], b=GRID), sheet="B") == VALUES


@pytest.mark.parametrize(
    ("code_page", "word"), [("cp1251", "север"), ("cp932", "北部"), ("cp1250", "północ")]
)
def test_code_page_is_told_by_the_words_that_the_settings_expect(read, code_page, word):
    content = f"region,y\n{word},1\nsouth,2\n".encode(code_page)
    variables = {"north": {"column": "region", "is": word}}
    assert read(content, ["north"], variables=variables) == [[1, 1], [0, 2]]


def test_names_that_differ_only_in_case_stay_apart(read):
    assert read("T,t,y\n1,2,3\n", ["t", "T"]) == [[2, 1, 3]]
    with pytest.raises(SetupError, match="column 'T'"):
        read("t,y\n1,3\n", ["t", "T"])


def test_party_is_told_what_was_dropped(read, caplog):
    with caplog.at_level(logging.INFO, "fedopt.objectives"):
        read("a,unused,y\n1,?,2\n?,1,2\n?,1,\n3,1,4\n", ["a"])
    assert "2 rows used, 2 dropped" in caplog.text
    assert "no value in 'a': rows 3, 4" in caplog.text
    assert "no value in 'y': row 4" in caplog.text


def test_merged_cells_are_named_as_the_cause_of_dropped_rows(read, caplog):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=[[None, *row] for row in GRID])))
    book["data"].merge_cells("D3:D4")
    book.save(saved := io.BytesIO())
    with caplog.at_level(logging.INFO, "fedopt.objectives"):
        assert read(saved.getvalue()) == VALUES[:2]
    assert "no value in 'smoker', which is a merged cell" in caplog.text


def test_a_late_number_settles_the_mark_of_all_rows_before_it(read):
    assert read("a;y\n" + "1.750;1\n" * 3000 + "2,5;2", ["a"]) == [[1750, 1]] * 3000 + [[2.5, 2]]


@settings(derandomize=True, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_number_survives_being_written_either_way(value):
    for text in (repr(value), f"{value:,}", f"{value:.17E}"):
        assert number(text, ".") == value
        assert number(text.translate(str.maketrans(".,", ",.")), ",") == value

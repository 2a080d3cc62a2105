"""Any bytes give values or a clear error; under Gaussian, any line moves the sum by one clip.

FEDOPT_FUZZ multiplies the number of examples.
"""

import contextlib
import csv
import os

import numpy as np
import pytest
from bench_models.in_memory import load
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from fedopt.errors import SetupError
from fedopt.objectives.tables import text
from fedopt.objectives.tables.blocks import Cells, Lines
from fedopt.objectives.tables.cells import MISSING, label, number
from fedopt.privacy.gaussian_clipping import clipped_sum, lattice_exponent
from fedopt.privacy.gaussian_units import pack_units

LONGER = int(os.environ.get("FEDOPT_FUZZ", "1"))
NAMES = ["const", "dose", "male"]
CODING = {"variables": {"male": {"column": "sex", "is": ["männlich"]}}, "outcome": "y"}
HEADER = ["note", "dose", "sex", "y", "id"]
ROWS = [
    [
        "-",
        f"6.{96 + 7 * i:03d}",
        ("männlich", "weiblich")[i % 2],
        str(i % 3 % 2),
        f"{10**17 + i // 2}",
    ]
    for i in range(21)
]
# Far out and an ulp apart, a row's differences are all rounding, and fill its clip.
FAR = np.array([1.1e17, -0.7e17, 0.3e17]) * (1 + 2.0**-52 * np.arange(12).reshape(4, 3))
NEAR = np.array([[0, 0, 0], [0.1, 0, 0], [0, 0.1, 0], [0, 0, 3.0]])
WORDS = (
    *("2,5", "6.096", "1.234,5", "1", "0", "-3", "1e308", "1e999", "NaN", "", " ", "yes", "T"),
    *('"', '"a', '""', "é", "männlich", "Total", "#", "\0", "\ufeff", "\x1a", "\x85", "kg"),
    *HEADER,
)
CELLS = st.one_of(
    st.builds(
        str.encode, st.sampled_from(WORDS), st.sampled_from(["utf-8", "cp1252"]), st.just("replace")
    ),
    st.binary(max_size=4).map(lambda data: data.translate(None, b"\r\n")),
)
LINES = st.one_of(
    st.lists(CELLS, max_size=7), st.tuples(*(st.just(c.encode()) | CELLS for c in ROWS[0]))
)
SEPARATORS = st.sampled_from([b",", b";", b"\t", b" ", b"|"])


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """So that an added line moves rows between blocks, read the quick way or with care."""
    monkeypatch.setattr(text, "ROWS_PER_BLOCK", 4)


def fuzz(examples):
    ignored = [HealthCheck.function_scoped_fixture, HealthCheck.too_slow]
    return settings(
        max_examples=examples * LONGER,
        derandomize=True,
        deadline=None,
        suppress_health_check=ignored,
    )


def sum_before_noise(objective, points):
    """In clips."""
    evaluations = [pack_units(returned) for returned in objective.at_points(points)]
    return np.ldexp(clipped_sum(evaluations, 1.0).astype(float), lattice_exponent(1.0))


@pytest.mark.parametrize("has_header", [True, False])
@pytest.mark.parametrize("person", [False, True])
@fuzz(60)
@given(
    cells=LINES,
    place=st.integers(0, len(ROWS)),
    separator=SEPARATORS,
    stray=st.none() | SEPARATORS,
    loss=st.sampled_from(["logistic", "least-squares", "poisson"]),
    rows=st.sampled_from([len(ROWS)] * 3 + [0, 1]),
)
@example([b"-", b"2,5", b"x", b"1", b"7"], 0, b";", None, "least-squares", 21)
@example([b"\xe9", b"1", b"x", b"1", b"7"], 9, b",", None, "logistic", 21)
@example([b'"a', b"1", b"x", b"1", b"7"], 2, b",", None, "logistic", 21)
@example([b"-", b"1", b"x", b"1", b"7", b""], 0, b",", None, "least-squares", 21)
@example([b"-", b"?", b"x", b"2", b"NaN"], 5, b",", None, "logistic", 21)
@example([name.encode() for name in HEADER[::-1]], 9, b",", b";", "logistic", 21)
def test_any_line_moves_the_sum_by_at_most_one_clip(
    table, has_header, person, cells, place, separator, stray, loss, rows
):
    lines = [separator.join(map(str.encode, row)) for row in ROWS[:rows]]
    added = (stray or separator).join(cells)
    if person:  # Part of a person is no unit, so the line is someone else's.
        added = added.replace(ROWS[0][-1].encode(), b"7")
    options = {"loss": loss, **CODING, **({"person": "id"} if person else {})}
    options |= {} if has_header else {"columns": HEADER}
    top = [separator.join(map(str.encode, HEADER)) if has_header else b"A title"]
    policy = {"min_rows": rows + 1, "min_per_category": 3}
    before, after = (
        table(b"\n".join(top + body), NAMES, True, policy, **options)
        for body in (lines, [*lines[:place], added, *lines[place:]])
    )
    assert before.rows == rows
    for points in (NEAR, FAR):
        change = sum_before_noise(after, points) - sum_before_noise(before, points)
        assert np.linalg.norm(change) <= 1


@fuzz(60)
@given(cells=LINES, place=st.integers(0, len(ROWS)), rows=st.sampled_from([len(ROWS), 0, 1]))
def test_any_line_moves_a_model_s_sum_by_at_most_one_clip(model_files, cells, place, rows):
    model = (
        'formula = "y ~ log(dose) + sex * I(dose > 6.1) + offset(dose^2)"\nloss = "poisson"\n'
        'filter = "dose > 0 | y == 1"\ncolumns.sex.levels = ["weiblich", "männlich"]'
    )
    party = '[privacy]\nmechanism = "gaussian"\nepsilon = 1\ndelta = 1e-6\nclip = 1\n'
    study, [file] = model_files(model, "", party=party + "[policy]\nmin_per_category = 3")
    lines, sums = [",".join(row).encode() for row in [HEADER, *ROWS[:rows]]], []
    for body in (lines, [*lines[: place + 1], b",".join(cells), *lines[place + 1 :]]):
        file.with_suffix(".csv").write_bytes(b"\n".join(body))
        objective = load(study, [file])[1][0].objective
        sums.append(sum_before_noise(objective, np.tile(NEAR, 2)[:, :5] * 1e-14))
    assert np.linalg.norm(sums[1] - sums[0]) <= 1


@fuzz(40)
@given(cells=st.lists(CELLS, max_size=2), separator=SEPARATORS)
def test_a_line_above_the_header_changes_nothing(table, cells, separator):
    content = "\n".join(map(",".join, [HEADER, *ROWS])).encode()
    before, after = (
        table(top + content, NAMES, True, loss="logistic", **CODING).fingerprint
        for top in (b"", b"Ward one" + separator.join(cells) + b"\n")
    )
    assert before == after


@fuzz(150)
@given(
    start=st.sampled_from(
        [b"", b"", b"", b"\xff\xfe", b"\xef\xbb\xbf", b"PK\3\4", b"\x1f\x8b\x08"]
    ),
    lines=st.lists(st.just(list(map(str.encode, HEADER))) | LINES, max_size=6),
    separator=SEPARATORS,
    per_record=st.booleans(),
    options=st.fixed_dictionaries(
        {"loss": st.sampled_from(["logistic", "poisson", "huber"])},
        optional={"columns": st.just(HEADER), "decimal": st.just(","), "missing": st.just([-3])},
    ),
)
def test_any_file_gives_finite_values_or_a_clear_error(
    table, start, lines, separator, per_record, options
):
    content = start + b"\n".join(map(separator.join, lines))
    with contextlib.suppress(SetupError):
        objective = table(content, NAMES, per_record, **CODING, **options)
        assert np.isfinite(objective.model.features).all()
        objective(np.ones(3))


@fuzz(200)
@given(
    st.lists(st.text("0123456789.,+-eE _\0\x1cnNA?f٣", max_size=5), min_size=1, max_size=3),
    st.sampled_from([".", ",", ",."]),
)
@example(["+NA", "1"], ".")
@example(["-?", ""], ",")
def test_the_quick_ways_read_no_number_otherwise_than_the_careful_one(cells, marks):
    lines = Lines("".join(f"a;{cell}\n" for cell in cells), 1, ";")
    for block in (lines, Cells(list(lines))):
        for cell, value in zip(cells, block.numbers((1,), marks)[0], strict=True):
            mark = "," if "," in cell and "," in marks else marks[-1]
            if np.isnan(value):
                assert label(cell) in MISSING
            else:
                assert np.isinf(value) or value == number(cell.strip(), mark)


@fuzz(300)
@given(
    st.lists(
        st.lists(st.sampled_from(['"a"', '""', '"', ",", "a", " "]), max_size=5).map("".join),
        min_size=1,
        max_size=3,
    )
)
def test_quotes_are_removed_only_where_a_csv_reader_would(lines):
    [sheet] = [
        s
        for s in text.text_sheets("", "\n".join([*lines, "end"]).encode(), [], True)
        if s.separator == ","
    ]
    for (_, cells), line in zip(next(sheet.blocks()), lines, strict=False):
        try:
            expected = next(csv.reader([line], skipinitialspace=True, strict=True)) or [""]
        except csv.Error:
            expected = [line]
        assert list(map(str.strip, cells)) == list(map(str.strip, expected))

"""Properties of the table reader. The examples are fixed by `derandomize`."""

import contextlib
import csv
import datetime
import io
import subprocess
import sys

import numpy as np
import openpyxl
import pyarrow.csv
import pyarrow.parquet
import pytest
from hypothesis import given, settings, strategies as st

import pemc_ray as pemc
from pemc_ray.readers import FileOptions
from pemc_ray.readers._files import MAX_BYTES, MAX_COLUMNS, MAX_ROWS
from pemc_ray.workflows._book_file import MAX_TRADES, BookFile
from tests.market.test_curves import FEDERAL_RESERVE, TREASURY
from tests.market.test_surfaces import LONG

BOOK = (
    'id,problem,spot,vol,past_fixings\na,gbm-asian,101.5,0.25,"99.5 100"\nb,gbm-lookback,,0.125,\n'
)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d"]


def curve(path):
    found = pemc.read_curve(path)
    return found.date, found.times.tolist(), found.discounts.tolist()


def surface(path):
    found = pemc.read_surface(path)
    return found.times.tolist(), found.points.tolist(), found.vols.tolist()


def book(path):
    return sorted(
        (t.id.lower(), t.problem, t.values, t.error) for t in BookFile(path, FileOptions()).trades
    )


SAMPLES = [(TREASURY, curve), (LONG, surface), (BOOK, book)]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


@seeded
@given(sample=st.sampled_from(SAMPLES), data=st.data())
def test_a_file_saved_in_any_way_reads_the_same(sample, data, path):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    text, read = sample
    path.write_text(text)
    expected, (header, *rows) = read(path), csv.reader(io.StringIO(text))
    mark, case, spelling = pick(".", ","), pick(str, str.upper, str.lower), pick(*DATES)
    blank, padding = pick("", "N/A", "NA"), pick([], [""])

    def respell(cell):
        if "/" in cell:
            return datetime.datetime.strptime(cell, "%m/%d/%Y").strftime(spelling)
        return case(cell).replace(".", mark) or blank

    rows = [[*padding, *map(respell, row), *padding] for row in (header, *rows[:: pick(1, -1)])]
    rows.insert(pick(1, 2), [])
    buffer = io.StringIO()
    dialect = {"delimiter": pick(*",;\t"), "lineterminator": pick("\n", "\r\n", "\r")}
    writer = csv.writer(buffer, quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), **dialect)
    writer.writerows(pick([], [["Café desk, 2025; final"], []]) + rows)
    path.write_bytes(buffer.getvalue().encode(pick(*ENCODINGS)))
    assert read(path) == expected


@settings(seeded, max_examples=600)
@given(
    sample=st.sampled_from(
        [
            *SAMPLES,
            (FEDERAL_RESERVE, curve),
            ("tenor,par\n1Y,3\n2,4", curve),
            (",90,110\n1,9,9\n2,9,9", surface),
        ]
    ),
    edits=st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 6),
            st.one_of(
                st.binary(max_size=4),
                st.sampled_from([*'",;\n%-0', "1e999", "9" * 30, "²"]).map(str.encode),
            ),
        ),
        max_size=4,
    ),
)
def test_no_damage_gives_a_traceback(sample, edits, path):
    content = sample[0].encode()
    for share, length, insert in edits:
        start = int(share * len(content))
        content = content[:start] + insert + content[start + length :]
    path.write_bytes(content)
    with contextlib.suppress(pemc.InputError):
        assert sample[1](path)


@pytest.mark.parametrize(("text", "read"), SAMPLES)
def test_excel_and_parquet_read_as_csv_does(text, read, tmp_path):
    (path := tmp_path / "table.csv").write_text(text)
    table = pyarrow.csv.read_csv(path)
    pyarrow.parquet.write_table(table, tmp_path / "table.parquet")
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes come first"])
    sheet = workbook.create_sheet()
    for row in [table.column_names, *(list(row.values()) for row in table.to_pylist())]:
        sheet.append(row)
    workbook.save(tmp_path / "table.xlsx")
    assert read(path) == read(tmp_path / "table.parquet") == read(tmp_path / "table.xlsx")


def test_excels_percent_cells_are_percent_and_its_uncomputed_formulas_are_no_blanks(tmp_path):
    workbook = openpyxl.Workbook()
    for row in (["id", "problem", "vol"], ["a", "gbm-asian", 0.215], ["b", "gbm-asian", "=C2"]):
        workbook.active.append(row)
    workbook.active["C2"].number_format = "0.0%"
    workbook.save(tmp_path / "book.xlsx")
    first, second = BookFile(tmp_path / "book.xlsx", FileOptions()).trades
    assert first.values == {"vol": 0.215}
    assert "=C2" in second.error


TOO_LARGE = {
    "bytes": (lambda: "x" * (MAX_BYTES + 1), "--curve"),
    "rows": (lambda: "tenor,zero\n" + "1,1\n" * (MAX_ROWS + 200), "--curve"),
    "columns": (lambda: "Date" + ",1Y" * MAX_COLUMNS, "--curve"),
    "grid": (
        lambda: "time,maturity,vol\n" + "".join(f"{i},{i},.01\n" for i in range(2500)),
        "--surface",
    ),
    "trades": (lambda: "id,problem\n" + "a,b\n" * (MAX_TRADES + 1), "book"),
}


@pytest.mark.parametrize("limit", TOO_LARGE)
def test_input_past_a_limit_is_refused_under_a_memory_cap(limit, tmp_path):
    content, flag = TOO_LARGE[limit]
    (path := tmp_path / "large.csv").write_text(content())
    book_flags = ["book", path, "--out", tmp_path / "out.csv"]
    arguments = book_flags if flag == "book" else ["estimate", "hjm-swaption", flag, path]
    capped = [
        "bash",
        "-c",
        f'ulimit -v {2 * 2**20}; exec "$@"',
        "-",
        sys.executable,
        "-m",
        "pemc_ray",
    ]
    done = subprocess.run([*capped, *arguments], capture_output=True, text=True, check=False)
    assert (done.returncode, "limit" in done.stderr) == (2, True), done.stderr


def test_a_surface_object_is_checked_too():
    with pytest.raises(pemc.InputError, match="finite"):
        pemc.Surface([1], [1, 2], [[0.2, np.nan]])


TITLED = [("tenor,zero\n1,3", curve), (LONG, surface), (BOOK, book)]


@pytest.mark.parametrize(("text", "read"), TITLED)
@pytest.mark.parametrize(
    "unit",
    ["furlongs", "Furlongs", "in cents", "x100", "× 1,000", "% x 100", "1/100", "1e-4", "'000s"],
)
def test_an_unknown_unit_in_a_titles_brackets_is_named(unit, text, read, path, caplog):
    path.write_text(f'"Rates ({unit})"\n{text}', encoding="utf-8")
    read(path)
    assert f"The title says {unit!r}" in caplog.text


@pytest.mark.parametrize(
    "aside", ["SOFR", "London", "2030-03-29", "5x10", "S&P 500", "FTSE 100", "in EUR"]
)
def test_a_name_or_a_date_in_a_titles_brackets_is_no_unit(aside, path):
    path.write_text(f"Zero rates ({aside})\ntenor,zero\n1,3")
    assert not pemc.read_curve(path).warnings


@pytest.mark.parametrize(
    ("text", "read", "line"),
    [
        ('id,problem,notes\na,gbm-asian,"big one\nb,gbm-asian,\nc,gbm-asian,ok', book, 2),
        (
            'id,problem,notes\na,gbm-asian,desk\nb,gbm-asian,"\nc,gbm-asian,"\nd,gbm-asian,x',
            book,
            3,
        ),
        ('id;problem;strike\na;gbm-asian;90\nb;gbm-asian;"\n', book, 3),
        ('tenor,zero,note\n1,3,\n"2,3,\n5,4,', curve, 3),
        ('desk,years,strike,iv\nx,1,90,.2\n",1,95,.2\n",1,99,.2', pemc.read_quotes, 3),
    ],
)
def test_a_stray_quotation_mark_is_refused_by_its_line(text, read, line, path):
    path.write_text(text)
    with pytest.raises(pemc.InputError, match=f"line {line}: a quotation mark"):
        read(path)


def test_a_note_may_run_over_several_lines(path):
    path.write_text('id,problem,notes\na,gbm-asian,"one, and\ntwo"\nb,gbm-asian,5" wide')
    assert [(name, error) for name, _, _, error in book(path)] == [("a", ""), ("b", "")]


def test_a_line_that_was_cut_short_is_not_read_as_blanks(path, caplog):
    path.write_text("Date,1 Yr,2 Yr,5 Yr\n2030-01-14,4.1,4.2,4.3\n2030-01-15,4.1,4")
    with pytest.raises(pemc.InputError, match="Line 3 has 3 of the header's 4 cells"):
        curve(path)
    header, whole, short = "id,problem,strike,kind", "a,gbm-asian,90,put", "b,gbm-asian,9"
    path.write_text("\n".join([header, whole, short]))
    assert ["cut short" in error for *_, error in book(path)] == [False, True]
    path.write_text("\n".join([header, short, whole]))
    assert ([error for *_, error in book(path)], "Line 2 has 3" in caplog.text) == (["", ""], True)


@pytest.mark.parametrize(
    ("rows", "notional"),
    [
        (["a;hjm-swaption;;700.000"], None),
        (["a;hjm-swaption;4.1%;700.000", "b;hjm-swaption;;2.000.000"], None),
        (["a;hjm-swaption;;700.000", "b;hjm-swaption;;2.000.000"], 700_000),
        (["a;hjm-swaption;4,1%;700.000"], 700_000),
        (["a;hjm-swaption;;700 000,000"], 700_000),
        (["a;hjm-swaption;;700,000", "b;hjm-swaption;;2,000,000"], 700_000),
    ],
)
def test_a_mark_that_may_group_thousands_needs_the_table_or_the_user(rows, notional, path):
    path.write_text("\n".join(["id;problem;strike;notional", *rows]))
    _, _, values, error = book(path)[0]
    assert (values.get("notional"), "--decimal" in error) == (notional, not notional)
    if not notional:
        assert BookFile(path, FileOptions(decimal="comma")).trades[0].values["notional"] == 700_000


def test_a_surface_past_its_limit_is_refused_before_it_is_split(path, monkeypatch):
    monkeypatch.delattr("pemc_ray.readers._files._split")
    path.write_text(("1" + ",2" * 2001 + "\n") * 2002)
    with pytest.raises(pemc.InputError, match="limit of 4,000,000"):
        surface(path)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_letters_beyond_ascii_keep_their_meaning(encoding, path):
    path.write_bytes("id;problem;spot (€)\nZürich;gbm-asian;4\xa0500,5".encode(encoding))
    assert book(path) == [("zürich", "gbm-asian", {"spot": 4500.5}, "")]

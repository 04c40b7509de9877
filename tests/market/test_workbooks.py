"""A workbook reads as it looks in a spreadsheet."""

import datetime
import math
import zipfile

import openpyxl
import pytest

import pemc_ray as pemc
from pemc_ray.readers import FileOptions
from pemc_ray.workflows._book_file import BookFile


def workbook(**sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for name, rows in sheets.items():
        sheet = made.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return made


def zeros(rate, heading="zero rate (%)"):
    return [["tenor", heading], [1, rate], [10, rate]]


def rate_of(curve):
    return pytest.approx(-100 * math.log(curve.discount(1)))


@pytest.fixture
def saved(tmp_path):
    def save(made, edits=()):
        """`edits` change the file's XML, as another program would have written it."""
        made.save(tmp_path / "draft.xlsx")
        path = tmp_path / "saved.xlsx"
        with zipfile.ZipFile(tmp_path / "draft.xlsx") as old, zipfile.ZipFile(path, "w") as new:
            for name in old.namelist():
                xml = old.read(name).decode().replace("<v></v>", "<v/>").replace(" />", "/>")
                for before, after in edits:
                    xml = xml.replace(before, after)
                new.writestr(name, xml)
        return path

    return save


def test_a_hidden_sheet_gives_way_and_hidden_rows_are_mentioned(saved):
    made = workbook(old=zeros(1.5), today=zeros(4))
    made["old"].sheet_state, made.active = "hidden", 1
    curve = pemc.read_curve(saved(made))
    assert (rate_of(curve), curve.warnings) == (4, ())
    made["today"].row_dimensions[3].hidden = True
    curve = pemc.read_curve(saved(made))
    assert (curve.times.tolist(), "has hidden rows" in curve.warnings[0]) == ([1, 10], True)


def test_of_two_sheets_that_fit_the_one_that_is_not_read_is_named(saved):
    curve = pemc.read_curve(saved(workbook(EUR=zeros(2), notes=[["Hello"]], USD=zeros(4))))
    assert (rate_of(curve), "'EUR', and not 'USD'." in curve.warnings[0]) == (2, True)
    matrix = [["normal vol (bp)", "2Y", "5Y"], ["1Y", 80, 80]]
    with pytest.raises(pemc.InputError, match="Name each sheet by its date"):
        pemc.read_quotes(saved(workbook(Monday=matrix, Tuesday=matrix)), "2032-05-11")


@pytest.mark.parametrize("name", ["%Y-%m-%d", "%d.%m.%Y", "Close %d %b %Y", "vols_%Y%m%d"])
def test_a_sheet_for_each_day(name, saved):
    days = {datetime.date(2032, 5, day): day for day in (12, 14, 13)}
    matrices = {
        day.strftime(name): [["normal vol (bp)", "2Y", "5Y"], ["1Y", level, level]]
        for day, level in days.items()
    }
    path = saved(workbook(**matrices))
    for asked, level in (("2032-05-13", 13), (None, 14)):
        quotes = pemc.read_quotes(path, asked)
        assert (quotes.date.day, quotes.rows[0].value) == (level, pytest.approx(level / 1e4))
    with pytest.raises(pemc.InputError, match="nearest date is 2032-05-14"):
        pemc.read_quotes(path, "2032-05-17")
    curves = saved(workbook(**{day.strftime(name): zeros(rate) for day, rate in days.items()}))
    curve = pemc.read_curve(curves, "2032-05-13")
    assert (curve.date.day, rate_of(curve)) == (13, 13)


def test_a_formula_counts_only_once_it_has_been_calculated(saved):
    made, stand_in = workbook(curve=zeros("=2-2")), ("<v/>", "<v>0</v>")
    for edits in ([], [stand_in]):
        with pytest.raises(pemc.InputError, match=r"line 2: '=2-2 \(recalculate"):
            pemc.read_curve(saved(made, edits))
    assert rate_of(pemc.read_curve(saved(made, [stand_in, (' fullCalcOnLoad="1"', "")]))) == 0


@pytest.mark.parametrize(
    ("style", "value", "rate"),
    [
        ("0.00_%", 1.5, 1.5),
        ("0.00*%", 1.5, 1.5),
        ("0.00%_);(0.00%)", 0.015, 1.5),
        ('0.00" %"', 0.1, 0.1),
        ("0.00\\%", 0.1, 0.1),
    ],
)
def test_a_percent_sign_in_a_format_means_what_the_cell_shows(style, value, rate, saved):
    made = workbook(curve=zeros(value, "zero rate"))
    made["curve"]["B2"].number_format = made["curve"]["B3"].number_format = style
    assert rate_of(pemc.read_curve(saved(made))) == rate


def test_a_merged_cell_holds_for_each_of_its_rows(saved):
    made = workbook(
        book=[
            ["Trades of the desk"],
            ["id", "problem", "strike", "maturity", "kind"],
            [None, None, None, "months"],
            ["a", "gbm-european", 120, 24, "put"],
            ["b", None, 110],
        ]
    )
    for span in ("A1:E1", "A2:A3", "B2:B3", "B4:B5", "D4:D5", "E4:E5"):
        made["book"].merge_cells(span)
    _, second = BookFile(saved(made), FileOptions()).trades
    assert second.values == {"strike": 110, "maturity": 2, "kind": "put"}

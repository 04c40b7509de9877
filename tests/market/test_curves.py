import csv
import datetime
import math

import numpy as np
import pytest
import QuantLib as ql

import pemc_ray as pemc
from pemc_ray.market._spelling import read_dates, tenor

TREASURY = """\
Date,"1 Mo","1.5 Mo","6 Mo","2 Yr","10 Yr","30 Yr"
03/14/2025,4.31,4.33,4.25,3.91,4.22,4.58
03/13/2025,4.3,,4.21,3.95,4.27,4.6
03/03/2025,4.28,,4.2,3.99,4.3,4.655
"""
FEDERAL_RESERVE = """\
"Notes on this file, which hold commas"
Series,Compounding Convention,Mnemonic(s)
Zero-coupon yield,Continuously Compounded,SVENYXX

Date,BETA0,SVENF01,SVENPY01,SVENY01,SVENY02,SVENY30,TAU1
1961-06-14,3.9,3.1,3.0,2.9,3.3,NA,0.3
2024-12-24,1.2,4.1,4.4,4.25,4.3,4.9,1.5
2024-12-25,NA,NA,NA,NA,NA,NA,NA
"""


@pytest.fixture
def read(tmp_path):
    def run(text, *arguments, **options):
        (path := tmp_path / "curve.csv").write_bytes(
            text if isinstance(text, bytes) else text.encode()
        )
        return pemc.read_curve(path, *arguments, **options)

    return run


def assert_reprices(curve, quotes):
    for years, percent in quotes:
        dates = np.arange(years, 1e-9, -0.5)[::-1]
        bonds = curve.discount(dates)
        assert percent / 100 * np.diff(dates, prepend=0) @ bonds + bonds[-1] == pytest.approx(
            1, abs=1e-9
        )


def test_the_latest_treasury_curve_reprices_its_par_bonds(read):
    curve = read(TREASURY)
    assert_reprices(
        curve,
        zip((1 / 12, 0.125, 0.5, 2, 10, 30), (4.31, 4.33, 4.25, 3.91, 4.22, 4.58), strict=True),
    )
    assert curve.source == "Treasury par yields of 2025-03-14, percent, 6 points to 30 years"
    assert read(TREASURY, datetime.date(2025, 3, 3)).times.size == 5


def test_par_yields_leave_quantlibs_date_alone_and_give_its_curve(read, monkeypatch):
    today, days, quotes = ql.Date(1, 1, 2001), ql.Thirty360(ql.Thirty360.BondBasis), {4: 5, 27: 3}
    with monkeypatch.context() as patch:
        # Putting the old date back would pin it, so the settings must not be used at all.
        patch.delattr(ql, "Settings")
        found = read("tenor,par\n4M,5\n27M,3")
    monkeypatch.setattr(ql.Settings.instance(), "evaluationDate", today)
    bonds = []
    for months, percent in quotes.items():
        end, par = today + ql.Period(months, ql.Months), ql.makeQuoteHandle(100.0)
        schedule = ql.MakeSchedule(today, end, ql.Period("6M"), backwards=True)
        bonds.append(ql.FixedRateBondHelper(par, 0, 100.0, schedule, [percent / 100], days))
    _, *nodes = ql.PiecewiseLogLinearDiscount(today, bonds, days).nodes()
    np.testing.assert_allclose(found.discounts, [value for _, value in nodes], rtol=1e-10)


@pytest.mark.parametrize("name", ["treasury-par-2023.csv", "treasury-par-2024-2025.csv"])
@pytest.mark.slow
def test_every_real_date_reprices_its_par_bonds(name, real_file):
    with real_file(name).open(encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    years = [float(cell.split()[0]) / (12 if "Mo" in cell else 1) for cell in header[1:]]
    for day, *cells in rows:
        curve = pemc.read_curve(real_file(name), datetime.datetime.strptime(day, "%m/%d/%Y"))
        assert_reprices(
            curve, [(t, float(cell)) for t, cell in zip(years, cells, strict=True) if cell]
        )


def test_the_federal_reserves_file_skips_notes_holidays_and_missing_tenors(read):
    assert read(FEDERAL_RESERVE).discount(30) == pytest.approx(math.exp(-0.049 * 30))
    assert read(FEDERAL_RESERVE, "1961-06-14").times.tolist() == [1, 2]
    with pytest.raises(pemc.InputError, match="nearest date is 2024-12-24"):
        read(FEDERAL_RESERVE, "2024-12-25")


@pytest.mark.parametrize(
    "text",
    [
        "tenor,zero rate\n6M,0.02\n2Y,0.035",
        "Maturity;Zero Rate (%)\n2;3,5\n0,5;2",
        "term\tzero_rate\n6 months\t2%\n24m\t3.5%",
        "Tenor (months),Zero (bp)\n6,200\n24,350",
        "years,forward rate\n0.5,2\n2,4",
        f"t,discount factor\n0,1\n0.5,{math.exp(-0.01)}\n2,{math.exp(-0.07)}",
    ],
)
def test_plain_tables(text, read):
    np.testing.assert_allclose(read(text).discount([0.5, 1, 2]), np.exp([-0.01, -0.03, -0.07]))


def test_a_plain_table_of_par_yields(read):
    assert_reprices(read("tenor,par yield\n9M,-0.2%\n5Y,1.5%"), [(0.75, -0.2), (5, 1.5)])


@pytest.mark.parametrize(
    ("text", "flag", "options"),
    [
        ("tenor,zero\n1,0.5\n2,0.6", "--units", {"units": "percent"}),
        ("Date,1 Yr\n01/02/2024,5\n01/03/2024,5", "--date-order", {"date_order": "dmy"}),
        ("tenor;zero\n1;4,125", "--decimal", {"decimal": "comma"}),
        ("tenor,zero\n1,4%\n2,4", "--units", {"units": "percent"}),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(text, flag, options, read):
    with pytest.raises(pemc.InputError, match=flag):
        read(text)
    assert 0.9 < read(text, **options).discount(1) < 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (TREASURY.splitlines()[0], "no rows"),
        (TREASURY.replace("3.91", "high"), "line 2: 'high' is not a number"),
        (TREASURY.replace("03/13/2025", "soon"), "line 3: 'soon' is not a date"),
        (TREASURY.replace("03/13/", "03/14/"), "two different values"),
        (TREASURY.replace("2 Yr", "2 Yx"), "not a tenor"),
        (TREASURY.replace("4.22", "4,22"), "line 2: a cell lies under no heading"),
        ("a,b\n1,2", "no header"),
        ("tenor,df\n1,-0.5", "above 0"),
        (b"PK\x03\x04junk", "damaged"),
    ],
)
def test_faults_are_named(text, message, read):
    with pytest.raises(pemc.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "cell",
    [
        *("2023-10-25", "25/10/2023", "10/25/23", "25.10.2023", "25-Oct-23", "Oct 25, 2023"),
        *("Wednesday, 25th October 2023", "20231025", "45224", "2023/10/25 00:00:00"),
        *("Wed 25/10/23", "October 25, 2023 at 4:15 PM EST", "1698250000", "1698250000000"),
    ],
)
def test_spellings_of_a_date(cell):
    assert read_dates([cell]) == [datetime.date(2023, 10, 25)]


def test_a_short_year_runs_from_1960_and_a_weekday_settles_no_order():
    assert [day.year for day in read_dates(["14-Jun-61", "14-Jun-59"])] == [1961, 2059]
    with pytest.raises(pemc.InputError, match="ambiguous"):
        read_dates(["Mon, 02/12/2024"])


def test_spellings_of_a_tenor():
    assert {tenor(cell) for cell in ("18M", "1.5 Yr", "1,5 years", "1Y6M", "18-month")} == {1.5}
    assert [tenor(cell) for cell in ("5", "Date", "5 apples")] == [None] * 3

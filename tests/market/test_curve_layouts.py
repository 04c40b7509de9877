"""Curves as people and central banks write them. Every number here is made up."""

import datetime
import math

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pemc_ray as pemc
from tests.market.test_curves import FEDERAL_RESERVE, assert_reprices, read  # noqa: F401

# ruff: noqa: F811

WIDE = "Date,1Y,10Y\n2030-03-29,3,3.5"
ECB = "YC.B.U2.EUR.4F.G_N_A.SV_C_YM"
GILTS = "Yield from British Government Securities"


@pytest.mark.parametrize(
    "text",
    [
        "Time,ZeroRate\n1,0.03\n10,0.035",
        "maturity_years,zero_rate\n1,0.03\n10,0.035",
        "MATURITYYEARS,ZERORATE\n1,0.03\n10,0.035",
        "TenorMonths,spotRatePct\n12,3\n120,3.5",
        "Days to maturity,Zero rate in basis points\n365,300\n3650,350",
        "days,zero_bp\n365,300\n3650,350",
        "Tenor (business days),USD zero rate (% p.a.)\n252,3\n2520,3.5",
        "Tenor,Zero rate\nmonths,bp\n12,300\n120,350",
        "tenor,unit,zero\n12,M,3\n10,Y,3.5",
        "Zero rates, tenors in months, in bp\ntenor,rate\n12,300\n120,350",
        "Zero curve (months)\n\nMaturity,Yield\n12,3\n120,3.5\nSource: a desk",
        "Zero rates from par swaps\ntenor,rate\n1,300\n10,350\nNote: rates are in bp",
        "Monthly report; 10 year history; 100% final\ntenor,zero\n1,0.03\n10,0.035",
        "Zero curve - tenor months\ntenor,zero\n12,3\n120,3.5",
        "Mat,Spot Rate EUR AAA\n12,3\n120,3.5\nMaturities are months",
        "Simple example; semi-annual report; expiry day: Friday\ntenor,zero\n1,3\n10,3.5",
        f"Data Source in SDW: a link\n,{ECB}.SR_1Y,{ECB}.SR_10Y\n,Spot rate,Spot rate\n"
        "Period\\Unit:,[Percent per annum],[Percent per annum]\n2030-03-29,3,3.5",
        ",ZeroRate\n1Y,3\n10Y,3.5",
        ",Years,Spot Rate\n0,1,3\n1,10,3.5",
        "Date,Tenor,Zero\n2031-03-29,1Y,3\n2040-03-29,10Y,3.5",
        "date,maturity date,zero\n2030-01-01,2031-01-01,3\n2030-01-01,2039-12-30,3.5",
        f"Date,DF\n2030-01-01,1\n2031-01-01,{math.exp(-0.03)}\n2039-12-30,{math.exp(-0.35)}",
        f"maturity,DF\n2030-01-01,1\n2031-01-01,{math.exp(-0.03)}\n2039-12-30,{math.exp(-0.35)}",
        "Date, ZC025YR, ZC100YR, ZC1000YR,\n2030-03-29, 0.01, 0.03, 0.035,",
        "year,month,tenor,zero\n2030,1,1,3\n2030,1,10,3.5",
        f"Zero-coupon spot rates (continuously compounded)\n{WIDE}",
        "Zero rates\nDate,1 Yr,10 Yr\n2030-03-29,3,3.5",
        "Zero rates\nDate (bp),1Y,10Y\n2030-03-29,300,350",
        "Zero rates\nDate\\Months,12,120\n2030-03-29,0.03,0.035",
        "as_of_date,zero_1y,zero_10y,fwd_1y\n2030-03-29,3,3.5,9",
        "Date,1Y zero (bp),10Y zero (%)\n2030-03-29,300,3.5",
        f"Discount factors\nDate,1Y,10Y\n2030-03-29,{math.exp(-0.03)},{math.exp(-0.35)}",
        f"Rates in percent\nT,DiscountFactor\n1,{math.exp(-0.03)}\n10,{math.exp(-0.35)}",
        f'DATE,TIME PERIOD,"Spot rate, 1-year ({ECB}.SR_1Y)","Spot rate ({ECB}.SR_10Y)"\n'
        "2030-03-29,29 Mar 2030,3,3.5\n2030-04-01,01 Apr 2030,-,",
        "KEY,FREQ,DATA_TYPE_FM,TIME_PERIOD,OBS_VALUE,TITLE\n"
        + "".join(
            f"{ECB}.{code},B,{code},2030-03-29,{value},Yield curve\n"
            for code, value in {"BETA0": 1, "IF_1Y": 9, "SR_1Y": 3, "SR_10Y": 3.5}.items()
        ),
        "UK nominal spot curve\n\nMaturity\nyears:,0.5,1,10\n#VALUE!,,,\n29 Mar 30,,3,3.5",
        "UK OIS spot curve, short end\nmonths:,12,120\nyears:,1,10\n29 Mar 30,3,3.5",
    ],
)
def test_zero_rates_in_any_spelling_and_unit(text, read):
    curve = read(text)
    np.testing.assert_allclose(curve.discount([1, 10]), [math.exp(-0.03), 0.704688], rtol=1e-6)
    assert not curve.warnings


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Date,3M,2Y,1Y,10Y\n2030-03-29,4.1,NaN,3.9,4.2", "--curve-kind"),
        ("Date,3M,1Y,10Y\n2030-03-29,0.041,0.039,0.042", "--curve-kind"),
        (",3M,1Y,10Y\n2030-03-29,4.1,3.9,4.2", "--curve-kind"),
        ("Unnamed: 0,3M,1Y,10Y\n2030-03-29,4.1,3.9,4.2", "--curve-kind"),
        ("Treasury yields\nDate,X3.Mo,X1.Yr,X10.Yr\n2030-03-29,4.1,3.9,4.2", None),
        (",CMT_3M,CMT_1Y,CMT_10Y\n3/29/2030,4.1,3.9,4.2\n4/1/2030,ND,ND,ND", None),
        ("Date,3 Mo,1 Yr,10 Yr\n2030-03-29,4.1,3.9,4.2", None),
        ("date,Tenor,SwapRate\n" + "2030-03-29,{},{}\n" * 3, None),
        (
            "observation_date,DGS3MO,DGS1,DGS10,DFII10\n2030-03-29,4.1,3.9,4.2,1\n2030-04-01,.,.,,.",
            None,
        ),
        (
            '"Series Description","Market yield at 3-month","at 1-year","at 10-year","indexed"\n'
            '"Unit:","Percent:_Per_Year"\n"Multiplier:","1","1","1","1"\n'
            '"Unique Identifier: ","H15/H15/RIFLGFCM03_N.B","H15/H15/RIFLGFCY01_N.B"\n'
            '"Time Period","RIFLGFCM03_N.B","RIFLGFCY01_N.B","RIFLGFCY10_N.B",'
            '"RIFLGFCY10_XII_N.B"\n'
            "2030-03-29,4.1,3.9,4.2,1\n2030-04-01,ND,ND,ND,ND",
            None,
        ),
    ],
)
def test_par_yields_in_any_layout(text, warning, read, caplog):
    curve = read(text.format("3M", 4.1, "1Y", 3.9, "10Y", 4.2))
    assert_reprices(curve, [(0.25, 4.1), (1, 3.9), (10, 4.2)])
    assert (curve.date, curve.times.size) == (datetime.date(2030, 3, 29), 3)
    assert [warning in text and text in caplog.text for text in curve.warnings] == [True] * bool(
        warning
    )


@pytest.mark.parametrize(
    "text",
    [
        "DATE,IUDSNZC,IUDMNZC,IUDMNPY,IUDMRZC\n29 Mar 2030,3,3.5,9,1",
        f'Date,"{GILTS}, 5 year  [a]  IUDSNZC","{GILTS}, 10 year IUDMNZC"\n29 Mar 30,3,3.5',
        "DATE,SERIES,VALUE\n29 Mar 2030,IUDSNZC,3\n29 Mar 2030,IUDMNZC,3.5\n01 Apr 2030,IUDMNZC,..",
    ],
)
def test_the_bank_of_englands_database(text, read):
    np.testing.assert_allclose(read(text).discount([5, 10]), np.exp([-0.15, -0.35]))


def test_the_bank_of_canadas_downloads(read):
    assert read("Date,ZC025YR,ZC150YR\n2030-03-29,0.02,0.02").times.tolist() == [0.25, 1.5]
    two, ten = "BD.CDN.2YR.DQ.YLD", "BD.CDN.10YR.DQ.YLD"
    curve = read(
        f"SERIES\nid,label,description\n{two},2 year,Bond\n{ten},10 year,Bond\n\nOBSERVATIONS\n"
        f"date,{two},{ten},BD.CDN.RRB.DQ.YLD\n2030-03-29,0.3,0.8,9"
    )
    assert_reprices(curve, [(2, 0.3), (10, 0.8)])
    assert not curve.warnings


def test_maturities_that_are_dates_count_from_the_date_that_is_given(read):
    curve = read("maturity,zero\n2031-01-01,3", "2030-01-01")
    assert (str(curve.date), curve.discount(1)) == ("2030-01-01", pytest.approx(math.exp(-0.03)))


@pytest.mark.parametrize("headings", ["Time Period,RIFLGFCY10_N.M", "DATE,GS10_20300401"])
def test_a_monthly_series_is_dated_by_its_first_day(headings, read):
    curve = read(f"{headings}\n2030-02,4\n2030-03,4.2")
    assert_reprices(curve, [(10, 4.2)])
    assert curve.date == datetime.date(2030, 3, 1)


def test_the_bank_of_englands_workbook_gives_its_whole_curve(tmp_path):
    workbook = openpyxl.Workbook()
    for name, title, tenors, rates in [
        ("1. fwds, short end", "UK instantaneous nominal forward curve", [1, 2], [9, 9]),
        ("2. fwd curve", "UK instantaneous nominal forward curve", [2, 10], [2, 4]),
        ("4. spot curve", "UK nominal spot curve", [2, 10], [3, 3.5]),
    ]:
        sheet = workbook.create_sheet(name)
        for row in ([None, title], [], ["Maturity"], ["years:", *tenors], ["Refresh"]):
            sheet.append(row)
        sheet.append([datetime.datetime(2030, 3, 29), *rates])
    workbook.save(path := tmp_path / "gilts.xlsx")
    assert pemc.read_curve(path).discount(10) == pytest.approx(math.exp(-0.35))
    assert pemc.read_curve(path, kind="forward").discount(10) == pytest.approx(math.exp(-0.28))


def test_the_dates_may_be_the_index_of_a_parquet_file(tmp_path):
    columns = {"1Y": [3.0], "10Y": [3.5], "__index_level_0__": [datetime.date(2030, 3, 29)]}
    pq.write_table(pa.table(columns), path := tmp_path / "curve.parquet")
    assert pemc.read_curve(path, kind="zero").discount(10) == pytest.approx(math.exp(-0.35))


@pytest.mark.parametrize(
    ("text", "discount"),
    [
        ("tenor,zero rate (annual compounding)\n10,4", 1.04**-10),
        ("tenor,zero rate (annual)\n10,4", 1.04**-10),
        ("tenor,ZeroRateSemiAnnual\n10,4", 1.02**-20),
        ("Zero rates, compounded quarterly\nDate,10Y\n2030-03-29,4", 1.01**-40),
        ("tenor,zero,compounding\n10,4,Annual", 1.04**-10),
        ("tenor,zero (simple; Act/360)\n10,3.6", 1 / 1.365),
        ("tenor,forward (simple)\n5,4\n10,2", 1 / 1.2 / 1.1),
        ("tenor,par yield (annually compounded)\n1,4\n10,4", 1.04**-10),
        (f"DATE,{ECB}.PY_1Y,{ECB}.PY_10Y\n2030-03-29,4,4", math.exp(-0.4)),
    ],
)
def test_compounding_is_honoured(text, discount, read):
    assert read(text).discount(10) == pytest.approx(discount)


def test_kind_comes_first_and_picks_among_columns(read):
    zero = pytest.approx(math.exp(-0.35))
    assert read(WIDE, kind="zero").discount(10) == zero
    assert read("tenor,rate\n10,3.5", kind="zero").discount(10) == zero
    assert read("tenor,df,zero\n10,0.5,3.5", kind="zero").discount(10) == zero
    overruled = read(f"Par yields\n{WIDE}", kind="zero")
    assert (overruled.discount(10), "says par yields" in overruled.warnings[0]) == (zero, True)
    assert_reprices(read(FEDERAL_RESERVE, kind="par"), [(1, 4.4)])
    with pytest.raises(pemc.InputError, match="Did you mean 'zero'"):
        read(WIDE, kind="zeros")


@pytest.mark.parametrize(
    "text",
    [
        "Date,1 Mo,1 Yr\n2021-03-29,0.02,0.06",
        "DATE,DGS1MO,DGS1\n2021-03-29,0.02,0.06",
        "Date,1M,1Y\n2021-03-29,0.02,0.06\n2019-03-29,2.4,2.4",
    ],
)
def test_low_rates_stay_percent_where_the_headings_or_other_days_say_so(text, read):
    assert_reprices(read(text), [(1, 0.06)])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("tenor,zero\n12,3\n120,3.5", "unit of the times"),
        (f"Zero rates (furlongs)\n{WIDE}", "'furlongs'"),
        (f"BP plc\nZero rates\n{WIDE}", "'bp'"),
        ("Days of note\ntenor,zero\n1,3", "'days'"),
        ("Date,zero_1y,zero_10y_permille\n2030-03-29,3,35", "'zero_10y_permille' is not read"),
        ("Zero rates\nDate,1Y,10Y\n2030-03-29,0.3,0.5", "--units"),
        ("tenor,zero (bid),zero mid,zero close\n1,3,3,3", "'zero mid' is read"),
    ],
)
def test_a_doubt_is_a_warning(text, warning, read):
    assert [warning in found for found in read(text).warnings] == [True]


def test_the_treasurys_january_is_month_first_with_a_warning(read):
    text = "Date,1 Mo,10 Yr\n01/04/2030,4.4,4.5\n01/03/2030,4.4,4.6"
    curve = read(text)
    assert (str(curve.date), "--date-order" in curve.warnings[0]) == ("2030-01-04", True)
    settled = read(text, date_order="dmy")
    assert (str(settled.date), settled.warnings) == ("2030-04-01", ())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tenor (fortnights),zero\n1,3", "says 'fortnights'"),
        ("tenor,zero_rate_permille\n1,3", "says 'permille'"),
        ("tenor (%),zero\n1,3", "says percent"),
        ("Date,1Y (pips)\n2030-03-29,3", "says 'pips'"),
        ("Tenors in lustra\ntenor,zero\n1,3", "says 'lustra'"),
        (f"Zero rates (per mille)\n{WIDE}", "says 'per mille'"),
        (f"Zero rates in tenths of a percent\n{WIDE}", "says 'tenths'"),
        ("TENORS (LUSTRUMS)\ntenor,zero\n1,3", "says 'LUSTRUMS'"),
        ("Date,1Y (bp),2Y\n2030-03-29,300,3", "Only some headings"),
        ("Date,zero_025Y,zero_100Y\n2030-03-29,3,3", "may count hundredths"),
        ("tenor,rate\n1,3", "'tenor', 'rate'. Give --curve-kind"),
        ("A title\ntenor;price\n1;3", "line 2 are 'tenor', 'price'. .* no column named zero rate"),
        ("bucket,zero rate\n1,3", "'bucket', 'zero rate'. There is no column named tenor"),
        ("maturity,spot,strike\n1,100,90", "no column named zero rate"),
        (",zero rate\n0,3\n1,4", "no column named tenor"),
        ("maturity,zero\n2031-01-01,3", "on which day"),
        ("maturity,df\n2030-01-01,1\n2031-01-01,0.9\nTotal,1.9", "'Total' is not a date"),
        ("Date,1M,1Y\n01/04/2030,4,4", "--date-order"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(text, message, read):
    with pytest.raises(pemc.InputError, match=message):
        read(text)

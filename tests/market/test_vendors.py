"""Chains of options and cubes of swaptions, as exchanges and vendors lay them out."""

import datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pemc_ray as pemc
from tests.market.test_quotes import read  # noqa: F401

# ruff: noqa: F811

MARCH = datetime.date(2032, 3, 1)


def fitted(quotes):
    """The strikes and volatilities that a fit takes from the quotes."""
    return [(row["strike"], row["market"]) for row in pemc.calibrate("gbm", quotes).rows]


@pytest.mark.parametrize(
    "text",
    [
        'AN INDEX,Last: 500,Change: 2|"Date: March 1, 2032 at 4:15 PM EST",Bid: 499,Ask: 501'
        "|Expiration Date,Calls,Last Sale,Bid,Ask,Volume,IV,Strike,Puts,Last Sale,Bid,Ask,Volume,IV"
        "|Tue Mar 01 2033,C450,0,1,2,0,0.9,450,P450,0,1,2,0,0.3"
        "|Tue Mar 01 2033,C550,0,1,2,0,0.2,550,P550,0,1,2,0,0.9",
        "Underlying Index: NAME 500.00 As on Mar 01, 2032 15:30:30 IST|,CALLS,,,,PUTS"
        "|EXPIRY,OI,IV,LTP,STRIKE,LTP,IV,OI|1-Mar-2033,7,-,-,450,3,30,8|1-Mar-2033,7,20,3,550,-,90,8",
        "Spot,500|As of 2032-03-01|,,Puts,,Calls|years,strike,Vol,IV,Vol,IV"
        "|1,450,12,30,5,90|1,550,8,90,0,20",
        "Quote date: 2032-03-01; spot = 500|years,Calls,IV,strike,Puts,IV.1"
        "|1,a,0.9,450,b,0.3|1,c,0.2,550,d,0.9",
        "[QUOTE_DATE],[UNDERLYING_LAST],[EXPIRE_DATE],[DTE],[C_IV],[C_BID],[STRIKE],[P_BID],[P_IV]"
        "|2032-03-01,500,2033-03-01,365,0.9,1,450,1,0.3|2032-03-01,500,2033-03-01,365,0.2,1,550,1,0.9",
        "date,spot,years,strike,exercise type,cp_flag,iv|2032-03-01,500,1,450,E,P,.3"
        "|2032-03-01,500,1,450,E,C,.9|2032-03-01,500,1,550,E,C,.2|2032-03-01,500,1,550,E,P,.9",
    ],
)
def test_of_a_call_and_a_put_the_one_out_of_the_money_counts(read, text):
    quotes = read(text)
    assert (quotes.date, quotes.spot, {q.expiry for q in quotes.rows}) == (MARCH, 500, {1})
    np.testing.assert_allclose(fitted(quotes), [(450, 0.3), (550, 0.2)])


def test_a_two_sided_chain_of_prices(read):
    quotes = read(
        "years,Calls,Bid,Ask,Vol,Open Int,Strike,Puts,Bid,Ask,Vol,Open Int"
        "|1,C90,11,13,40,7,90,P90,1,3,25,9"
    )
    assert [(q.is_call, q.value) for q in quotes.rows] == [(False, 2), (True, 12)]


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("iv (%)", "26", ["0", "0.001", "0.01"]),
        ("impliedVolatility", "0.26", ["1.0000000000000003e-05", "0.2500075", "0.062509375"]),
        ("bid iv,ask iv", "25,27", ["0,27", ",27"]),
    ],
)
def test_zeros_and_placeholders_are_left_out_with_a_count(read, heading, good, bad):
    rows = (f"1,{100 + step},100,{cells}" for step, cells in enumerate([good, *bad]))
    quotes = read("|".join([f"years,strike,spot,{heading}", *rows]))
    np.testing.assert_allclose(fitted(quotes), [(100, 0.26)])
    assert [f"{len(bad)} of the {len(bad) + 1} quotes" in w for w in quotes.warnings] == [True]


@pytest.mark.parametrize(
    "text",
    [
        "name,timestamp,expiration_timestamp,option_type,strike,mark_iv,index_price"
        "|a,1961750000000,1993280000000,call,70,45.0,80",
        "timestamp,expiration,strike,iv,underlying price|1961750000,1993280000,70,.45,80",
        "date,years,strike,bid_iv,ask_iv,mark_iv,underlying_price,index_price"
        "|2032-03-01,1,70,0,60,45,83,80",
        "AN INDEX,80.5,+1.25|date,years,strike,iv,spot|2032-03-01,1,70,0.45,80",
        "date,expiry,strike,iv,spot,t_jahre|2032-03-01,2033-03-01,70,0.45,80,7",
        "date,time,expiry,strike,iv,spot|2032-03-01,16:15,2033-03-01,70,0.45,80",
        "date,years,spread,strike,iv,hist_vol,index_weight,spot|2032-03-01,1,2,70,0.45,.1,3,80",
    ],
)
def test_times_in_any_form_and_columns_that_are_not_needed(read, text):
    quotes = read(text)
    assert (quotes.date, quotes.spot, quotes.warnings) == (MARCH, 80, ())
    np.testing.assert_allclose(
        [(q.expiry, q.strike, q.value) for q in quotes.rows], [(1, 70, 0.45)]
    )


def test_the_title_of_a_matrix_may_give_the_market(read):
    quotes = read("Spot 50.5; rate: 3%; dividend rate 1%|strike\\years,1,2|50,0.2,0.2")
    assert (quotes.spot, quotes.rate, quotes.dividend) == pytest.approx((50.5, 0.03, 0.01))


@pytest.mark.parametrize(
    "title",
    ["Spot: 4,468.5", "Last: $4,468.50,Change: 2", '"Spot: €4,468.5"', "Spot,4468.5,120 quotes"],
)
def test_a_titles_spot_may_group_its_thousands(read, title):
    assert read(f"{title}|years,strike,iv|1,4500,0.2").spot == 4468.5


def test_a_unit_in_its_cells_does_not_hide_a_column_of_the_market(read):
    assert read("years,strike,iv,rate|1,90,0.2,310bp").rate == pytest.approx(0.031)
    (quote,) = read("expiry,tenor,Black vol,shift,spot|1Y,5Y,15%,200 bp,2032-03-03").rows
    assert quote.shift == pytest.approx(0.02)
    assert read("years,strike,iv,underlying,spot|1,90,0.2,FTSE 100,95").spot == 95


def test_a_flag_for_calls_is_no_price(read):
    quotes = read("years,strike,call,price|1,90,1,13|1,110,0,12")
    assert [q.value for q in quotes.rows] == [13, 12]
    assert "read as calls" in quotes.warnings[0]


@pytest.mark.parametrize(
    ("column", "names", "mixed"),
    [
        ("ticker", "AABB", True),
        ("Currency", "AABB", True),
        ("underlying_symbol", "AAAA", False),
        ("symbol", "ABCD", False),
    ],
)
def test_quotes_of_several_markets_earn_a_warning(read, column, names, mixed):
    rows = (f"{name},1,{90 + step},0.2" for step, name in enumerate(names))
    quotes = read("|".join([f"{column},years,strike,iv", *rows]))
    assert ["both 'A' and 'B'" in warning for warning in quotes.warnings] == [True] * mixed


@pytest.mark.parametrize(
    "title",
    [
        *("Exported on 2032-03-01", "Expiry date: 2032-03-01", "Date: 03/01/2032"),
        *("Last 30 days", "Underlying index: FTSE 100"),
    ],
)
def test_a_title_gives_no_day_or_spot_that_is_in_doubt(read, title):
    quotes = read(f"{title}|years,strike,iv|1,90,0.2")
    assert (quotes.date, quotes.spot) == (None, None)


@pytest.mark.parametrize(
    ("text", "doubted"),
    [
        ("Normal vols in bp|,,Strike offset|Expiry,Tenor,-25bps,ATM,+25bps|1Y,2Y,71,70,72", False),
        ("Normal vols (bp)|Option Tenor,Swap Tenor,ATM-25,ATM,ATM+25|1Y,2Y,71,70,72", False),
        ("Normal vols in %|,,Offset (bp)|Expiry,Tenor,-25,0,25|1Y,2Y,0.71,0.7,0.72", False),
        ("Normal vols|Expiry,Tenor,-0.25%,0,+0.25%|1Y,2Y,71,70,72", False),
        ("Normal vols|Expiry,Tenor,-25,0,25|1Y,2Y,71,70,72", True),
        ("expiry,tenor,offset,normal vol|1Y,2Y,-25,71|1Y,2Y,0,70|1Y,2Y,25,72", False),
        ("expiry,tenor,strike,nvol|1Y,2Y,ATM-25bp,71|1Y,2Y,ATM,70|1Y,2Y,ATM + 25bp,72", False),
    ],
)
def test_a_cube_has_a_quote_for_each_offset(read, text, doubted):
    quotes = read(text)
    assert (quotes.kind, bool(quotes.warnings)) == ("normal", doubted)
    np.testing.assert_allclose(
        [(q.expiry, q.tenor, q.offset, q.value) for q in quotes.rows],
        [(1, 2, -0.0025, 0.0071), (1, 2, 0, 0.007), (1, 2, 0.0025, 0.0072)],
    )


@pytest.mark.parametrize("tops", ["ATM,25,50", "-25,25,50"])
def test_whole_numbers_beside_the_money_are_offsets_with_a_warning(read, tops):
    quotes = read(f"Normal vols|Expiry,Tenor,{tops}|1Y,2Y,70,71,72")
    assert (quotes.rows[-1].offset, "read as offsets" in quotes.warnings[0]) == (0.005, True)


@pytest.mark.parametrize(
    "text",
    [
        "Lognormal vols in percent|Expiry,Tenor,4%|1Y,5Y,24",
        "expiry,tenor,strike,Black vol,underlying_index,index_tenor|1,5,0.04,0.24,EURIBOR,6M",
        "Black vols, no shift|expiry,tenor,strike,vol|1,5,4%,0.24",
        "expiry,tenor,ATM strike,Black vol|1,5,4%,0.24",
    ],
)
def test_a_swaptions_strike_as_a_rate(read, text):
    (quote,) = read(text).rows
    assert (quote.tenor, quote.strike, quote.value) == pytest.approx((5, 0.04, 0.24))


@pytest.mark.parametrize(
    ("text", "edge"),
    [
        ("Tenor,1Y,10Y|1M,91,80|2Y,97,84", "side"),
        ("Tenor,1M,2Y|1Y,91,97|10Y,80,84", "top"),
        (",1M,2Y|1Y,91,97|10Y,80,84", "top"),
    ],
)
def test_the_edge_with_months_holds_the_expiries(read, text, edge):
    quotes = read(text, kind="normal")
    quote = quotes.rows[1]
    assert (quote.expiry, quote.tenor, quote.value) == pytest.approx((1 / 12, 10, 0.008))
    assert f"The {edge} of the matrix is read as the expiries" in quotes.warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        "Shifted lognormal vols (%) shift 2%|expiry\\tenor,5Y,10Y|1Y,15,15",
        "Black vols, 200bp shift|expiry,tenor,vol|1Y,5Y,15",
        "Displacement,0.02|expiry,tenor,Black vol|1Y,5Y,15",
        "expiry,tenor,Black vol (shift 2%)|1Y,5Y,0.15",
        "expiry\\tenor,5Y,10Y|1Y,15,15|Note: lognormal, shifted by 2%",
    ],
)
def test_a_shift_may_stand_in_a_title_or_a_heading(read, text):
    assert {(q.shift, q.value) for q in read(text).rows} == {(0.02, 0.15)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("expiry,tenor,shifted Black vol (%)|1Y,5Y,14", "Fill in a column named shift"),
        ("expiry,tenor,shift,shifted vol|1Y,5Y,2%,14|2Y,5Y,,14", "Fill in a column named shift"),
        ("years,bid,ask,strike,bid,ask|1,11,13,90,1,3", "which are the calls"),
        ("CALLS,,PUTS|,OI,IV,STRIKE,IV,OI|,5,20,90,21,7|,5,20,95,21,7", "no column named expiry"),
        ("Normal vols|Expiry,Tenor,-50bp,ATM,+50bp|1Y,2Y,3.5,70,4", "spreads over ATM"),
        ("years,strike,iv,underlying|1,90,0.2,$95", r"'\$95' is not a number"),
        ("years,strike,iv,spot|1,90,0.2,USD 95", "'USD 95' is not a number"),
        ("years,strike,iv,dividend|1,90,0.2,1.5 EUR", "'1.5 EUR' is not a number"),
        ("years,strike,iv|1,90,0|1,95,0", "All 2 quotes are 0"),
        ("As of 2032-03-02|years,strike,iv|1,90,0.2", "of 2032-03-02, not of 2032-03-01"),
    ],
)
def test_what_would_be_a_guess_is_refused(read, text, message):
    with pytest.raises(pemc.InputError, match=message):
        read(text, MARCH)


def test_a_data_frames_named_index_heads_the_rows(tmp_path):
    table = pa.table({"2Y": [0.008, 0.007], "5Y": [0.0085, 0.0075], "expiry": ["1Y", "3Y"]})
    about = {"pandas": '{"index_columns": ["expiry"], "columns": []}'}
    pq.write_table(table.replace_schema_metadata(about), path := tmp_path / "vols.parquet")
    found = [(q.expiry, q.tenor, q.value) for q in pemc.read_quotes(path).rows]
    assert found == [(1, 2, 0.008), (1, 5, 0.0085), (3, 2, 0.007), (3, 5, 0.0075)]

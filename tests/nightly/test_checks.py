"""A night refuses a market that is stale or has a wrong quote, and says which."""

from pathlib import Path

import pytest

from tests.nightly.desk import BOOK, CURVE, RATES, SWAPTION, TRAINED, write_curve, write_quotes

DAYS = "2030-01-10", "2030-01-11", "2030-01-14", "2030-01-15"


def test_a_wrong_quote_is_named_and_the_mended_file_is_priced(night):
    write_curve(*DAYS, ten_years=-1)
    refused = night(TRAINED, BOOK)
    assert (refused.code, refused.outcome["status"]) == (2, "failed")
    assert "the 10 Yr rate is 3.15%, beside 3.9% and 4.5%, and was 4.15%" in refused.attention[0]
    assert "10 Yr" in refused.page
    assert not [*Path().glob("book-*"), *Path().rglob("manifest.json")]
    write_curve(*DAYS)
    assert (night(RATES).code, Path("book-2030-01-15.csv").exists()) == (0, True)


def test_an_accepted_market_is_reported_and_its_prices_give_way_to_the_mended_ones(night):
    write_curve(*DAYS, ten_years=-1)
    taken = night(RATES, BOOK, DAYS[-1], "--accept-market")
    assert (taken.code, "taken with --accept-market" in taken.page) == (0, True)
    wrong, again = Path(taken.book["out"]).read_text(), night()
    assert (again.outcome["repeated"], again.attention) == (True, taken.attention)
    write_curve(*DAYS, rise=0.01)
    mended = night()
    assert (mended.outcome["repeated"], mended.attention) == (False, [])
    assert abs(mended.book["value"] / taken.book["value"] - 1) > 0.1
    assert [path.read_text() for path in Path("earlier").iterdir()] == [wrong]


def test_a_file_of_one_day_is_judged_by_the_stores_past(night):
    """40 bp is too little to tell from the neighbours alone."""
    write_curve(DAYS[2])
    night(RATES, BOOK, DAYS[2])
    write_curve(DAYS[3], ten_years=0.4)
    assert "was 4.15% on 2030-01-14" in night().outcome["error"]
    assert night(RATES, file="new-desk.toml").code == 0


def test_a_tenor_that_goes_missing_is_named(night):
    write_curve(*DAYS, rise=0.01)
    Path("curve.csv").write_text(Path("curve.csv").read_text().replace("4.16", ""))
    assert "the 10 Yr rate is missing, and was 4.15%" in night(RATES, BOOK).outcome["error"]


def test_late_quotes_do_not_hold_time_back_and_lost_ones_are_mentioned(night):
    write_curve(*DAYS[2:], "2030-01-17", rise=0.01)
    write_quotes(DAYS[2])
    night(f'{SWAPTION}{CURVE}quotes = "quotes.csv"', BOOK, DAYS[2])
    write_quotes(DAYS[3])
    Path("quotes.csv").write_text("\n".join(Path("quotes.csv").read_text().splitlines()[:5]))
    done = night(date="2030-01-17")
    assert [(row["valuation_date"], row["status"]) for row in done.rows][1] == (
        "2030-01-17",
        "expired",
    )
    assert [text[:24] for text in done.attention] == [
        "quotes.csv is 2 days old",
        "quotes.csv has only 4 qu",
    ]


def test_a_wrong_rate_in_a_chain_of_options_is_named(night):
    for day, rate in zip(DAYS[2:], ("2%", "20%"), strict=True):
        Path("chain.csv").write_text(
            f"date,spot,rate,years,strike,implied vol\n{day},100,{rate},1,100,20%"
        )
        done = night(
            '[[problems]]\nname = "gbm-european"\ntrain = false\nquotes = "chain.csv"', None, day
        )
    assert "is 20%, and was 2%" in done.outcome["error"]


@pytest.mark.parametrize(
    ("problems", "book", "rise", "words"),
    [
        (RATES, BOOK, 0, "Its feed may be frozen"),
        (RATES, "id,problem\nA,hjm-swaption", 0.01, "A: strike is not given"),
        (RATES.replace(" }", ', valuation_date = "2030-01-12" }'), BOOK, 0.01, "as of 2030-01-12"),
    ],
    ids=["frozen", "floating", "held"],
)
def test_what_is_odd_needs_attention_and_stops_nothing(problems, book, rise, words, night):
    write_curve(*DAYS, rise=rise)
    done = night(problems, book)
    assert (done.code, [words in text for text in done.attention]) == (0, [True])


def test_a_refused_repeat_says_that_the_earlier_prices_stand(night):
    night(RATES, BOOK)
    write_curve(*DAYS, ten_years=-1)
    assert "still stand" in night().attention[-1]


def test_a_wrong_volatility_is_named_and_no_fit_is_kept(night):
    write_quotes(DAYS[3], wrong=(2, 5))
    refused = night(f'{SWAPTION}{CURVE}quotes = "quotes.csv"', BOOK)
    assert "the volatility of 2 Yr into 5 Yr is 41.5 bp" in refused.outcome["error"]
    assert not list(Path().rglob("fits"))


def test_a_curve_that_a_row_names_fails_that_row_alone(night):
    write_curve(*DAYS, ten_years=-1)
    Path("curve.csv").rename("own.csv")
    write_curve(*DAYS)
    done = night(RATES, "id,problem,curve\nA,hjm-swaption,own.csv\nB,hjm-swaption,curve.csv")
    assert [("10 Yr" in row["error"], row["status"]) for row in done.rows] == [
        (True, ""),
        (False, "live"),
    ]
    assert done.code == 2


def test_a_feed_that_has_stopped_leads_the_report_and_each_row_has_its_day(night):
    done = night(RATES, BOOK, "2030-01-18")
    assert done.attention == ["curve.csv is 3 days old. Its latest data is of 2030-01-15."]
    assert (done.code, {row["valuation_date"] for row in done.rows}) == (0, {"2030-01-15"})
    assert done.page.index("3 days old") < done.page.index("book.csv")


@pytest.mark.parametrize(
    ("date", "curve", "message"),
    [
        ("2030-02-01", "curve.csv", "stale"),
        ("2029-01-01", "curve.csv", "no quotes for 2029-01-01"),
        ("2030-01-15", "absent.csv", "Cannot read"),
    ],
)
def test_bad_market_data_trains_nothing(date, curve, message, night):
    done = night(TRAINED.replace("curve.csv", curve), BOOK, date, "--accept-market")
    assert (done.code, message in done.outcome["error"], message in done.page) == (2, True, True)
    assert not list(Path().rglob("manifest.json"))


def test_the_feds_weekly_file_may_be_older_than_a_daily_one(night):
    Path("curve.csv").write_text("Date,SVENY01,SVENY30\n2030-03-29,3,3.5")
    entry = f'[[problems]]\nname = "hjm-swaption"\ntrain = false\n{CURVE}'
    assert night(entry, None, "2030-04-09").outcome["age_days"] == {"curve.csv": 11}
    assert "stale" in night(entry, None, "2030-04-16").outcome["error"]


def test_the_file_may_give_the_curves_kind(night):
    Path("curve.csv").write_text("Date,1Y,30Y\n2030-01-15,3,3.5")
    assert "zero rates" in night(f'{RATES}curve_kind = "zero"', BOOK).outcome["market"]["curve"]

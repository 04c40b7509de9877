"""Where one input changes, its part is the whole change, and every other part is exactly zero."""

import math
from pathlib import Path

import pytest
from scipy.stats import norm

from tests.helpers import SIGMAS
from tests.nightly.desk import BOOK, CURVE, RATES, SWAPTION, write_curve, write_quotes

NEW = "C,hjm-swaption,2032-01-15,5Y,payer,4%,1000000,1\n"
#: B is at the money and about to expire, so one day takes much of its value.
SOON = BOOK.replace("2030-01-16", "2030-01-21").replace("4.3%", "4.18%")
FIRST, SECOND, THIRD = "2030-01-15", "2030-01-16", "2030-01-17"


def assert_explained_by(part, before, after):
    errors = before.book["std_error"], after.book["std_error"]
    change = after.book["value"] - before.book["value"]
    margin = SIGMAS * math.hypot(*errors, after.change["parts"][part]["half_width"] / 2)
    assert after.parts == {part: pytest.approx(change, abs=margin)}
    assert abs(change) > 3 * margin
    assert after.change["change"] == pytest.approx(change)


@pytest.mark.parametrize(
    ("part", "problems", "book", "curve"),
    [
        ("time", RATES, SOON, {"day": SECOND}),
        ("curve", RATES, SOON, {"rise": 0.1}),
        ("volatility", RATES.replace("0.008", "0.009"), SOON, {}),
        ("new", RATES, SOON + NEW, {}),
        ("changed", RATES, SOON.replace("4%", "4.1%"), {}),
        ("changed", RATES, SOON.replace(",2\n", ",-3\n"), {}),
        ("removed", RATES, SOON.replace(SOON.splitlines()[1], ""), {}),
        ("errors", RATES, SOON.replace("payer", "pair"), {}),
    ],
    ids=lambda value: value if str(value).isalpha() else "",
)
def test_one_change(part, problems, book, curve, night):
    write_curve(FIRST)
    before = night(f"seed = 0\n{RATES}", SOON)
    write_curve(curve.get("day", FIRST), rise=curve.get("rise", 0))
    assert_explained_by(part, before, night(f"seed = 0\n{problems}", book, SECOND))


def test_with_no_change_and_no_seed_nothing_moves(night):
    night(RATES, BOOK)
    same = night(date=SECOND)
    assert (same.parts, same.change["change"], same.change["movers"]) == ({}, 0, [])


def test_a_new_seed_is_noise_and_no_move(night):
    night(f"seed = 1\n{RATES}", BOOK)
    other = night(f"seed = 2\n{RATES}", BOOK, SECOND)
    assert (other.parts, other.change["explained"]) == ({}, True)
    assert other.change["noise"] == other.change["change"] != 0


@pytest.mark.parametrize(
    "book", [BOOK, BOOK.replace(BOOK.splitlines()[2], "")], ids=["kept", "dropped"]
)
def test_an_expiry_is_no_error_and_explains_the_fall(book, night):
    write_curve(SECOND, THIRD, rise=0.01)
    last_day = night(RATES, BOOK.replace(",-1", ",1"), SECOND)
    done = night(RATES, book, THIRD)
    assert (done.code, done.attention, set(done.parts)) == (0, [], {"time", "curve", "expired"})
    assert done.parts["expired"] == -float(last_day.rows[1]["value"]) < 0
    assert done.change["movers"][0]["id"] == "B"
    assert [row["status"] for row in done.rows] == ["live", "expired"][: len(done.rows)]


@pytest.mark.parametrize(("part", "scale", "rise"), [("curve", 1, 0.1), ("volatility", 1.05, 0)])
def test_a_new_fit_belongs_to_the_input_that_moved_it(part, scale, rise, night):
    write_curve(FIRST)
    write_quotes(FIRST)
    before = night(f'seed = 0\n{SWAPTION}{CURVE}quotes = "quotes.csv"', BOOK)
    write_curve(FIRST, rise=rise)
    write_quotes(FIRST, scale)
    after = night(date=SECOND)
    assert (
        after.outcome["fit"]["parameters"]["sigma0"]
        != before.outcome["fit"]["parameters"]["sigma0"]
    )
    assert_explained_by(part, before, after)


def black_scholes(days, rate, spot, vol):
    deviation, discount = vol * math.sqrt(days / 365), math.exp(-rate * days / 365)
    d = math.log(spot / discount / 100) / deviation + deviation / 2
    return spot * norm.cdf(d) - 100 * discount * norm.cdf(d - deviation)


def test_each_part_of_a_calls_change_is_black_and_scholess(night):
    book = "id,problem,strike,maturity,quantity\nC,gbm-european,100,2030-04-15,10"
    entry = 'seed = 0\n[[problems]]\nname = "gbm-european"\ntrain = false\nbook = "book.csv"\n'
    night(entry + "set = { rate = 0.03, spot = 100, vol = 0.2 }", book)
    done = night(entry + "set = { rate = 0.04, spot = 101, vol = 0.22 }", book, "2030-01-18")
    steps = (90, 0.03, 100, 0.2), (87, 0.03, 100, 0.2), (87, 0.04, 100, 0.2), (87, 0.04, 101, 0.2)
    prices = [10 * black_scholes(*step) for step in (*steps, (87, 0.04, 101, 0.22))]
    for index, name in enumerate(("time", "curve", "spot", "volatility")):
        part, right = done.change["parts"][name], prices[index + 1] - prices[index]
        assert part["value"] == pytest.approx(right, abs=SIGMAS * part["half_width"] / 2)
        assert part["half_width"] < 0.05 * abs(right)


def test_currencies_are_explained_apart(night):
    book = "id,problem,strike,currency\nA,hjm-swaption,4%,USD\nB,hjm-swaption,5%,{}"
    before = night(RATES, book.format("USD"))
    changes = night(RATES, book.format("EUR"), SECOND).book["change"]["currencies"]
    moved = float(before.rows[1]["value"])
    assert [changes[c]["parts"]["changed"]["value"] for c in ("USD", "EUR")] == [-moved, moved]


def test_a_change_in_the_users_code_does_not_pass_for_noise(night):
    entry = '[[problems]]\nname = "own.py:run"\ntrain = false\nbook = "book.csv"'
    for date, scale in ((FIRST, 1), (SECOND, 2)):
        Path("own.py").write_text(f"import random\ndef run(): return {scale} * random.random()")
        done = night(entry, "id,problem\nA,own.py:run", date)
    assert (done.parts, "no input explains it" in done.attention[0]) == ({}, True)


def test_a_mended_last_night_is_explained_anew(night):
    write_curve(FIRST, SECOND)
    night(RATES, BOOK)
    assert set(night(RATES, BOOK + NEW, SECOND).parts) == {"time", "new"}
    night(RATES, BOOK + NEW)
    again = night(date=SECOND)
    assert (again.outcome["repeated"], set(again.parts)) == (True, {"time"})


BOND = """def bond(m, start=0, end=2):
    for t in m.schedule(start, end, "1Y"):
        m.pay(t, 5)
    m.pay(t, 100)
"""


def test_a_term_sheet_earns_with_time_and_its_coupon_is_a_payment(night):
    Path("bond.py").write_text(BOND)
    Path("moves.csv").write_text("scenario,curve\nup,10bp\n")
    book = "id,problem,process,start,end,quantity\nB,bond.py:bond,gbm,2029-01-14,2031-01-14,10\n"
    entry = (
        'seed = 0\n[[problems]]\nname = "bond.py:bond"\nprocess = "gbm"\ntrain = false\n'
        'book = "book.csv"\nscenarios = "moves.csv"\ntolerance = 0.01\nset = { rate = 0.04 }\n'
    )
    night(entry, book, "2030-01-14")
    done, value = night(None, None, "2030-01-17"), 1050 * math.exp(-0.04)
    time = value * math.expm1(0.04 * 3 / 365)
    assert done.parts == pytest.approx({"time": time, "paid": -50}, abs=1e-3)
    assert (done.change["explained"], "Payments made" in done.page) == (True, True)
    assert done.book["scenarios"]["up"]["value"] == pytest.approx(-value * 1e-3, rel=0.02)

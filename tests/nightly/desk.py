"""A small rates desk, in pieces."""

from pathlib import Path

from tests.helpers import ROOT

SWAPTION = '[[problems]]\nname = "hjm-swaption"\ntrain = false\nbook = "book.csv"\n'
ASIAN = '[[problems]]\nname = "gbm-asian"\ntrain = false\nbook = "book.csv"\n'
CURVE, VOLS = 'curve = "curve.csv"\n', "set = { sigma0 = 0.008, vol_decay = 0.03 }\n"
RATES = SWAPTION + CURVE + VOLS
TRAINED = RATES.replace("train = false", "samples = 200")
DATED = (ROOT / "examples" / "dated-book.csv").read_text()
BOOK = (
    "id,problem,expiry,tenor,side,strike,notional,quantity\n"
    "A,hjm-swaption,2031-01-15,5Y,payer,4%,1000000,2\n"
    "B,hjm-swaption,2030-01-16,10Y,receiver,4.3%,1000000,-1\n"
)
YIELDS = (4.1, 4.05, 4.0, 3.9, 3.8, 3.9, 4.15, 4.5, 4.45)


def write_curve(*days, rise=0.0, ten_years=0.0):
    """The last day's yields are moved, in percent."""
    moved = [y + rise + ten_years * (index == 6) for index, y in enumerate(YIELDS)]
    rows = [(day, *(moved if day == days[-1] else YIELDS)) for day in days]
    lines = ["Date,1 Mo,3 Mo,6 Mo,1 Yr,2 Yr,5 Yr,10 Yr,20 Yr,30 Yr"]
    lines += [",".join([day, *(f"{y:.2f}" for y in row)]) for day, *row in rows]
    Path("curve.csv").write_text("\n".join(lines))


def write_quotes(day, scale=1.0, wrong=None):
    """A matrix of normal volatilities. The quote at `wrong` has lost its first digit."""
    grid = [(expiry, tenor) for expiry in (1, 2, 5) for tenor in (2, 5, 10)]
    vols = {(e, t): scale * (96 - e - t / 2) for e, t in grid}
    lines = (f"{day},{e}Y,{t}Y,{vol - 50 * ((e, t) == wrong):.2f}" for (e, t), vol in vols.items())
    Path("quotes.csv").write_text("\n".join(["date,expiry,tenor,normal vol (bp)", *lines]))

"""Nights in a row, with no hand on them."""

import datetime
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.conftest import SHARED_DATA
from tests.nightly.desk import TRAINED, YIELDS

#: It dies as a machine would, as soon as the named function has first returned.
KILLED = """
import importlib, os, sys, pemc_ray
module, _, path = sys.argv[1].partition(":")
*owners, name = path.split(".")
owner = importlib.import_module("pemc_ray." + module)
for part in owners:
    owner = getattr(owner, part)
real = getattr(owner, name)
setattr(owner, name, lambda *given, **named: (real(*given, **named), os.kill(os.getpid(), 9)))
pemc_ray.main(["nightly", "night.toml", "--store=store", "--date", sys.argv[2]])
"""
#: By night: the market, the book, the explanation, training, and the promotion of the first model.
KILLS = {
    "2025-05-13": "store:Shelf.promote",
    "2025-05-15": "nightly._run:market_of",
    "2025-05-20": "workflows._journal:Journal.add",
    "2025-05-22": "nightly._prices:explain",
    "2025-06-03": "training:RunFolder.save",
}
BOOK = (
    "id,problem,expiry,tenor,side,strike,notional\n"
    "SOON,hjm-swaption,2025-05-28,10Y,payer,3%,1000000\n"
    "LATE,hjm-swaption,2027-05-17,5Y,receiver,4%,1000000\n"
)
HOLIDAY = "2025-05-26"
NEW = "NEW,hjm-swaption,2026-06-05,2Y,payer,4%,1000000\n"


def write_yields(dates):
    """The Treasury's, or where they are not beside the checkout a random walk in their layout."""
    if (real := SHARED_DATA / "treasury-par-2024-2025.csv").exists():
        return shutil.copyfile(real, "curve.csv")
    walk = np.random.default_rng(0).normal(0, 0.05, len(dates)).cumsum()[:, None] + YIELDS
    header = Path("curve.csv").read_text().splitlines()[0]
    rows = [
        f"{day},{','.join(map(str, row.round(4)))}" for day, row in zip(dates, walk, strict=True)
    ]
    return Path("curve.csv").write_text("\n".join([header, *(r for r in rows if HOLIDAY not in r)]))


@pytest.mark.slow
def test_twenty_nights_through_a_holiday_an_expiry_a_new_trade_and_kills(night):
    days = (datetime.date(2025, 5, 13) + datetime.timedelta(count) for count in range(28))
    write_yields(dates := [str(day) for day in days if day.weekday() < 5])
    nights, last = {}, None
    for date in dates:
        trains = "train = false\n" * (date not in ("2025-05-13", "2025-05-14", "2025-06-03"))
        Path("night.toml").write_text(f"workers = 0\nseed = 0\n{TRAINED}{trains}")
        Path("book.csv").write_text(BOOK + NEW * (date >= "2025-06-05"))
        if stage := KILLS.get(date):
            killed = subprocess.run([sys.executable, "-c", KILLED, stage, date], check=False)
            assert killed.returncode == -9
            assert "had not finished" in Path(f"store/reports/{date}-night.html").read_text()
            is_priced = not stage.endswith(("market_of", "Journal.add"))
            assert Path(f"book-{date}.csv").exists() == is_priced
        done = nights[date] = night(date=date)
        assert (done.code, bool(done.attention)) == (0, date == HOLIDAY), done.log
        if last:
            assert (done.change["before"], done.change["explained"]) == (last.book["value"], True)
        last = done
    assert len(nights) == 20
    assert (nights[HOLIDAY].parts, nights[HOLIDAY].change["change"]) == ({}, 0)
    for part, date in (("expired", "2025-05-29"), ("new", "2025-06-05")):
        assert [day for day, done in list(nights.items())[1:] if part in done.parts] == [date]
    assert "Resuming" in nights["2025-05-20"].log
    assert "Resuming run" in nights["2025-06-03"].log
    promoted = [done for done in nights.values() if done.outcome["status"] == "promoted"]
    shelf = Path("store/hjm-swaption/tuned")
    assert len(list(shelf.glob("history/*"))) == len(promoted) > 0
    assert (len(list(shelf.glob("versions/*"))), list(shelf.glob("runs/*"))) == (3, [])
    assert not list(Path().glob("*.partial"))

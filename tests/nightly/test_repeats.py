"""A night is repeated only if its inputs are the same, and desks that share a store keep apart."""

import io
import json
import shutil
import uuid
from pathlib import Path

import openpyxl
import pytest

from pemc_ray.nightly import _prices
from pemc_ray.nightly._config import read_config
from pemc_ray.store import exclusive, open_store
from tests.helpers import ROOT
from tests.nightly.desk import BOOK, DATED, RATES, write_curve

OWN = "import random\nfrom scale import SCALE\ndef run(): return SCALE * random.random()\n"


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


@pytest.mark.parametrize(
    "change",
    [
        lambda _: edit("night.toml", "0.008", "0.009"),
        lambda _: edit("night.toml", "workers", "seed = 5\nworkers"),
        lambda _: edit("night.toml", "train", 'greeks = ["dv01"]\ntrain'),
        lambda _: edit("book.csv", ",2\n", ",3\n"),
        lambda _: write_curve("2030-01-15", rise=0.01),
        lambda patch: patch.setattr(_prices, "code_digest", lambda: b"another release"),
    ],
)
def test_any_change_of_input_prices_the_book_again(change, night, monkeypatch):
    write_curve("2030-01-15")
    assert [each.outcome["repeated"] for each in (night(RATES, BOOK), night())] == [False, True]
    change(monkeypatch)
    assert [night().outcome["repeated"] for _ in range(2)] == [False, True]


def test_a_change_in_a_module_that_a_problem_imports_prices_the_book_again(night, monkeypatch):
    Path("own.py").write_text(OWN)
    Path("scale.py").write_text("SCALE = 1\n")
    entry = '[[problems]]\nname = "own.py:run"\ntrain = false\nbook = "book.csv"'
    night(entry, "id,problem\nA,own.py:run")
    assert night().outcome["repeated"]
    Path("scale.py").write_text("SCALE = 20\n")
    assert not night().outcome["repeated"]


def test_later_days_in_the_file_change_nothing_and_lost_prices_come_back(night):
    write_curve("2030-01-15")
    prices = (out := Path(night(RATES, BOOK).book["out"])).read_bytes()
    write_curve("2030-01-15", "2030-01-16", rise=0.1)
    out.unlink()
    assert (night().outcome["repeated"], out.read_bytes()) == (True, prices)
    assert not [*Path().rglob("earlier")]


def test_a_book_that_comes_late_is_priced(night):
    missing = night(RATES)
    assert (missing.code, "book.csv was not priced" in missing.log.splitlines()[-1]) == (2, True)
    assert (night(book=BOOK).code, len(night().rows)) == (0, 2)


def test_one_out_holds_the_latest_prices_and_keeps_the_earlier_ones(night):
    write_curve("2030-01-14", "2030-01-15")
    first = night(f'{RATES}out = "prices.csv"', BOOK, "2030-01-14").rows
    assert night().rows[0]["valuation_date"] == "2030-01-15"
    (kept,) = Path("earlier").glob("prices-*.csv")
    assert first[0]["value"] in kept.read_text()


def test_two_files_of_one_name_keep_their_own_books_and_reports(night):
    Path("other").mkdir()
    shutil.copy("curve.csv", "other")
    Path("other/book.csv").write_text(DATED)
    for _ in range(2):
        ours, theirs = night(RATES, BOOK), night(RATES, file="other/night.toml")
    assert (ours.book["trades"], theirs.book["trades"]) == (2, 3)
    reports = [json.loads(path.read_text()) for path in Path("store/reports").glob("*.json")]
    assert sorted(reports, key=lambda report: report["name"]) == [ours.report, theirs.report]
    assert ours.report["name"] == "night"


def test_a_desk_keeps_its_history_wherever_its_file_is_copied(night):
    write_curve("2030-01-14", "2030-01-15")
    night(RATES, BOOK, "2030-01-14", "--desk=rates")
    shutil.copytree(".", "copy", ignore=shutil.ignore_patterns("copy", "store"))
    assert "time" in night(None, None, "2030-01-15", "--desk=rates", file="copy/night.toml").parts


def test_overlapping_runs_of_one_file_are_kept_apart(night):
    page = night(RATES, BOOK).page
    with exclusive(open_store("store") / "desks" / "night" / "locks"):
        second = night()
    assert (second.code, "Another run" in second.log.splitlines()[-1]) == (1, True)
    assert Path("store/reports/2030-01-15-night.html").read_text() == page


def test_prices_reach_s3_and_the_store_has_a_copy(night, s3_endpoint):
    top, query = f"s3://bucket/{uuid.uuid4().hex}", f"?endpoint_override={s3_endpoint}"
    entry, store = f'{RATES}out = "{top}/prices.xlsx{query}"', f"--store={top}/store{query}"
    for book in (DATED, BOOK):
        done = night(entry, book, "2030-01-15", store)
    folder = open_store(top + query)
    sheet = openpyxl.load_workbook(io.BytesIO(content := folder.read("prices.xlsx"))).active
    assert sheet["B2"].value + sheet["B3"].value == pytest.approx(done.book["value"])
    assert folder.read(done.book["copy"].removeprefix(f"{top}/")) == content
    assert len((folder / "earlier").names()) == 1
    assert night(entry, None, "2030-01-15", store).outcome["repeated"]


def test_one_problems_failure_stops_no_other(night):
    done = night(f'[[problems]]\nname = "absent"\n{RATES}', BOOK)
    assert (done.code, done.outcome["status"], done.book["failed"]) == (2, "skipped", 0)


def test_the_example_is_a_valid_config():
    problems = read_config(ROOT / "examples" / "nightly.toml").problems
    assert problems[0].curve == str(ROOT / "examples" / "curve.csv")

"""The morning report, the metrics and the log."""

import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import openpyxl
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.helpers import ROOT
from tests.nightly.desk import BOOK, CURVE, RATES, SWAPTION, write_curve, write_quotes

RELEASED = ROOT / "tests" / "fixtures"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def metrics(path="store/reports/night.prom"):
    families = text_string_to_metric_families(Path(path).read_text())
    return {family.name.removeprefix("pemc_nightly_"): family.samples for family in families}


def test_the_page_needs_no_other_file_and_has_its_parts_in_order(night):
    for day, rise in (("2030-01-14", 0), ("2030-01-15", 0.05)):
        write_curve(day, rise=rise)
        write_quotes(day)
        done = night(f'{SWAPTION}{CURVE}quotes = "quotes.csv"', BOOK, day)
    page = Page(done.page)
    sources = [found[key] for _, found in page.tags for key in ("src", "href") if key in found]
    assert [source[:15] for source in sources] == ["data:image/png;"] * 2
    headings = "Nothing needs attention", "Change since 2030-01-14", "Largest movers", "History"
    places = [page.text.index(heading) for heading in headings]
    assert places == sorted(places)
    assert f"{int(done.book['value']) // 1000}," in page.text


def test_users_text_stays_text_in_the_page_the_workbook_and_the_metrics(night):
    texts = "<script>alert(1)</script>", "=HYPERLINK(1)", '<B>"X"\\', "{{ 7 * 7 }}"
    quoted = ['"' + text.replace('"', '""') + '"' for text in texts]
    book = f"id,problem,strike,currency,{quoted[1]}\n"
    book += f"{quoted[0]},hjm-swaption,{{}},{quoted[2]},{quoted[1]}\n"
    entry, file = f'metrics = "all.prom"\n{RATES}out = "prices.xlsx"', '<i>"desk.toml'
    for day, strike in (("2030-01-15", "4%"), ("2030-01-16", "5%")):
        done = night(entry, book.format(strike) + f"{quoted[3]},absent,,,\n", day, file=file)
    page = Page(done.page)
    assert not {tag for tag, _ in page.tags} & {"script", "i"}
    assert all(text in page.text for text in (texts[0], texts[2], texts[3], '<i>"desk'))
    header, row, _ = openpyxl.load_workbook("prices.xlsx").active.iter_rows()
    cells = [(cell.value, cell.data_type) for cell in (row[0], header[-1], row[-1])]
    assert cells == [(texts[0], "s"), (texts[1], "s"), (texts[1], "s")]
    (value,) = metrics("all.prom")["book_value"]
    assert (value.labels["currency"], value.labels["desk"]) == (texts[2], '<i>"desk')
    assert value.value == done.book["value"]


def test_log_lines_have_times_and_the_last_gives_the_books_outcome(night):
    done = night(RATES, BOOK.replace("2030-01-16", "2030-01-14") + "C,hjm-swaption,,,pair,,,1\n")
    *_, last = lines = done.log.splitlines()
    assert all(re.match(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d{4} ", line) for line in lines)
    assert re.search(r"is worth [\d,.]+ ± .*1 live trade, 1 expired, 1 failed.*Exit code 2", last)
    assert "C: Unknown side 'pair'" in done.log
    found = metrics()
    assert {each.labels["status"]: each.value for each in found["book_trades"]} == dict.fromkeys(
        ("live", "expired", "failed"), 1
    )
    assert (found["exit_code"][0].value, found["finished"][0].value) == (2, 1)


def test_a_place_for_metrics_that_has_gone_stops_nothing(night):
    done = night(f'metrics = "gone/all.prom"\n{RATES}', BOOK)
    assert (done.code, "Cannot write gone/all.prom" in done.attention[0]) == (0, True)


def test_a_replay_leaves_the_latest_nights_metrics(night):
    assert night(RATES, BOOK, "2030-02-01").code == 2
    assert (night().code, metrics()["exit_code"][0].value) == (0, 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("max_age_day = 3", "Did you mean 'max_age_days'"),
        ("seed 3", "not TOML"),
        ("train = false", "belongs under"),
    ],
)
def test_a_file_that_is_refused_still_gets_a_report(line, message, cli, tmp_path):
    (path := tmp_path / "night.toml").write_text(f'store = "own"\n{line}\n{RATES}')
    done = cli("nightly", path, "--date", "2030-01-15")
    assert (done.returncode, message in done.stderr) == (2, True)
    assert message in Page((tmp_path / "own/reports/2030-01-15-night.html").read_text()).text
    assert metrics(tmp_path / "own/reports/night.prom")["exit_code"][0].value == 2


def test_reports_of_the_second_release_give_the_last_total_the_history_and_the_last_fit(night):
    shutil.copytree(RELEASED / "b5f6c8b" / "reports", "store/reports")
    kept = Path("store/reports/2030-01-14-night.json")
    (old,) = json.loads(content := kept.read_bytes())["problems"]
    write_quotes("2030-01-15")
    done = night(entry := f'{SWAPTION}{CURVE}quotes = "quotes.csv"', BOOK)
    assert done.change["change"] == done.book["value"] - old["book"]["value"]
    assert (old["challenger"] in done.page, kept.read_bytes()) == (True, content)
    assert old.keys() - done.outcome.keys() == {
        "champion",
        "challenger",
        "ranges",
        "metrics",
        "comparison",
    }
    assert old["book"].keys() <= done.book.keys()
    Path("quotes.csv").write_text("expiry,tenor,normal vol\n1,2,60\n2,5,120\n5,10,70")
    assert "far worse than the" in night(f"max_age_days = 9999\n{entry}").outcome["error"]


def test_a_desks_records_of_format_1_explain_the_next_night(night):
    shutil.copytree(RELEASED / "desk-1", "store")
    write_curve("2030-01-15", rise=0.1)
    done = night(RATES, BOOK, "2030-01-15", "--desk=rates")
    assert (set(done.parts), done.change["explained"]) == ({"time", "curve"}, True)


def test_the_page_has_the_ladder_of_the_books_risk(night):
    done = night(RATES + 'greeks = ["dv01", "quote_dv01"]\n', BOOK)
    total = sum(float(row["quote_dv01_5y"]) for row in done.rows)
    assert done.book["greeks"]["quote_dv01_5y"]["value"] == pytest.approx(total)
    page = Page(done.page)
    assert "per basis point rise in curve's par yield at 5y" in page.text
    assert "The ladder" in [attributes.get("alt") for _, attributes in page.tags]
    assert "The ladder" in night().page

"""A night's report: what needs attention, as JSON, as a page, as metrics and as a last line."""

import datetime
import itertools
import json
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pemc_ray.core import VERSION, PemcError, counted, with_error
from pemc_ray.nightly._checks import Seen
from pemc_ray.nightly._config import Config
from pemc_ray.nightly._desk import FORMAT_VERSION, Desk, replace_keeping
from pemc_ray.nightly._metrics import metrics_of
from pemc_ray.nightly._page import page_of
from pemc_ray.workflows import NamedFit, Output

_NIGHTS_SHOWN = 20
# Data that is older than this many days leads the report.
_USUAL_AGE = 1


class Report:
    def __init__(self, config: Config, desk: Desk, night: datetime.date) -> None:
        self._config, self._desk, self._night = config, desk, night
        self._started, self._name = time.perf_counter(), f"{night}-{desk.name}"
        self._earlier = [r for _, r in itertools.islice(desk.reports.before(night), _NIGHTS_SHOWN)]
        self._folder = desk.reports.folder
        #: Whether an earlier run of this night has a report, which stands until there is news.
        self._has_another = bool(desk.reports.of(night))
        # A replay of an old night must not clear the latest one's alerts.
        latest = next((day for day, _ in desk.reports.before(datetime.date.max)), night)
        self._is_latest = night >= latest or night == datetime.date.today()
        self._metrics, self._faults = [Output(self._folder, f"{desk.name}.prom")], []
        try:
            self._metrics += [Output.at(config.metrics, suffixes=None)] if config.metrics else []
        except PemcError as fault:
            self._faults.append(("warning", f"The metrics are only in the store. {fault}"))

    @property
    def page(self) -> str:
        return f"{self._folder}/{self._name}.html"

    def write(
        self,
        outcomes: list[dict[str, Any]],
        seen: Mapping[str, Seen] | None = None,
        fits: Sequence[NamedFit] = (),
        *,
        finished: bool = True,
        error: str = "",
    ) -> dict[str, Any]:
        report = {"format_version": FORMAT_VERSION, "date": str(self._night), "problems": outcomes}
        report |= {"name": self._desk.name, "version": VERSION, "finished": finished and not error}
        report |= {"seconds": round(time.perf_counter() - self._started, 1), "error": error}
        report["books"] = books = [self._with_change(book) for book in _books_in(report)]
        noted = [*_attention(report), *self._faults]
        report["attention"] = [{"level": level, "text": text} for level, text in noted]
        report["exit_code"] = exit_code(report)
        is_news = finished or any(not book.get("repeated") for book in books)
        if is_news or not self._has_another:
            page = page_of(report, self._earlier, seen or {}, fits)
            text = json.dumps({k: v for k, v in report.items() if k != "books"}, indent=2)
            is_repeat = bool(outcomes) and all(outcome["repeated"] for outcome in outcomes)
            write = replace_keeping if self._has_another and not is_repeat else Output.write
            write(Output(self._folder, f"{self._name}.json"), text.encode())
            write(Output(self._folder, f"{self._name}.html"), page.encode())
            self._has_another = False
        for out in self._metrics if self._is_latest else ():
            out.write(metrics_of(report))
        del report["books"]
        return report

    def _with_change(self, book: dict[str, Any]) -> dict[str, Any]:
        """The second release kept a night's total, but not the trades and the market behind it."""
        if book.get("change", "") is None and book["value"] is not None:
            for report in self._earlier[:1]:
                out = Path(book["out"]).name.replace(str(self._night), report["date"])
                totalled = (each for each in _books_in(report) if each.get("value") is not None)
                for last in (each for each in totalled if Path(each["out"]).name == out):
                    change = {"before": last["value"], "after": book["value"]}
                    change["change"] = book["value"] - last["value"]
                    currencies = dict.fromkeys(book["totals"], change)
                    book["change"] = {"since": report["date"], "currencies": currencies}
        return book


def _books_in(report: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each once, though several problems may have it."""
    books = (outcome["book"] for outcome in report["problems"] if "book" in outcome)
    return list({book.get("out") or book.get("book"): book for book in books}.values())


def _attention(report: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Failures, then old and doubted data, and then warnings."""
    outcomes, books = report["problems"], report["books"]
    errors = [report["error"]] * bool(report["error"])
    if not (report["finished"] or errors):
        errors.append("The night had not finished when this was written. It may have been killed.")
    for outcome in (outcome for outcome in outcomes if outcome["status"] == "failed"):
        what = "was not retrained" if outcome["stage"] == "training" else "has no market"
        errors.append(f"{outcome['problem']} {what}: {outcome['error']}")
    for book in books:
        name = Path(book["book"]).name
        errors += [f"{name} was not priced: {book['error']}"] if "error" in book else []
        errors += [f"{name} leaves out of its total {text}" for text in book.get("errors", ())]
    ages = {file: age for outcome in outcomes for file, age in outcome["age_days"].items()}
    night = datetime.date.fromisoformat(report["date"])
    warnings = [
        f"{file} is {age} days old. Its latest data is of {night - datetime.timedelta(age)}."
        for file, age in sorted(ages.items(), key=lambda pair: -pair[1])
        if age > _USUAL_AGE
    ]
    warnings += _of_other_days(report, ages)
    warnings += [text for outcome in outcomes for text in outcome["accepted"]]
    warnings += [text for outcome in outcomes for text in outcome.get("warnings", ())]
    warnings += [text for book in books for text in _about_book(book)]
    found = [*(("error", text) for text in errors), *(("warning", text) for text in warnings)]
    return list(dict.fromkeys(found))


def _of_other_days(report: Mapping[str, Any], ages: Mapping[str, int]) -> Iterator[str]:
    """What the files' ages alone leave unsaid."""
    night = datetime.date.fromisoformat(report["date"])
    for outcome in report["problems"]:
        if len({*(own := outcome["age_days"]).values()}) > 1 and max(own.values()) <= _USUAL_AGE:
            days = (f"{file} of {night - datetime.timedelta(age)}" for file, age in own.items())
            yield f"{outcome['problem']} has files of different days: {' and '.join(days)}."
    for book in report["books"]:
        for day in book.get("valuation_dates", ())[:1]:
            age = (night - datetime.date.fromisoformat(day)).days
            if age > _USUAL_AGE and age not in ages.values():
                yield f"{Path(book['book']).name} has trades that are valued as of {day}."


def _about_book(book: Mapping[str, Any]) -> Iterator[str]:
    name = Path(book["book"]).name
    if "unexplained" in book:
        yield f"The change in {name} was not explained: {book['unexplained']}"
    for currency, change in (book.get("change") or {}).get("currencies", {}).items():
        if not change.get("explained", True):
            yield (
                f"{change['noise']:,.6g} {currency}".strip()
                + f" of the change in {name} is more than noise, and no input explains it. A "
                "problem's code, or the version of pemc-ray, may have changed."
            )
    yield from (f"{name}, {text}" for text in book.get("warnings", ()))


def exit_code(report: Mapping[str, Any]) -> int:
    """2 for bad input, as every command gives, and 1 for any other failure."""
    if failed := [outcome for outcome in report["problems"] if outcome["status"] == "failed"]:
        return 2 if all(outcome["bad_input"] for outcome in failed) else 1
    if report["error"]:
        return 1 if report["problems"] else 2
    return 2 * any(book.keys() & {"error", "errors"} for book in _books_in(report))


def last_line(report: Mapping[str, Any]) -> str:
    """All that someone who reads only the end of the log needs."""
    said = []
    for book in _books_in(report):
        if "error" in book:
            said.append(f"{Path(book['book']).name} was not priced.")
            continue
        sums = (
            f"{with_error(total['value'], total['ci_high'] - total['value'], ',')} {name}".strip()
            for name, total in book["totals"].items()
        )
        changes = (book.get("change") or {}).get("currencies", {})
        moved = " and ".join(f"{c['change']:+,.7g} {name}".strip() for name, c in changes.items())
        since = f", {moved} since {book['change']['since']}" if moved else ""
        live = counted(book["trades"] - book["expired"] - book["failed"], "live trade")
        said.append(
            f"{Path(book['book']).name} is worth {' and '.join(sums)}{since} ({live}, "
            f"{book['expired']:,} expired, {book['failed']:,} failed)."
        )
    failed = [o["problem"] for o in report["problems"] if o["status"] == "failed"]
    said = said or ["No book was priced."]
    said += [f"Failed: {', '.join(failed)}."] * bool(failed)
    return (
        f"Night of {report['date']}: {' '.join(said)} Needing attention: "
        f"{len(report['attention'])}. Exit code {report['exit_code']}."
    )

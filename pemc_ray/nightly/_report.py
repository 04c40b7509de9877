"""Writing a night's report, as JSON, as a page and as metrics."""

import datetime
import itertools
import json
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pemc_ray.core import VERSION, PemcError
from pemc_ray.nightly._checks import Seen
from pemc_ray.nightly._config import Config
from pemc_ray.nightly._desk import FORMAT_VERSION, Desk, replace_keeping
from pemc_ray.nightly._metrics import metrics_of
from pemc_ray.nightly._outcome import attention, books_in, exit_code
from pemc_ray.nightly._page import page_of
from pemc_ray.workflows import NamedFit, Output

_NIGHTS_SHOWN = 20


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
        report["books"] = books = [self._with_change(book) for book in books_in(report)]
        noted = [*attention(report), *self._faults]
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
                totalled = (each for each in books_in(report) if each.get("value") is not None)
                for last in (each for each in totalled if Path(each["out"]).name == out):
                    change = {"before": last["value"], "after": book["value"]}
                    change["change"] = book["value"] - last["value"]
                    currencies = dict.fromkeys(book["totals"], change)
                    book["change"] = {"since": report["date"], "currencies": currencies}
        return book

"""A night's report as Prometheus's text format, for its textfile collector."""

import datetime
import time
from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Gauge, generate_latest

_HELP = {
    "written_timestamp_seconds": "When these metrics were written.",
    "night_timestamp_seconds": "The date of the night, at midnight in UTC.",
    "finished": "Whether the night has come to its end.",
    "exit_code": "0, or 2 for bad input, or 1 for any other failure.",
    "duration_seconds": "How long the night has taken.",
    "attention": "The number of errors and of warnings that lead the report.",
    "problem_failed": "Whether a problem's market or its training failed.",
    "promoted": "Whether the night's model became current.",
    "market_age_days": "Days from a file's latest data to the night.",
    "doubts_accepted": "Doubts about the market that were overruled.",
    "fit_rmse": "The error of the fit, as a decimal volatility.",
    "book_priced": "Whether the book's prices were written.",
    "book_trades": "Trades, by their status.",
    "book_value": "The book's total.",
    "book_change": "The change in that total since the last night.",
}


def metrics_of(report: Mapping[str, Any]) -> bytes:
    registry, gauges = CollectorRegistry(), dict[str, Gauge]()
    for name, own, value in _samples(report):
        labels = {"desk": report["name"], **own}
        if name not in gauges:
            gauges[name] = Gauge(f"pemc_nightly_{name}", _HELP[name], labels, registry=registry)
        gauges[name].labels(**labels).set(value)
    return generate_latest(registry)


def _samples(report: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, str], float]]:
    night = datetime.datetime.fromisoformat(report["date"]).replace(tzinfo=datetime.UTC)
    yield "written_timestamp_seconds", {}, time.time()
    yield "night_timestamp_seconds", {}, night.timestamp()
    yield "finished", {}, report["finished"]
    yield "exit_code", {}, report["exit_code"]
    yield "duration_seconds", {}, report["seconds"]
    for level in ("error", "warning"):
        yield "attention", {"level": level}, sum(a["level"] == level for a in report["attention"])
    for outcome in report["problems"]:
        labels = {"problem": outcome["problem"], "recipe": outcome["recipe"]}
        yield "problem_failed", labels, outcome["status"] == "failed"
        yield "promoted", labels, outcome["status"] == "promoted"
        yield "doubts_accepted", labels, len(outcome["accepted"])
        yield from (("market_age_days", {"file": k}, age) for k, age in outcome["age_days"].items())
        if "fit" in outcome:
            yield "fit_rmse", labels, outcome["fit"]["rmse"]
    for book in report["books"]:
        labels = {"book": book["book"]}
        yield "book_priced", labels, "error" not in book
        if "error" in book:
            continue
        counts = {"expired": book["expired"], "failed": book["failed"]}
        for status, count in (counts | {"live": book["trades"] - sum(counts.values())}).items():
            yield "book_trades", labels | {"status": status}, count
        for currency, total in book["totals"].items():
            yield "book_value", labels | {"currency": currency}, total["value"]
        for currency, change in (book.get("change") or {}).get("currencies", {}).items():
            yield "book_change", labels | {"currency": currency}, change["change"]

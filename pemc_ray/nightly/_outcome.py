"""What a night's report amounts to: what needs attention, an exit code and the log's last line."""

import datetime
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pemc_ray.core import counted, with_error

# Data that is older than this many days leads the report.
_USUAL_AGE = 1


def books_in(report: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each once, though several problems may have it."""
    books = (outcome["book"] for outcome in report["problems"] if "book" in outcome)
    return list({book.get("out") or book.get("book"): book for book in books}.values())


def attention(report: Mapping[str, Any]) -> list[tuple[str, str]]:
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
    return 2 * any(book.keys() & {"error", "errors"} for book in books_in(report))


def last_line(report: Mapping[str, Any]) -> str:
    """All that someone who reads only the end of the log needs."""
    said = []
    for book in books_in(report):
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

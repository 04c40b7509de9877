import csv
import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.helpers import ROOT


@dataclass
class Night:
    code: int
    log: str
    report: dict

    @property
    def outcome(self):
        return self.report["problems"][-1]

    @property
    def book(self):
        return self.outcome["book"]

    @property
    def rows(self):
        with open(self.book["out"], newline="") as file:
            return list(csv.DictReader(file))

    @property
    def change(self):
        (change,) = self.book["change"]["currencies"].values()
        return change

    @property
    def parts(self):
        """Those that are not exactly zero."""
        return {k: part["value"] for k, part in self.change["parts"].items() if part["value"]}

    @property
    def attention(self):
        return [item["text"] for item in self.report["attention"]]

    @property
    def page(self):
        return Path(f"store/reports/{self.report['date']}-{self.report['name']}.html").read_text()


@pytest.fixture
def night(cli, tmp_path, monkeypatch):
    """Runs a night in a folder that has a curve. Any `problems` and `book` are written first."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "curve.csv", tmp_path)

    def run(problems=None, book=None, date="2030-01-15", *flags, file="night.toml"):
        if book:
            Path("book.csv").write_text(book)
        if problems:
            Path(file).write_text(f"workers = 0\n{problems}")
        done = cli("nightly", file, "--date", date, "--store=store", "--json", *flags)
        return Night(done.returncode, done.stderr, json.loads(done.stdout or "{}"))

    return run

"""A night with no training, explanation included, beside `pemc book` on the same dated swaptions.

Time, the curve and the volatility have all moved since the night before.
"""

import datetime
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import RATES, table
from benchmarks.training import watched

_CURVE = Path(__file__).parents[1] / "examples" / "curve.csv"
_NIGHTS, _SIGMAS, _TRADES = ("2030-01-14", "2030-01-15"), (0.009, 0.0092), 1000


def write_book(path: Path, problem: str) -> None:
    rng, lines = np.random.default_rng(0), ["id,problem,expiry,tenor,period,side,strike,calendar"]
    for index in range(_TRADES):
        expiry = datetime.date(2030, 2, 1) + datetime.timedelta(int(rng.integers(3500)))
        swap = rng.choice(["2Y", "5Y", "10Y", "20Y"]), "6M", rng.choice(["payer", "receiver"])
        strike = f"{rng.uniform(0.03, 0.055):.4f}"
        lines.append(",".join([f"T{index}", problem, str(expiry), *swap, strike, "NYSE"]))
    path.write_text("\n".join(lines))


def rows() -> Iterator[list[Any]]:
    for problem in RATES:
        with tempfile.TemporaryDirectory() as name:
            folder, book = Path(name), Path(name, "book.csv")
            write_book(book, problem)
            shutil.copy(_CURVE, folder)
            common = f"--store={folder}/store", "--seed=0"
            for date, sigma in zip(_NIGHTS, _SIGMAS, strict=True):
                (folder / "night.toml").write_text(
                    f'[[problems]]\nname = "{problem}"\ntrain = false\ncurve = "curve.csv"\n'
                    f'book = "book.csv"\nset = {{ sigma0 = {sigma}, vol_decay = 0.03 }}'
                )
                report, night, _ = watched(
                    "nightly", f"{folder}/night.toml", "--date", date, *common
                )
            header, *trades = book.read_text().splitlines()
            book.write_text(
                "\n".join([f"{header},sigma0,vol_decay", *(f"{t},{sigma},0.03" for t in trades)])
            )
            total, alone, _ = watched(
                "book", str(book), f"--curve={_CURVE}", f"--out={folder}/out.csv", *common
            )
        (change,) = (found := report["problems"][0]["book"])["change"]["currencies"].values()
        assert (found["value"], change["explained"]) == (total["value"], True)
        parts = [change["parts"][part] for part in ("time", "curve", "volatility")]
        worst = max(part["half_width"] / abs(part["value"]) for part in parts)
        yield [problem, alone, night, night / alone, f"{worst:.1e}"]


if __name__ == "__main__":
    columns = ("problem", "book, s", "night, s", "ratio", "widest interval of a part, relative")
    table(f"A night for {_TRADES:,} dated swaptions", columns, rows())

"""Errors and times of calibration on real quotes, on one core.

python -m benchmarks.calibration --swaptions FILE --curve FILE --options FILE
"""

import argparse
from collections.abc import Iterator
from typing import Any

import pemc_ray as pemc
from benchmarks.common import RATES, table, timed


def rows(files: argparse.Namespace) -> Iterator[list[Any]]:
    market = {"curve": pemc.read_curve(files.curve)}
    fits = [(name, files.swaptions, market, count) for name in RATES for count in (1, 2)]
    fits += [(name, files.options, {}, 1) for name in ("gbm", "heston", "slv")]
    for name, quotes, given, count in fits:
        fit, seconds = timed(lambda: pemc.calibrate(name, quotes, given, factors=count))
        error = f"{1e4 * fit.rmse:.2f} bp" if name in RATES else f"{100 * fit.rmse:.2f} points"
        yield [name, count if name in RATES else None, len(fit.rows), error, seconds]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag in ("--swaptions", "--curve", "--options"):
        parser.add_argument(flag, required=True)
    table(
        "Calibration", ("model", "factors", "quotes", "RMS", "seconds"), rows(parser.parse_args())
    )

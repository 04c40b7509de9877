"""Time to a given half-width at the default θ, on one core, against peers and among our methods."""

import json
import statistics
import subprocess
from collections.abc import Iterator
from typing import Any

import pemc_ray as pemc
from benchmarks import quantlib_peers
from benchmarks.common import model, table, timed
from pemc_ray.problems._registry import resolve

PEERS = ".venv-peers/bin/python"
HALF_WIDTHS = {
    "gbm-asian": 2e-4,
    "heston-asian": 2e-3,
    "slv-variance-swap": 4e-5,
    "heston-lookback": 1e-2,
}
_SEEDS = 9


def ours(name: str, method: str) -> float | None:
    """The median over seeds. Plain paths would take hours, so their time is scaled from 2 s."""
    options: dict[str, Any] = {"method": method, "model": model(name), "workers": 0}
    if method == "cv" and not resolve(name).control:
        return None
    pemc.estimate(name, paths=256, **options)
    if method == "mc":
        result = pemc.estimate(name, budget=2, **options)
        return result.seconds * (result.half_width / HALF_WIDTHS[name]) ** 2
    runs = [
        pemc.estimate(name, tolerance=HALF_WIDTHS[name], seed=s, **options) for s in range(_SEEDS)
    ]
    assert all(run.half_width <= HALF_WIDTHS[name] for run in runs)
    return statistics.median(run.seconds for run in runs)


def own_rows(found: dict[str, float]) -> Iterator[list[Any]]:
    for name, half_width in HALF_WIDTHS.items():
        *others, found[name] = (ours(name, m) for m in ("mc", "sobol", "cv", "pemc", "auto"))
        yield [name, half_width, *others, found[name], found[name] / min(filter(None, others))]


def peer_rows(auto: dict[str, float]) -> Iterator[list[Any]]:
    for process in ("gbm", "heston"):
        name = f"{process}-asian"
        (value, error), seconds = timed(lambda: quantlib_peers.asian(process, 30_000, control=True))
        seconds *= (1.96 * error / HALF_WIDTHS[name]) ** 2
        yield [
            name,
            "QuantLib, with its control (scaled)",
            f"{value:.4f}",
            seconds,
            seconds / auto[name],
        ]
    command = [PEERS, "benchmarks/peers.py", str(HALF_WIDTHS["gbm-asian"])]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    for key, label in (
        ("financepy", "FinancePy, with its control (scaled)"),
        ("qmcpy", "QMCPy CubQMCNetG"),
    ):
        value, seconds = found[key]["value"], found[key]["seconds"]
        yield ["gbm-asian", label, f"{value:.4f}", seconds, seconds / auto["gbm-asian"]]


if __name__ == "__main__":
    auto: dict[str, float] = {}
    columns = ("problem", "half-width", "mc (scaled)", "sobol", "cv", "pemc", "auto", "auto / best")
    table("Seconds to a half-width", columns, own_rows(auto))
    table("Peers", ("problem", "peer", "its value", "its seconds", "over auto's"), peer_rows(auto))

import csv

import numpy as np
import pytest
from scipy import stats

import pemc_ray as pemc
from tests.evaluation.test_estimate import WAYS
from tests.evaluation.toy import CALL, exact


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_a_differences_error_is_its_deviation_and_far_below_that_of_its_points(way):
    sizes = {"paths": 1024} | ({"draws": 4096} if way.get("method") == "pemc" else {})
    sweeps = [
        pemc.sweep(CALL, "strike", [1, 1.005], seed=seed, **sizes, **way) for seed in range(80)
    ]
    gaps = [sweep.difference(1, 0) for sweep in sweeps]
    errors = np.array([gap.value for gap in gaps]) - (exact(1.005) - exact(1))
    assert abs(errors.mean()) < 4 * stats.sem(errors)
    assert abs(np.mean(errors**2) - np.mean([g.std_error**2 for g in gaps])) < 4 * stats.sem(
        errors**2
    )
    first, second = sweeps[0].results
    assert gaps[0].value == pytest.approx(second.value - first.value)
    assert gaps[0].std_error < first.std_error / 3


def test_every_point_reaches_a_tolerance_and_the_lowest_is_found():
    sweep = pemc.sweep(CALL, "vol", "0.3:0.1:-0.1", tolerance=1e-3, method="mc", seed=0)
    assert sweep.values == (0.3, 0.2, 0.1)
    assert max(result.half_width for result in sweep.results) <= 1e-3
    assert [row["may_be_lowest"] for row in sweep.rows()] == [False, False, True]
    alone, together = (sweep.difference(0, 2, simultaneous=flag) for flag in (False, True))
    assert together.ci_low < alone.ci_low < alone.ci_high < together.ci_high


@pytest.mark.parametrize(
    ("problem", "flag", "values"),
    [
        ("ambulance-diversion", "threshold=0:40:20", [0, 20, 40]),
        ("gbm-asian", "kind=call,put", ["call", "put"]),
    ],
)
def test_the_command_gives_a_table_a_csv_and_a_plot(problem, flag, values, cli, tmp_path):
    done = cli("estimate", problem, "--sweep", flag, "--paths", 256, "--out", tmp_path / "s.csv")
    assert (done.returncode, "May be lowest" in done.stdout) == (0, True)
    with (tmp_path / "s.csv").open() as file:
        assert [row[0] for row in csv.reader(file)][1:] == list(map(str, values))
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "text", ["1:2", "1:2:0", "2:1:1", "a:b:c", "0:1:1e-9", "", "nan:1:1", "0:inf:1"]
)
def test_a_bad_range_is_refused(text):
    with pytest.raises(pemc.InputError, match="A sweep"):
        pemc.sweep(CALL, "strike", text)

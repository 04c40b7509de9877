"""A typing error in one quote is found, and a market's own moves are not."""

import datetime
from dataclasses import replace

import pandas as pd
import pytest

from pemc_ray.market import Marks, jumps
from pemc_ray.readers import FileOptions, curve_marks

TENORS, YIELDS = (0.25, 1, 2, 5, 7, 10, 20, 30), (4.3, 4.0, 3.8, 3.9, 4.0, 4.15, 4.5, 4.45)
GRID = [(expiry, tenor, 0.0) for expiry in (1, 2, 5) for tenor in (2, 5, 10)]


def curve(day, moves=None, scale=0.01, kind="par yields"):
    """`moves` are in percent, by tenor."""
    points = {
        (t,): scale * (y + (moves or {}).get(t, 0)) for t, y in zip(TENORS, YIELDS, strict=True)
    }
    return Marks(datetime.date(2030, 1, day), kind, points)


PAST = [curve(day) for day in range(1, 9)]


@pytest.mark.parametrize(
    ("today", "past", "doubted"),
    [
        (curve(9, dict.fromkeys(TENORS, 0.7)), PAST, []),
        (curve(9, {t: -0.8 / max(t, 1) ** 0.5 for t in TENORS}), PAST, []),
        (curve(9, {20: 0.3}), PAST, [20]),
        (curve(9, {30: -0.3}), PAST, [30]),
        (curve(9, {0.25: 0.3}), PAST, []),
        (curve(9, {0.25: 1}), PAST, [0.25]),
        (curve(9, {2: 1, 20: -0.5}), PAST, [2, 20]),
        (curve(9, {10: -1}), [], [10]),
        (curve(9, {30: -1}), [], [30]),
        (curve(9, {10: -1}, kind="forward rates"), [], []),
        # Yesterday's error is not today's, but one that stays in the file is.
        (curve(10), [*PAST, curve(9, {10: -1})], []),
        (curve(10, {10: -1}), [*PAST, curve(9, {10: -1})], [10]),
        (curve(10, {10: -1}), [*PAST, replace(curve(9, {10: -1}), trusted=True)], []),
        (curve(10), [*PAST, replace(curve(9, {10: -1}), trusted=True)], []),
        # A quote that always strays is allowed to.
        (curve(9, {7: 0.3}), [curve(day, {7: 0.1 * (-1) ** day}) for day in range(1, 9)], []),
    ],
)
def test_curves(today, past, doubted):
    assert [tenor for (tenor,) in jumps(today, past)] == doubted


def test_a_change_of_units_is_doubted():
    (text,) = jumps(curve(9, scale=1e-4), PAST).values()
    assert text.startswith("most quotes have jumped")


def test_a_volatility_is_judged_along_both_edges_as_its_expiry_comes_nearer():
    before = Marks(datetime.date(2030, 1, 1), "normal volatilities", dict.fromkeys(GRID, 0.008))
    risen = {(expiry - 3 / 365, *rest): 0.011 for expiry, *rest in GRID}
    today = replace(before, day=datetime.date(2030, 1, 4), points=risen)
    assert not jumps(today, [before])
    wrong = replace(today, points=risen | {(corner := max(risen)): 0.008})
    assert list(jumps(wrong, [before])) == [corner]


def test_discount_factors_are_judged_as_zero_rates(tmp_path):
    (path := tmp_path / "curve.csv").write_text(
        "years,discount factor\n1,0.96\n2,0.92\n3,0.78\n4,0.85"
    )
    (marks,) = curve_marks(path, FileOptions(), datetime.date(2030, 1, 1))
    assert "the 3 Yr rate is 8.282%" in str(jumps(marks, []))


@pytest.mark.slow
def test_the_treasurys_days_pass_and_fifty_basis_points_do_not(real_file):
    days, doubted, missed = 0, 0, []
    for path in map(real_file, ("treasury-par-2023.csv", "treasury-par-2024-2025.csv")):
        for day in pd.read_csv(path, parse_dates=["Date"])["Date"].dt.date:
            *past, marks = curve_marks(path, FileOptions(as_of=day), day)
            days, doubted = days + 1, doubted + bool(jumps(marks, past))
            # Each day takes the next of the tenors, and of the signs.
            point = [point for point in marks.points if point >= (2,)][days % 7]
            moved = {**marks.points, point: marks.points[point] + 0.005 * (-1) ** days}
            missed += [day] * (point not in jumps(replace(marks, points=moved), past))
    assert max(doubted, len(missed)) <= days / 100

"""Each mistake in a term sheet is named, with its line and the way to write it."""

import itertools
import math
import random

import numpy as np
import pytest

import pemc_ray as pemc
from examples.term_sheets import cliquet
from tests.helpers import price


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("m.pay(1, 1 if m.price(1) > 100 else 0)", "np.where"),
        ("m.pay(1, max(m.price(1) - 100, 0))", "np.maximum"),
        ("m.pay(1, 90 < m.price(1) < 110)", "a < b < c"),
        ("m.pay(1, np.min([m.price(1), m.price(0.5)]))", "functools.reduce"),
        ("m.pay(1, math.exp(m.price(1)))", "module `math`"),
        ("m.pay(1, np.sin(m.price(1)))", "np.sin cannot be traced"),
        ("m.pay(1, np.round(m.price(1)))", "np.round cannot be traced"),
        ("m.pay(1, m.price(1) // 2)", "cannot be traced"),
        ("m.pay(1, m.price(1).mean())", "cannot be traced"),
        ("m.pay(1, m.price(1) > 90 & m.price(1) < 110)", "brackets"),
        ("m.pay(1, m.prices(1))", "one at a time"),
        ("m.pay(0.5, m.price(1))", "reads the future"),
        ("m.stop(0.5, m.price(1) > 1)", "reads the future"),
        ("m.pay(m.price(1), 1)", "time cannot be random"),
        ("m.pay('soon', 1)", "a date or a tenor"),
        ("m.pay('2031-01-15', 1)", "valuation_date"),
        ("m.stop(2, m.price(2) > 100); m.pay(1, 5)", "out of order"),
        ("m.stop(2, m.price(2) > 100); m.stop(1, m.price(1) > 100)", "out of order"),
        ("m.schedule(2, 1, '3M')", "before its start"),
        ("m.schedule(0, 1, 0)", "above 0"),
        ("m.pay(1, m.discount(1, 0.5))", "t ≤ T"),
        ("m.pay(1, m.forward(1, 1, '3M'))", "t \\+ 0.25"),
        ("m.pay(1, math.nan)", "finite"),
        ("m.pay(1, np.log(m.price(1) - 100))", "not a finite number"),
        ("m.pay(1, 1 / np.maximum(m.price(1) - 100, 0))", "not a finite number"),
        ("m.pay(1, np.maximum(np.sqrt(m.price(1) - 100), 0))", "not a finite number"),
        ("m.pay(1, [][0])", "IndexError"),
        ("m.spot(1)", "m.price"),
    ],
)
def test_a_mistake_is_named_with_its_line(line, words, tmp_path, cli):
    file = tmp_path / "note.py"
    file.write_text(
        f"import math\nimport numpy as np\ndef note(m):\n    m.pay(0.2, m.price(0.1))\n    {line}\n"
    )
    done = cli("estimate", f"{file}:note", "--process", "gbm", "--paths", 512)
    assert done.returncode == 2
    with pytest.raises(pemc.InputError, match=words):
        raise pemc.InputError(done.stderr)
    assert "note.py, line 5, in note" in done.stderr
    assert line in done.stderr


def test_what_is_guarded_or_void_may_be_anything():
    def sheet(m):
        excess = m.price(1) - 100
        m.pay(1, np.where(excess > 0, np.log(excess), 0))
        m.stop(1, excess <= 0)
        m.pay(2, np.sqrt(excess) * m.price(2))

    for method in ("mc", "sobol", "pemc"):
        assert math.isfinite(price(pemc.define_from_payoff(sheet, "gbm"), method=method).value)


def endless(m):
    while True:
        m.pay(1, 1)


def endless_arithmetic(m):
    level = m.price(1)
    for count in itertools.count():
        level = abs(level - count)


def wide(m):
    prices = [m.price(t) for t in m.schedule(0, 20, 1 / 252)]
    m.pay(20, sum(np.maximum(each - prices[-1], 0) for each in prices))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (endless, "100,000 operations"),
        (endless_arithmetic, "100,000 operations"),
        (wide, "limit is 4,096"),
        (lambda m: m.schedule(0, 100, 1e-5), "limit is 50,000"),
        (lambda m: m.price(1), "returns a value"),
        (lambda m: None, "makes none"),
        (lambda m: m.pay(1, random.random()), "differently each time"),
        (lambda m, vol=0.2: m.pay(1, vol), "argument vol has the name of a parameter of gbm"),
        (lambda m, strike: m.pay(1, strike), "strike has no default"),
        (lambda strike=1: strike, "first argument is the market"),
    ],
)
def test_a_function_that_is_no_term_sheet_is_refused(function, words):
    with pytest.raises(pemc.InputError, match=words):
        price(pemc.define_from_payoff(function, "gbm"))


def test_the_process_must_be_given_and_known(cli):
    sheet = "examples/term_sheets.py:tarf"
    assert "--process" in cli("estimate", sheet).stderr
    assert "Did you mean 'heston'" in cli("estimate", sheet, "--process", "hestn").stderr
    assert "leave the process out" in cli("estimate", "gbm-asian", "--process", "gbm").stderr


@pytest.mark.parametrize(
    ("fixings", "words"),
    [
        (None, "2029-11-15, 2029-12-15 is past"),
        ("2029-11-15=100", "2029-12-15 is past"),
        ([100, 101, 102], "lists 3 values"),
        ("2029-11-15=100 2029-12-15=0", "above 0"),
        ("2029-11-15=100 2029-12-15=1,2", "has 2 values"),
        ("2029-11-15=100 2029-11-15=101", "twice"),
        ("2029-11-15=high", "not a number"),
        ("11/12/2029=100", "ambiguous"),
        ("fixings.csv", "fixings.csv"),
    ],
)
def test_a_fault_in_the_fixings_is_named(fixings, words):
    dates = {"start": "2029-11-15", "end": "2030-03-15", "valuation_date": "2030-01-10"}
    with pytest.raises(pemc.InputError, match=words):
        price(pemc.define_from_payoff(cliquet, "gbm"), dates | {"past_fixings": fixings})

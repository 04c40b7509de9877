"""Stored hedges of the second definition depend on its features. Add to the pins, and keep them."""

import json

import pytest

from tests.helpers import ROOT
from tests.test_released_files import assert_as_pinned, kernel_output

PINS = json.loads((ROOT / "tests" / "fixtures" / "second-hedge.json").read_text())


@pytest.mark.parametrize("case", PINS, ids=lambda case: " ".join(map(str, case["of"])))
@pytest.mark.slow_but_for("swaption", "heston-asian")
def test_the_kernel_gives_the_features_that_it_gave(case):
    assert_as_pinned(kernel_output(*case["of"]), case["sums"])

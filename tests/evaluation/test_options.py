"""A run's options are declared once, and reach every function and command."""

import inspect
import subprocess
import sys

import pytest

import pemc_ray as pemc
from pemc_ray.evaluation import OPTIONS


def test_the_explicit_signature_of_estimate_has_every_option_with_its_default():
    written = inspect.signature(inspect.unwrap(pemc.estimate)).parameters
    assert {name: written[name].default for name in OPTIONS} == {
        name: field.default for name, field in OPTIONS.items()
    }


@pytest.mark.parametrize("function", [pemc.estimate, pemc.greeks, pemc.sweep, pemc.price_book])
def test_help_explains_the_options(function):
    assert "budget" in inspect.signature(function).parameters
    assert "budget: Seconds to spend." in function.__doc__


@pytest.mark.parametrize("keyword", ["adapt", "tolerence"])
def test_a_keyword_that_does_not_apply_is_refused_by_name(keyword):
    with pytest.raises(pemc.InputError, match=f"Unknown keyword '{keyword}'"):
        pemc.greeks("gbm-asian", **{keyword: 1})


@pytest.mark.parametrize(
    ("code", "unused"),
    [
        ("import pemc_ray", "numpy"),
        ("from pemc_ray.cli import main", "numpy numba scipy pyarrow pydantic ray torch"),
        ("import pemc_ray; pemc_ray.estimate('hjm-swaption', paths=256)", "matplotlib ray torch"),
    ],
)
def test_heavy_libraries_load_only_when_used(code, unused):
    script = f"{code}\nimport sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not set(loaded) & set(unused.split())

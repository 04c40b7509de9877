import numpy as np
import pytest

import pemc_ray as pemc

LONG = "K,T,loc_vol\n90,0.5,0.3\n110,0.5,0.2\n90,1,0.28\n110,1,0.22\n"


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (path := tmp_path / "surface.csv").write_text(text)
        return pemc.read_surface(path, **options)

    return run


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        "Volatility (%);Expiry;Strike\n22;1Y;110\n28;1Y;90\n20;6M;110\n30;6M;90",
        "years\\strike,90,110\n0.5,0.3,0.2\n1,0.28,0.22",
        "A title\n\n,,0.5,1\n,110,20%,22%\n,90,30%,28%",
        "strike,6M,1Y\n90,30,28\n110,20,22",
    ],
)
def test_every_form_gives_one_surface_that_is_bilinear_inside_and_flat_outside(text, read):
    found = read(text).at(np.array([0, 0.75, 9]), np.array([1, 100, 110]))
    np.testing.assert_allclose(found, [[0.3, 0.25, 0.2], [0.29, 0.25, 0.21], [0.28, 0.25, 0.22]])


def test_a_forward_volatility_may_be_a_triangle(read):
    surface = read("T,t,sigma\n1,0,0.01\n5,0,0.008\n5,2,0.009")
    assert (surface.axis, surface.vols.tolist()) == ("maturity", [[0.01, 0.008], [0.009, 0.009]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG.replace("0.28", "N/A"), "hole at strike 90 and 1 years"),
        (LONG.replace("0.28", "-0.28"), "line 4: .* not -0.28"),
        (LONG + "90,1,0.5", "line 6: .* two values"),
        (",1,2\n3,0.2,0.2\n4,0.2,0.2", "ambiguous which edge"),
        ("K,T,vol\n90,1,2.0", "--units"),
        ("90,0.5,0.3\n110,0.5,0.2", "no header"),
    ],
)
def test_faults_are_named(text, message, read):
    with pytest.raises(pemc.InputError, match=message):
        read(text)

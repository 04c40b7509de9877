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


@pytest.mark.parametrize(
    "text",
    [
        "strike,expiry (days),volatility\n90,73,0.3\n110,73,0.2\n90,365,0.28\n110,365,0.22",
        "StrikePrice,DaysToExpiry,LocalVolBps\n90,73,3e3\n110,73,2e3\n90,365,2800\n110,365,2200",
        "K,dte,implied_vol,local_vol\n90,73,1,30\n110,73,1,20\n90,365,1,28\n110,365,1,22",
        "strike (% of spot),T,vol\n45,0.2,30\n55,0.2,20\n45,1,28\n55,1,22",
        "spot,K/S,T,vol\n1,0.45,0.2,30\n1,0.55,0.2,20\n1,0.45,1,28\n1,0.55,1,22",
        "ValuationDate,ExpiryDate,Strike,VolMid\n2030-01-01,2030-03-15,90,30\n"
        "2030-01-01,2030-03-15,110,20\n2030-01-01,2031-01-01,90,28\n2030-01-01,2031-01-01,110,22",
        "months\\strike,90,110\n2.4,0.3,0.2\n12,0.28,0.22",
        "Strike / Expiry (days),73,365\n90,0.3,0.28\n110,0.2,0.22",
        "Local vol in bp, expiries in days\nexpiry,90,110\n73,3000,2000\n365,2800,2200",
        "Strike,90,110\n73D,30,20\n1Y,28,22",
        "Expiry,73D,1Y\n90,30,28\n110,20,22",
        "Desk, London, final\nSPX,90,110\n0.2,30,20\n1,28,22",
        "strike/spot,T,vol\n0.45,0.2,30\n0.55,0.2,20\n0.45,1,28\n0.55,1,22",
        "Vol (%),90,110\n0.2,30,20\n1,28,22",
        "years\\moneyness,0.45,0.55\n0.2,0.3,0.2\n1,0.28,0.22",
        "T\\K/S,0.45,0.55\n0.2,0.3,0.2\n1,0.28,0.22",
        "years\\strike (% of spot),45,55\n0.2,0.3,0.2\n1,0.28,0.22",
        "Strikes in %\nyears\\strike,45,55\n0.2,0.3,0.2\n1,0.28,0.22",
        ",45%,55%\n0.2,0.3,0.2\n1,0.28,0.22",
    ],
)
def test_units_anywhere_are_honoured(text, read):
    surface = read(text).for_spot(200)
    np.testing.assert_allclose([*surface.times, *surface.points], [0.2, 1, 90, 110])
    np.testing.assert_allclose(surface.vols, [[0.3, 0.2], [0.28, 0.22]])
    assert not surface.warnings


def test_each_edge_of_a_forward_volatility_has_its_own_unit(read):
    surface = read("maturity (years)\\time (months),0,6\n1,0.01,0.009\n5,0.008,0.007")
    assert (surface.times.tolist(), surface.points.tolist()) == ([0, 0.5], [1, 5])


def test_strikes_may_differ_by_expiry(read):
    surface = read("K,T,vol\n90,1,0.3\n110,1,0.2\n80,2,0.4\n100,2,0.2")
    np.testing.assert_allclose(surface.vols, [[0.3, 0.3, 0.25, 0.2], [0.4, 0.3, 0.2, 0.2]])
    assert not surface.warnings
    assert "strike 100 and 1 years" in read("T\\K,90,100,110\n1,30,,20\n2,9,9,9").warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Expiry,1Yr,2Yr\n1Yr,0.009,0.008\n5Yr,0.008,0.008", "both edges are tenors"),
        ("expiry\\tenor,1,2\n1,0.009,0.008\n5,0.008,0.008", "both edges are tenors"),
        ("Expiry,1Yr,2Yr\n1,0.009,0.008\n5,0.008,0.008", "both edges are tenors"),
        ("expiry,tenor,normal_vol\n1M,1Y,0.004", "both edges are tenors"),
        (LONG.replace("loc_vol", "ImpliedVol"), "names implied"),
        (f"Implied volatilities\n{LONG}", "names implied"),
        (LONG.replace("K,", "strike (cents),"), "says 'cents'"),
        (LONG.replace("K,", "log_moneyness,"), "says 'log'"),
        (LONG.replace("K,", "strike (% of forward),"), "says 'forward'"),
        (LONG.replace("loc_vol", "vol (daily)"), "says daily"),
        ("years\\delta,25,50\n1,0.2,0.2", "says 'delta'"),
        ("years\\moneyness,-0.1,0.1\n1,0.2,0.2", "strike over the spot"),
        (LONG.replace(",1,", ",360,"), "expiry \\(days\\)"),
        (LONG.replace("loc_vol", "price"), "'K', 'T', 'price'. There is no column named volat"),
        ("name,K,T,price\nSPX,90,1,3\nSPX,110,1,2", "no column named volatility"),
        ("date,K,T,vol\n2030-01-01,90,1,0.2\n2030-01-02,95,1,0.2", "several dates"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(text, message, read):
    with pytest.raises(pemc.InputError, match=message):
        read(text)


def test_strikes_near_1_are_moneyness_only_if_the_file_says_so(read):
    def price(corner, spot):
        surface = read(f"{corner},0.8,1.0,1.2\n0.5,0.3,0.2,0.1\n1,0.3,0.2,0.1")
        theta = {"surface": surface, "vol_of_vol": 0, "fixings": 1, "spot": spot, "strike": spot}
        return pemc.estimate("slv-asian", theta, paths=8192, seed=1, workers=0).value

    assert price("years\\moneyness", 100) == pytest.approx(8.76, abs=0.05)
    assert price("years\\strike", 1) == pytest.approx(0.0876, abs=0.0005)
    with pytest.raises(pemc.InputError, match="far off the surface"):
        price("years\\strike", 100)


def test_a_bump_of_the_spot_leaves_a_surface_by_moneyness_where_it_is():
    relative = pemc.Surface([1], [0.8, 1.2], [[0.3, 0.1]], moneyness=True)
    first, second = (
        pemc.greeks("slv-asian", {"surface": s, "fixings": 1}, paths=512, seed=1, workers=0)
        for s in (relative, relative.for_spot(100))
    )
    assert [g.value for g in first.values()] == [g.value for g in second.values()]

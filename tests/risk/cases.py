"""Greeks where a bump of the usual size is far off, with their values by formula or quadrature."""

import numpy as np
from scipy import integrate
from scipy.stats import norm

from tests.problems.oracles import black

NEAR = {"barrier_type": "down-and-out", "barrier": 99, "vol": 0.1, "rate": 0.05, "maturity": 10}
NEARER = {"barrier_type": "down-and-out", "barrier": 99.9, "vol": 0.02, "rate": 0.1, "maturity": 1}
TOMORROW = {"reference": 100, "spot": 70.5, "observation_times": [0.00273973, 1], "vol": 0.15}
TOMORROW |= {"coupon_barrier": 0.7, "coupon": 0.05, "memory": False}
TWINS = {"spots": [100, 100], "correlation": 0.999, "combine": "worst"}


def derivative(function, at, bump, order=1):
    """Five points, so that the error is of fourth order."""
    weights = [[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]][order - 1]
    return np.dot(weights, [function(at + k * bump) for k in range(-2, 3)]) / (12 * bump**order)


def down_and_out(barrier, vol, rate, maturity, spot=100, **_):
    """A call struck at 100, above its barrier, by reflection."""

    def call(start):
        growth = np.exp(rate * maturity)
        return black(start * growth, 100, vol * maturity**0.5) / growth

    return call(spot) - (barrier / spot) ** (2 * rate / vol**2 - 1) * call(barrier**2 / spot)


def note(spot=70.5, vol=0.15, passed=0.0, rate=0.02):
    """That of `TOMORROW`. It is too far down to be called then, so each date stands alone."""

    def above(years, tilt=0):
        deviation = vol * years**0.5
        return norm.cdf((np.log(spot / 70) + rate * years) / deviation + (tilt - 0.5) * deviation)

    first, last = TOMORROW["observation_times"][0] - passed, 1 - passed
    coupon = 5 * np.exp(-rate * first) * above(first)
    return coupon + 105 * np.exp(-rate * last) * above(last) + spot * (1 - above(last, 1))


def worst_of_two(spot=100, vol=0.2, correlation=0.999):
    """A call on the worse of this asset and one of the defaults. Each ends above a level with a
    chance that is known, given the other's shock."""

    def both_above(level):
        own, other = ((np.log(s / level) + 0.02) / v - v / 2 for s, v in ((spot, vol), (100, 0.2)))

        def density(rho):
            left = 1 - rho**2
            return np.exp((2 * rho * own * other - own**2 - other**2) / (2 * left)) / left**0.5

        joint = integrate.quad(density, 0, correlation, epsabs=1e-13, limit=200)[0]
        return norm.cdf(own) * norm.cdf(other) + joint / (2 * np.pi)

    return np.exp(-0.02) * integrate.fixed_quad(np.vectorize(both_above), 100, 500, n=80)[0]


def hard_greeks():
    """A label, a problem, its terms, and the true value of each of some Greeks."""
    for label, terms, bump in (("beside a barrier", NEAR, 0.02), ("nearer still", NEARER, 0.003)):

        def along(name, terms=terms):
            return lambda value: down_and_out(**terms | {name: value})

        truths = {
            "delta": derivative(along("spot"), 100, bump),
            "gamma": derivative(along("spot"), 100, bump, 2),
            "vega": derivative(along("vol"), terms["vol"], 1e-5),
            "theta": -derivative(along("maturity"), terms["maturity"], 1e-3),
        }
        yield label, "gbm-barrier", terms, truths
    truths = {
        "delta": derivative(note, 70.5, 0.01),
        "gamma": derivative(note, 70.5, 0.01, 2),
        "vega": derivative(lambda vol: note(vol=vol), 0.15, 1e-4),
        "theta": derivative(lambda years: note(passed=years), 0, 1e-5),
    }
    yield "a day before an observation", "gbm-autocall", TOMORROW, truths
    truths = {
        "delta_1": derivative(worst_of_two, 100, 0.02),
        "gamma_1": derivative(worst_of_two, 100, 0.02, 2),
        "vega_1": derivative(lambda vol: worst_of_two(vol=vol), 0.2, 2e-4),
        "correlation": derivative(lambda rho: worst_of_two(correlation=rho), 0.999, 2e-5),
    }
    yield "a correlation of 0.999", "basket-european", TWINS, truths

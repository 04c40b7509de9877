"""Prices by formula, and plain simulators that share no code with the product's."""

import numpy as np
from scipy import integrate, optimize, signal
from scipy.stats import norm

from pemc_ray.processes import correlation_matrix, loadings, surfaces


def black(forward, strike, deviation, sign=1):
    upper = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * norm.cdf(sign * upper) - strike * norm.cdf(sign * (upper - deviation)))


def geometric_asian(
    spot=100, strike=100, rate=0.02, vol=0.2, fixings=252, maturity=1, dividend=0, sign=1
):
    times = np.linspace(0, maturity, fixings + 1)[1:]
    variance = vol**2 * np.minimum.outer(times, times).mean()
    forward = spot * np.exp((rate - dividend - vol**2 / 2) * times.mean() + variance / 2)
    return np.exp(-rate * maturity) * black(forward, strike, np.sqrt(variance), sign)


def arithmetic_asian(spot=100, strike=100, rate=0.02, vol=0.2, fixings=4):
    """A one-year call. The first move scales the average, so given the others it is Black's."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    dt, ratios, shares = 1 / fixings, np.ones(1), np.ones(1)
    moves = np.exp((rate - vol**2 / 2) * dt + vol * np.sqrt(dt) * nodes)
    for _ in range(fixings - 1):
        ratios, shares = 1 + np.outer(moves, ratios).ravel(), np.outer(weights, shares).ravel()
    values = black(spot * np.exp(rate * dt) * ratios / fixings, strike, vol * np.sqrt(dt))
    return np.exp(-rate) * np.average(values, weights=shares)


def jamshidian(discount, expiry, dates, strike, sigma, decay, payer=False, notional=100):
    """A Hull-White swaption, as a sum of options on bonds."""
    cash = strike * np.diff(dates, prepend=expiry)
    cash[-1] += 1
    duration = -np.expm1(-decay * (dates - expiry)) / decay if decay else dates - expiry
    variance = -np.expm1(-2 * decay * expiry) / (2 * decay) if decay else expiry
    deviations, forwards = sigma * np.sqrt(variance) * duration, discount(dates) / discount(expiry)

    def bonds(shock):
        return forwards * np.exp(-deviations * shock - deviations**2 / 2)

    strikes = bonds(optimize.brentq(lambda shock: cash @ bonds(shock) - 1, -40, 40, xtol=1e-14))
    return (
        notional
        * discount(expiry)
        * cash
        @ black(forwards, strikes, deviations, -1 if payer else 1)
    )


def step_every_forward(swaption, shocks):
    """Discounted swap values, by Glasserman's algorithm to the letter, in float64."""
    theta, widths, steps = swaption.theta, swaption.curve.widths, swaption.curve.steps
    forwards = np.tile(swaption.curve.forwards, (shocks.shape[1], 1))
    shocks = shocks.reshape(steps, count := swaption.curve.factors, -1)
    sigmas, decays = (np.resize(theta[name], (count, 1)) for name in ("sigma0", "vol_decay"))
    mixing = loadings(correlation_matrix(theta["correlation"], count))
    for step in range(steps):
        later, level = swaption.curve.middles[step + 1 :], np.ones((len(forwards), 1))
        shapes = sigmas * np.exp(-decays * (later - swaption.curve.middles[step]))
        if given := surfaces(theta):
            shapes = np.vstack([each.at(swaption.curve.middles[[step]], later) for each in given])
        if "shift" in theta:
            level = np.clip(forwards[:, step + 1 :] + theta["shift"], 0, theta["cap"])
            level /= swaption.curve.forwards[step + 1 :] + theta["shift"]
        for shape, shock in zip(mixing.T @ shapes, shocks[step], strict=True):
            squares = np.cumsum(shape * level * widths[step + 1 :], axis=1) ** 2
            drift = np.diff(squares, prepend=0, axis=1) / (2 * widths[step + 1 :])
            move = shape * level * np.sqrt(widths[step]) * shock[:, None]
            forwards[:, step + 1 :] += drift * widths[step] + move
    bonds = np.exp(-np.cumsum(forwards * widths, axis=1))[:, swaption.dates - 1]
    fixed = bonds[:, 1:] @ (swaption.strike * np.diff(swaption.curve.times[swaption.dates]))
    value = theta["notional"] * (fixed + bonds[:, -1] - bonds[:, 0])
    return (
        (1 if theta["side"] == "receiver" else -1)
        * value
        / (1 if theta["discount"] else bonds[:, 0])
    )


def equity_prices(theta, times, shocks):
    """Whole paths of the price, (times, n), from shocks (steps, factors, n), in float64."""
    prices = [np.full(shocks.shape[-1], theta["spot"], dtype=float)]
    state = np.full_like(prices[0], theta.get("v0", 0.0))
    for time, dt, normals in zip(times, np.diff(times), shocks.astype(float), strict=False):
        rho = theta.get("rho", 0.0)
        other = (rho * normals[0] + np.sqrt(1 - rho**2) * normals[-1]) * np.sqrt(dt)
        if "vol" in theta:
            vol = theta["vol"]
        elif "v0" in theta:
            vol = np.sqrt(np.maximum(state, 0))
            state = state + theta["kappa"] * (theta["long_variance"] - vol**2) * dt
            state += theta["vol_of_vol"] * vol * other
        else:
            kappa, delta, surface = theta["kappa"], theta["vol_of_vol"], theta["surface"]
            level = -(delta**2) / (2 * kappa) * (1 + np.exp(-2 * kappa * time))
            old, state = state, state + kappa * (level - state) * dt + delta * other
            smile = [np.interp(time, surface.times, column) for column in surface.vols.T]
            vol = np.interp(prices[-1], surface.points, smile)
            vol *= np.exp(state if theta["scheme"] == "paper" else old)
        drift = (theta["rate"] - theta["dividend"] - vol**2 / 2) * dt
        prices.append(prices[-1] * np.exp(drift + vol * np.sqrt(dt) * normals[0]))
    return np.array(prices)


def heston_call(
    strike=100, maturity=1, v0=0.04, long_variance=0.04, kappa=2, vol_of_vol=0.3, rho=-0.7
):
    """Lewis's integral of the characteristic function, at a spot of 100 and a rate of 0."""

    def integrand(u):
        pull = kappa - rho * vol_of_vol * (1j * u + 0.5)
        root = np.sqrt(pull**2 + vol_of_vol**2 * (u**2 + 0.25))
        ratio, fade = (pull - root) / (pull + root), np.exp(-root * maturity)
        mean = (pull - root) * maturity - 2 * np.log((1 - ratio * fade) / (1 - ratio))
        start = (pull - root) * (1 - fade) / (1 - ratio * fade)
        exponent = (kappa * long_variance * mean + v0 * start) / vol_of_vol**2
        return np.exp(1j * u * np.log(100 / strike) + exponent).real / (u**2 + 0.25)

    return 100 - np.sqrt(100 * strike) / np.pi * integrate.quad(integrand, 0, np.inf, limit=500)[0]


class Lattice:
    """Backward quadrature under GBM, on a fine grid of log(price / spot). Its error is O(h²)."""

    def __init__(self, vol, drift, maturity, nodes=2**14):
        self.vol, self.drift = vol, drift - vol**2 / 2
        self.h = (16 * vol * np.sqrt(maturity) + 2 * abs(self.drift) * maturity) / nodes
        self.x = self.h * (np.arange(nodes) - nodes // 2)

    def above(self, level):
        """The share of each cell that lies at or above `level`, a price over the spot."""
        return np.clip((self.x - np.log(max(level, 1e-300))) / self.h + 0.5, 0, 1)

    def back(self, values, dt):
        """The mean of `values` a time dt later. The last axis runs over the grid."""
        deviation = self.vol * np.sqrt(dt)
        reach = int((8 * deviation + abs(self.drift) * dt) / self.h)
        weights = norm.pdf(self.h * np.arange(reach, -reach - 1, -1), self.drift * dt, deviation)
        padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], mode="edge")
        kernel = (weights / weights.sum()).reshape((1,) * (values.ndim - 1) + (-1,))
        return signal.fftconvolve(padded, kernel, mode="valid")

    def today(self, values):
        return values[..., len(self.x) // 2]


def discrete_barrier(theta):
    """A `gbm-barrier` with `observations` dates."""
    grid = Lattice(theta["vol"], theta["rate"] - theta["dividend"], theta["maturity"])
    sign, count = 1 if theta["kind"] == "call" else -1, int(theta["observations"])
    option = np.maximum(sign * (theta["spot"] * np.exp(grid.x) - theta["strike"]), 0)
    both = np.array([option, np.full_like(option, theta["rebate"])])
    untouched, touched = both if theta["barrier_type"].endswith("out") else both[::-1]
    beyond = grid.above(theta["barrier"] / theta["spot"])
    beyond = beyond if theta["barrier_type"].startswith("up") else 1 - beyond
    for _ in range(count):
        both = np.array([untouched + beyond * (touched - untouched), touched])
        untouched, touched = grid.back(both, theta["maturity"] / count)
    value = grid.today(touched if theta["knocked"] else untouched)
    return np.exp(-theta["rate"] * theta["maturity"]) * value


def autocall(theta):
    """A `gbm-autocall`. Values have an axis for being knocked in, and one for missed coupons."""
    rate, maturity = theta["rate"], theta["maturity"]
    grid = Lattice(theta["vol"], rate - theta["dividend"], maturity)
    dates = theta["observation_times"] or np.linspace(0, maturity, theta["observations"] + 1)[1:]
    calls = np.broadcast_to(theta["autocall_barrier"], len(dates))
    coupons = np.broadcast_to(theta["coupon_barrier"] or calls, len(dates))
    ratio = (theta["reference"] or theta["spot"]) / theta["spot"]
    missed = np.arange(len(dates) + theta["missed_coupons"] + 2)
    daily, safe = theta["knock_in_monitoring"] == "daily", grid.above(theta["knock_in"] * ratio)
    values = np.ones((2, len(missed), len(grid.x)))
    values[1] = np.minimum(np.exp(grid.x) / ratio, 1)
    ends = sorted({*dates, maturity})
    for start, end in reversed(list(zip([0, *ends], ends, strict=False))):
        steps = int(np.ceil((end - start) * 252 - 1e-6)) if daily else 1
        for step in range(steps):
            if daily or end == maturity:
                values[0] = values[1] + safe * (values[0] - values[1])
            if step == 0 and end in dates:
                index = list(dates).index(end)
                called, paid = (grid.above(levels[index] * ratio) for levels in (calls, coupons))
                owed = theta["coupon"] * (1 + theta["memory"] * missed[:, None])
                both, later = np.minimum(called, paid), np.roll(values, -1, axis=1)
                running = (paid - both) * values[:, :1] + (1 - called - paid + both) * later
                values = called + paid * owed + running
            values = np.exp(-rate * (end - start) / steps) * grid.back(
                values, (end - start) / steps
            )
    return theta["notional"] * grid.today(values[int(theta["knocked"]), theta["missed_coupons"]])


def basket_prices(theta, times, shocks):
    """Whole paths of a basket's price, from correlated shocks (steps, assets, n), in float64."""
    spots = np.array(theta["spots"])[:, None]
    assets = [np.repeat(spots, shocks.shape[-1], axis=1)]
    for time, dt, normals in zip(times, np.diff(times), shocks, strict=False):
        vols = np.array(theta["vols"])[:, None]
        if theta["surfaces"]:
            smiles = [
                [np.interp(time, s.times, column) for column in s.vols.T] for s in theta["surfaces"]
            ]
            triples = zip(assets[-1], theta["surfaces"], smiles, strict=True)
            vols = np.array([np.interp(now, s.points, smile) for now, s, smile in triples])
        drift = (theta["rate"] - np.array(theta["dividends"])[:, None] - vols**2 / 2) * dt
        assets.append(assets[-1] * np.exp(drift + vols * np.sqrt(dt) * normals))
    if theta["combine"] == "sum":
        return np.einsum("a,tan->tn", theta["weights"], np.array(assets))
    levels = 100 * np.array(assets) / np.array(theta["references"])[:, None]
    return levels.min(axis=1) if theta["combine"] == "worst" else levels.max(axis=1)

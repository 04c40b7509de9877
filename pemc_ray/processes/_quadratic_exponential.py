"""Andersen's (2008) quadratic-exponential step for Heston, with his martingale correction.

The next variance has its exact mean m and variance s². It is a squared normal while s² / m² is at
most 1.5, and otherwise zero or exponential. The formulas are centred on m, so that float32 loses
nothing when vol_of_vol is small. Shocks mean what they do in Euler's scheme, so one model serves
both.
"""

import math
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, InputError, Theta
from pemc_ray.kernels import LANES, f32, inline, log, normal_tails
from pemc_ray.paths import AA, AAA, AAB, AB, ABB, BB, A, B, Paths

# The price's loading on the variance is ρ / vol_of_vol, so this stands in for 0.
_LEAST_VOL_OF_VOL = 1e-6
_SWITCH, _TINY = f32(1.5), f32(1e-18)


class QuadraticExponential(NamedTuple):
    """Its state is the variance and what float32 has rounded off it.

    Then come the last step's free width, its first variance and its surprise in the variance.
    """

    #: For each step, the columns of `_terms`.
    terms: Array
    long_variance: float
    rho: float
    rest: float

    def advance(self, step: int, paths: Paths, state: Array) -> None:
        z, move, variance, terms = paths.shocks, paths.move, paths.variance, self.terms[step]
        half, loading, tilt, law = terms[0], terms[4], terms[5], (terms[1], terms[2], terms[3])
        own = half * self.rest * self.rest
        for lane in range(LANES):
            shock = self.rho * z[0, lane] + self.rest * z[1, lane]
            v = f32(0.5) * (state[0, lane] + abs(state[0, lane]))
            drift, squared, size, cross, height = _next_variance(v, self.long_variance, law)
            mean = v + drift
            quadratic = f32(2) * np.sqrt(cross) * shock + size * (shock * shock - f32(1))
            rise = log(mean / (height * (normal_tails(shock)[1] + _TINY)) + _TINY)
            exponential = f32(0.5) * height * (rise + abs(rise)) - mean

            # The log of the mean of exp(tilt × surprise), which makes the price a martingale.
            left = f32(1) - tilt * (f32(2) * size if squared else height)
            excess = tilt * (f32(2) * tilt * cross if squared else tilt * mean * height) / left
            inner = left if squared else f32(1) + tilt * mean + excess
            bend = log(inner) - (inner - f32(1))
            correction = excess + (f32(-0.5) if squared else f32(1)) * bend

            surprise = quadratic if squared else exponential
            variance[lane] = half * (v + mean)
            move[lane] = loading * surprise - correction - f32(0.5) * own * (v + mean)
            state[2, lane] = np.sqrt(own * (v + abs(mean + surprise)))
            state[3, lane], state[4, lane] = v, surprise
            # Kahan's sum, as in Euler's scheme.
            change, before = drift + surprise + state[1, lane], state[0, lane]
            state[0, lane] = after = before + change
            state[1, lane] = change - (after - before)
        for lane in range(LANES):
            move[lane] += state[2, lane] * (self.rest * z[0, lane] - self.rho * z[1, lane])

    def surprise(self, step: int, paths: Paths, state: Array, known: Array, out: Array) -> None:
        """a = l b + width × free, where width² is linear in b."""
        z, terms = paths.shocks, self.terms[step]
        unit, own, law = terms[6], terms[0] * self.rest * self.rest, (terms[1], terms[2], terms[3])
        loading, slope = terms[4] / unit, own / unit
        for lane in range(LANES):
            out[B + lane] = b = unit * state[4, lane]
            free = self.rest * z[0, lane] - self.rho * z[1, lane]
            out[A + lane] = loading * b + state[2, lane] * free
        for lane in range(LANES):
            v = state[3, lane]
            drift, squared, size, cross, height = _next_variance(v, self.long_variance, law)
            linear, size = f32(4) * cross * unit * unit, size * unit
            mean, height = (v + drift) * unit, height * unit
            if squared:
                second = linear + f32(2) * size * size
                third = size * (f32(6) * linear + f32(8) * size * size)
            else:
                second = mean * (f32(2) * height - mean)
                third = mean * (f32(6) * height * (height - mean) + f32(2) * mean * mean)
            out[AA + lane] = loading * loading * second + own * (v + v + drift)
            out[AB + lane], out[BB + lane] = loading * second, second
            out[AAA + lane] = loading * (loading * loading * third + f32(3) * slope * second)
            out[AAB + lane] = loading * loading * third + slope * second
            out[ABB + lane] = loading * third

    def split(self, step: int, paths: Paths, state: Array) -> None:
        for lane in range(LANES):
            paths.free[lane] = self.rest * paths.shocks[0, lane] - self.rho * paths.shocks[1, lane]
            paths.width[lane] = state[2, lane]


@inline
def _next_variance(
    v: float, long_variance: float, law: tuple[float, float, float]
) -> tuple[float, bool, float, float, float]:
    """Its mean less v, and whether it is a squared normal. If so, its surprise is 2 √cross z +
    size (z² - 1). If not, it is 0 or else an exponential whose mean is the height."""
    pull, slope, floor = law
    drift = pull * (long_variance - v)
    mean = v + drift
    per_mean = f32(1) / (mean + _TINY)
    spread = (slope * v + floor) * per_mean  # s² / m
    ratio = spread * per_mean
    squared = ratio <= _SWITCH
    root = np.sqrt(f32(1) - f32(0.5) * (ratio if squared else _SWITCH))
    size = f32(0.5) * spread / (f32(1) + root)
    return drift, squared, size, size * mean * root, f32(0.5) * (spread + mean) + _TINY


def _terms(theta: Theta, steps: Array) -> tuple[Array, ...]:
    """Half the step; the share of the gap to the long variance that it closes; the slope of s² in
    v, and its value at 0; the loading of x on the next variance; that of the log of E[S]; and the
    factor that brings the variance's surprise to the size of the price's."""
    kappa, rho, size = theta["kappa"], theta["rho"], max(theta["vol_of_vol"], _LEAST_VOL_OF_VOL)
    pull = -np.expm1(-kappa * steps)
    noise = size**2 * (pull / kappa if kappa else steps)
    loading = rho / size * (1 + kappa * steps / 2) - steps / 4
    floor = theta["long_variance"] * noise * pull / 2
    tilt, unit = loading + (1 - rho**2) * steps / 4, np.sqrt(steps / (noise * (1 - pull / 2)))
    return steps / 2, pull, noise * (1 - pull), floor, loading, tilt, unit


def dynamics(theta: Theta, times: Array) -> QuadraticExponential:
    terms = np.column_stack(_terms(theta, np.diff(times))).astype(np.float32)
    numbers = theta["long_variance"], theta["rho"], math.sqrt(1 - theta["rho"] ** 2)
    return QuadraticExponential(terms, *map(f32, numbers))


def require_martingale(theta: Theta) -> None:
    """With ρ above 0 and a long step, the price has no mean for the correction to restore."""
    step, kappa = min(1 / theta["steps_per_year"], theta["maturity"]), theta["kappa"]
    _, pull, _, _, _, tilt, _ = _terms(theta, np.array(step))
    if tilt * theta["vol_of_vol"] ** 2 * (pull / kappa if kappa else step) >= 1:
        raise InputError(
            f"steps_per_year, {theta['steps_per_year']}, is too few for scheme qe at rho "
            f"{theta['rho']:g} and vol_of_vol {theta['vol_of_vol']:g}. Use more steps."
        )

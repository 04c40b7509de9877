"""Terms that several contracts have: call or put, monitoring, and schedules."""

import math

import numpy as np

from pemc_ray.core import Array, InputError, Parameter, Rng, Theta
from pemc_ray.paths import SAME_TIME, require_steps

STRIKE = Parameter("strike", 100.0, at_least=0)
KIND = Parameter("kind", "call", choices=("call", "put"))
MONITORING = Parameter("monitoring", "continuous", choices=("continuous", "discrete"))
OBSERVATIONS = Parameter("observations_per_year", None, above=0, doc="Default: steps_per_year.")


def observation_dates(theta: Theta) -> Array:
    count = theta["maturity"] * (theta.get("observations_per_year") or theta["steps_per_year"])
    require_steps(count, "observations_per_year")
    return np.linspace(0, theta["maturity"], max(math.ceil(count - 1e-6), 1) + 1)


def require_schedule(name: str, times: Array, maturity: float) -> None:
    if len(late := times[times > maturity + SAME_TIME]):
        raise InputError(f"{name} has {late[0]:g}, after maturity ({maturity:g}).")
    if len(early := times[1:][np.diff(times) <= 0]):
        raise InputError(f"{name} must be increasing, but {early[0]:g} is out of order.")


def option_sign(theta: Theta) -> float:
    return 1.0 if theta["kind"] == "call" else -1.0


def is_continuous(theta: Theta) -> bool:
    return bool(theta["monitoring"] == "continuous")


def draw_kind(rng: Rng, theta: Theta) -> str:
    return str(theta.get("kind") or KIND.choices[rng.integers(2)])


def draw_monitoring(rng: Rng, theta: Theta) -> str:
    return str(theta.get("monitoring") or MONITORING.choices[rng.integers(2)])

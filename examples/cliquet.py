"""A cliquet under GARCH(1,1) returns, written as a function of standard normals.

pemc train examples/cliquet.py:problem
pemc estimate examples/cliquet.py:problem --set cap=0.03 --budget 1
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pemc_ray as pemc

MONTHS, DAYS = 12, 21


def payoff(theta: Mapping[str, Any], z: NDArray[Any]) -> NDArray[Any]:
    """The sum of a year's monthly returns, each capped and floored, if that sum is positive."""
    usual = theta["vol"] ** 2 / (MONTHS * DAYS)
    variance, total = np.full(len(z), usual), np.zeros(len(z))
    for month in range(MONTHS):
        log_return = np.zeros(len(z))
        for day in range(month * DAYS, (month + 1) * DAYS):
            shock = np.sqrt(variance) * z[:, day]
            log_return += shock - variance / 2
            news = theta["reaction"] * (shock**2 - variance)
            variance = usual + 0.95 * (variance - usual) + news
        total += np.clip(np.expm1(log_return), -theta["cap"], theta["cap"])
    return 100 * np.maximum(total, 0)


problem = pemc.define_from_normals(
    "cliquet",
    [
        pemc.Parameter("vol", 0.2, range=(0.1, 0.3), at_least=0),
        pemc.Parameter("reaction", 0.06, range=(0.02, 0.1), at_least=0, at_most=0.95),
        pemc.Parameter("cap", 0.08, range=(0.03, 0.12), at_least=0),
    ],
    payoff,
    shape=MONTHS * DAYS,
    output="price",
)

import math
import time
from pathlib import Path

import pemc_ray as pemc

ROOT = Path(__file__).parents[1]
#: A sound test fails by chance about once in 150,000 runs at this many standard errors.
SIGMAS = 4.5
#: Equity problems for tests that train. Every process and every contract is among them.
PAIRS = (
    *("gbm-asian", "heston-asian", "heston-lookback", "slv-variance-swap", "slv-european"),
    *("heston-barrier", "heston-autocall", "basket-autocall"),
)


def price(problem, parameters=None, **options):
    sized = options.keys() & {"paths", "tolerance", "rel_tolerance", "budget"}
    defaults = {"seed": 0, "workers": 0} | ({} if sized else {"paths": 2**15})
    return pemc.estimate(problem, parameters, **defaults | options)


def assert_near(result, truth, slack=0.0):
    """Within sampling error and rounding, plus `slack`. `truth` may be a result too."""
    error = math.hypot(result.half_width, getattr(truth, "half_width", 0.0)) * SIGMAS / 1.96
    truth = getattr(truth, "value", truth)
    assert abs(result.value - truth) <= error + slack + 1e-12, (result.value, truth, error)


def wait_for(condition, seconds=180):
    """The first true value of `condition()`. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return value

"""Train a small model on Ray, and price a swaption with it and without it, at equal time."""

import logging
import tempfile

import pemc_ray as pemc

PROBLEM, TRADE = "shifted-hjm-swaption", {"expiry": 5, "tenor": 20, "strike": 0.05}

if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("pemc_ray").setLevel(logging.INFO)
    with tempfile.TemporaryDirectory() as store:
        model = pemc.train(PROBLEM, store=store, samples=400_000, seed=1)

    print(f"\n{PROBLEM}, {TRADE}, two seconds each on one core:")
    costs = {}
    for method in ("mc", "pemc"):
        options = {"model": model, "method": method, "workers": 0}
        pemc.estimate(PROBLEM, TRADE, paths=64, **options)  # Loads the kernels.
        result = pemc.estimate(PROBLEM, TRADE, budget=2, seed=1, **options)
        costs[method] = result.std_error**2 * result.seconds
        print(f"{method:>5}  {result.value:.5f} ± {result.half_width:.5f}  {result.paths:,} paths")
    print(f"Plain Monte Carlo needs {costs['mc'] / costs['pemc']:,.0f} times as long as PEMC.")

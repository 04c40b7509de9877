"""Train the HJM swaption predictor. Takes the flags of `pemc train`.

With --shifted, or with --parameters that were fitted for it, it trains the shifted model.
"""

import argparse
import contextlib
import sys

import pemc_ray as pemc


def pipeline(training: pemc.Training) -> pemc.Model:
    # Actors simulate forward curves and swaption payoffs, at θ drawn from the training ranges.
    blocks = training.simulate()
    # Ray Data shards the blocks among the Train workers, and Ray Train fits the network.
    fitted = training.fit(blocks)
    # We validate it on θ that it has never seen, and publish it to the store.
    model = training.validate(fitted)
    return training.publish(model)


def problem_for(shifted: bool, parameters: str | None) -> str:
    # `pemc train` will say what is wrong with a file that cannot be read.
    with contextlib.suppress(pemc.InputError):
        if parameters and pemc.read_calibration(parameters).problem.startswith("shifted"):
            shifted = True
    return "shifted-hjm-swaption" if shifted else "hjm-swaption"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--shifted", action="store_true")
    parser.add_argument("--parameters")
    own = parser.parse_known_args()[0]
    flags = [flag for flag in sys.argv[1:] if flag != "--shifted"]
    pemc.main(["train", problem_for(own.shifted, own.parameters), *flags], pipeline=pipeline)

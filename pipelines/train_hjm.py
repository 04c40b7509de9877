"""Train the HJM swaption predictor. Takes the flags of `pemc train`."""

import sys

from pemc_ray.cli._app import main

if __name__ == "__main__":
    main(["train", "hjm-swaption", *sys.argv[1:]])

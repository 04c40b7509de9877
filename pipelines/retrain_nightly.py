"""Retrain on the latest market. Takes the flags of `pemc nightly`."""

import sys

from pemc_ray.cli._app import main

if __name__ == "__main__":
    main(["nightly", *sys.argv[1:]])

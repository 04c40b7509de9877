"""Estimate a mean. Takes the flags of `pemc estimate`."""

import sys

from pemc_ray.cli._app import main

if __name__ == "__main__":
    main(["estimate", *sys.argv[1:]])

"""Run the paper's experiments. Takes the flags of `pemc reproduce`."""

import sys

from pemc_ray.cli._app import main

if __name__ == "__main__":
    main(["reproduce", *sys.argv[1:]])

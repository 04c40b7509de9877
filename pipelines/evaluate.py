"""Estimate on Ray. Takes the arguments of `pemc estimate`, with the HJM swaption as the default."""

import sys

from pemc_ray.cli._app import main

if __name__ == "__main__":
    given = sys.argv[1:]
    problem = [] if given and not given[0].startswith("-") else ["hjm-swaption"]
    placed = any(word.startswith(("--workers", "--address")) for word in given)
    main(["estimate", *problem, *given, *([] if placed else ["--address=any"])])

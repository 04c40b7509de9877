"""Estimate on Ray. Takes the arguments of `pemc estimate`, with the HJM swaption as the default."""

import sys

import pemc_ray as pemc

if __name__ == "__main__":
    given = sys.argv[1:]
    problem = [] if given and not given[0].startswith("-") else ["hjm-swaption"]
    placed = any(word.startswith(("--workers", "--address")) for word in given)
    pemc.main(["estimate", *problem, *given, *([] if placed else ["--address=any"])])

"""Run the paper's experiments. Takes the flags of `pemc reproduce`."""

import sys

import pemc_ray as pemc

if __name__ == "__main__":
    pemc.main(["reproduce", *sys.argv[1:]])

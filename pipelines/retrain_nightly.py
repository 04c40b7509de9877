"""Price and retrain on the latest market. Takes the flags of `pemc nightly`."""

import sys

import pemc_ray as pemc

if __name__ == "__main__":
    pemc.main(["nightly", *sys.argv[1:]])

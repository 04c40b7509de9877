"""Arguments and printing. Private: import from `pemc_ray`."""

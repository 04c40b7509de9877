"""Plan a run, execute it, aggregate. Private: import from `pemc_ray`."""

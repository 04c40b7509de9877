"""Vector random numbers and arithmetic. Private: import from `pemc_ray`."""

"""Networks, forests and linear models. Private: import from `pemc_ray`."""

"""Built-in problems, and users' own. Private: import from `pemc_ray`."""

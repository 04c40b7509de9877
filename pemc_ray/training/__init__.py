"""Simulator actors, Ray Data and Ray Train. Private: import from `pemc_ray`."""

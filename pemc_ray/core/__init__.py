"""The protocol and the statistics: no Ray, no torch. Private: import from `pemc_ray`."""

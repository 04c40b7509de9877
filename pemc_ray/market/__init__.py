"""Curves, surfaces and their files. Private: import from `pemc_ray`."""

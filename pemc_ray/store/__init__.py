"""Versioned models on a disk or an object store. Private: import from `pemc_ray`."""

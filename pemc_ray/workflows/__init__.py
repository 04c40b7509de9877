"""Jobs made of many estimates or training runs. Private: import from `pemc_ray`."""

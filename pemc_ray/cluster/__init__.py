"""Starting Ray and placing actors. Private: import from `pemc_ray`."""

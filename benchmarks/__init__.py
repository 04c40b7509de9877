"""The measurements behind docs/performance.md. Run them on a quiet machine, with `make bench`."""

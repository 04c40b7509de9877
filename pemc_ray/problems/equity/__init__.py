"""Equity exotics. Any process combines with any contract."""

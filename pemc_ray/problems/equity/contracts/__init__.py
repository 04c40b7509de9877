"""Contracts on a path of the price. Each file defines `CONTRACT`."""

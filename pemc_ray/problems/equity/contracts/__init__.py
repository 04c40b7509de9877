"""Contracts on a path of the price. To add one, write its file and list it here."""

from pemc_ray.problems.equity.contracts import _asian, _lookback, _variance_swap

CONTRACTS = (_asian.CONTRACT, _lookback.CONTRACT, _variance_swap.CONTRACT)

"""Contracts on a path of the price. To add one, write its file and list it here."""

from pemc_ray.contracts._asian import CONTRACT as ASIAN
from pemc_ray.contracts._autocall import CONTRACT as AUTOCALL
from pemc_ray.contracts._barrier import CONTRACT as BARRIER
from pemc_ray.contracts._european import CONTRACT as EUROPEAN
from pemc_ray.contracts._lookback import CONTRACT as LOOKBACK
from pemc_ray.contracts._terms import STRIKE
from pemc_ray.contracts._variance_swap import CONTRACT as VARIANCE_SWAP

CONTRACTS = (ASIAN, LOOKBACK, VARIANCE_SWAP, EUROPEAN, BARRIER, AUTOCALL)

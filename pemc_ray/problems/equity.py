"""Every built-in contract under every process of a price.

Programs written for earlier releases take the names for their own contracts from here.
"""

from pemc_ray.contracts import CONTRACTS
from pemc_ray.paths import Contract, bend, growth
from pemc_ray.problems._bermudan import bermudan
from pemc_ray.problems.pairs import combine
from pemc_ray.processes import BASKET, GBM, HESTON, SLV

PROCESSES = (GBM, HESTON, SLV, BASKET)
PROBLEMS = tuple(combine(process, contract) for process in PROCESSES for contract in CONTRACTS)
PROBLEMS += tuple(map(bermudan, PROCESSES))
__all__ = ["BASKET", "GBM", "HESTON", "PROBLEMS", "SLV", "Contract", "bend", "combine", "growth"]

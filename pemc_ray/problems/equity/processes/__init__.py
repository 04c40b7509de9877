"""Processes for the price. To add one, write its file and list it here."""

from pemc_ray.problems.equity.processes._basket import BASKET
from pemc_ray.problems.equity.processes._gbm import GBM
from pemc_ray.problems.equity.processes._heston import HESTON
from pemc_ray.problems.equity.processes._slv import SLV

PROCESSES = (GBM, HESTON, SLV, BASKET)

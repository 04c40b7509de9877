"""Processes for the price. To add one, write its file and list it here."""

from pemc_ray.problems.equity.processes import _gbm, _heston, _slv
from pemc_ray.problems.equity.processes._slv import mixture_surface, surface_of

PROCESSES = (_gbm.PROCESS, _heston.PROCESS, _slv.PROCESS)

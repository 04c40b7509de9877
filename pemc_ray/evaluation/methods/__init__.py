"""The methods. To add one, write its file and list it here, and `auto` will consider it."""

from pemc_ray.evaluation.methods._control import CV
from pemc_ray.evaluation.methods._method import Estimator, Method, offers
from pemc_ray.evaluation.methods._pemc import PEMC
from pemc_ray.evaluation.methods._plain import MC, SOBOL

#: Where pilots cannot tell methods apart, the earlier one wins.
METHODS = [PEMC, CV, SOBOL, MC]

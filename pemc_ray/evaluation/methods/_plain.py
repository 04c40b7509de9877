"""The mean of the payoffs themselves, on independent paths or on scrambled Sobol points."""

from pemc_ray.evaluation.methods._method import Estimator, Method
from pemc_ray.evaluation.sampling import PAYOFFS

MC: Method = Method("mc", lambda _: [Estimator(MC, PAYOFFS, sobol=False)])
SOBOL: Method = Method(
    "sobol",
    lambda samplers: (
        [Estimator(SOBOL, PAYOFFS)]
        if samplers.takes_sobol(PAYOFFS)
        else "needs paths made from normals"
    ),
)

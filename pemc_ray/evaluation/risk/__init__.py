"""Many Greeks from one run. Start at `greeks_of`, in `_run.py`.

A `Source` gives a row of samples for each Greek, by an adjoint or by bumps on shared paths. Where
it leaves a truncation error, it also gives rows that measure that.
"""

from pemc_ray.evaluation.risk._run import greeks_of

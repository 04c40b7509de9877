"""A deliberately poor policy."""

from unittest import mock

import numpy as np

from pemc_ray.evaluation.bounds import _effort


def _guess(sampler, *_):
    weights = dict(_effort.unfitted(sampler))
    rng, last = np.random.default_rng(sampler.seed), max(weights)
    return weights | {last: rng.normal(0, 0.2, weights[last].shape).astype(np.float32)}


def poor_policy():
    """Within this, the value of holding on and the hedge come from random weights."""
    return mock.patch.object(_effort, "fit", _guess)

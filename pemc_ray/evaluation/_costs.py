"""Seconds a sample, without reading the clock: from the samplers' formulas and the manifest."""

from pemc_ray.evaluation._sources import Sources
from pemc_ray.evaluation._terms import Kind
from pemc_ray.store._model import Model

_SOBOL_NORMAL = 1.5e-9
_TALLY = 4e-9
_FUNCTION = 1e-7


def nominal_cost(sources: Sources, kind: Kind, sobol: bool) -> float | None:
    """None where neither the problem nor a model says."""
    source, model = sources[kind], sources.job.model
    measured = model.manifest.costs if isinstance(model, Model) else None
    legs = len(sources.job.legs)
    cost = source.normals_cost if sobol and source.normals_cost is not None else source.cost
    if cost is None:
        if measured is None:
            return None
        cost = legs * {"coupled": measured.path, "draws": measured.draw}.get(kind, measured.plain)
    if measured and kind in ("coupled", "draws"):
        # The predictor was timed on the machine that trained it. `pace` brings that time to the
        # scale of the samplers' formulas.
        pace = measured.pace if sources["coupled"].cost is not None else 1.0
        cost += legs * measured.predict / pace
    if kind in ("coupled", "draws"):
        cost += sources.job.refinement.cost if sources.job.refinement else 0.0
        cost += legs * _FUNCTION * callable(model)
    return cost + _TALLY + (_SOBOL_NORMAL * source.normals if sobol else 0.0)

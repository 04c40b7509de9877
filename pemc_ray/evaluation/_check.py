"""`check`: testing what an unbiased estimate rests on."""

from pemc_ray.core import (
    DEFAULT_RECIPE,
    InputError,
    Policy,
    Problem,
    one_thread,
    recipe_name,
    resolve_seed,
    unknown,
)
from pemc_ray.evaluation._engine import engine_for
from pemc_ray.evaluation.inference import Check
from pemc_ray.problems import resolve


def check(
    problem: str | Problem,
    *,
    recipe: str = DEFAULT_RECIPE,
    seed: int | None = None,
    device: str | None = None,
) -> Check:
    """Test a problem at its defaults and at random θ.

    Coupled and cheap features must have the same joint law, and the simulator must use only the
    generator that it is given. A function of one replication is tested at its defaults, where its
    outputs must have one law with recording and without. A sound problem fails less than once in
    1,000 runs.

    With `device`, "cpu" or "cuda", it also tests the draws that the GPU actor's code makes there.

    Returns:
        A `Check`, with a sentence for each fault that was found.

    Raises:
        SimulationError: The simulator failed, edited θ, or gave output of the wrong shape or that
            is not finite.
    """
    problem = resolve(problem)
    if device not in (None, "cpu", "cuda"):
        raise unknown("device", str(device), ("cpu", "cuda"))
    if device == "cuda":
        from pemc_ray.device import why_no_cuda

        if reason := why_no_cuda():
            raise InputError(f"No GPU can be used here: {reason}. Use device cpu.")
    if isinstance(problem.recipe(recipe := recipe_name(problem, recipe)).predictor, Policy):
        raise InputError("A policy makes no draws, so there are none to check. Use --payments.")
    examine = engine_for(problem).examine
    with one_thread():
        return examine(problem, recipe, resolve_seed(seed), device)

"""`check`: testing what an unbiased estimate rests on."""

import dataclasses
import functools
import pickle
import random
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pemc_ray.core import (
    DEFAULT_RECIPE,
    Array,
    Coupling,
    InputError,
    PemcError,
    Problem,
    Purpose,
    Ranges,
    Recipe,
    Rng,
    Sampler,
    SimulationError,
    Theta,
    WithOutputs,
    blame,
    describe,
    differences,
    draw_theta,
    during,
    guard_coupling,
    guard_payoffs,
    lend,
    one_thread,
    power_of_two,
    resolve_seed,
    select_output,
    stream,
    training_ranges,
    unknown,
)
from pemc_ray.device import Program, traced_draw
from pemc_ray.evaluation.sampling import CAUSE, HEAD, has_own_noise, needs_the_host
from pemc_ray.kernels import normals, scramble_keys
from pemc_ray.problems import FunctionProblem, is_built_in, resolve

T = TypeVar("T")

#: The chance that a sound problem fails. It is shared among the comparisons at every θ.
FALSE_ALARMS = 1e-3
_COMPARISONS = 7
_THETAS = 3
# The most rows in a sample, and the seconds that one may take: in full, and before training.
_FULL, _QUICK = (65_536, 2.0), (16_384, 0.4)
_LEAST_ROWS, _TILE = 128, 4096
# Of a device's float32 arithmetic, on inputs of about unit size.
_ROUNDING = 1e-4


@dataclass(frozen=True, kw_only=True)
class Check:
    """The outcome of `check`."""

    #: A sentence for each fault, which names the feature and θ.
    faults: tuple[str, ...]
    #: The size of the smallest sample. Smaller samples catch only larger faults.
    rows: int
    seed: int
    #: Of a function: each source of randomness, its usual number of draws, and for each output the
    #: share of the variance that it explains alone.
    sources: tuple[dict[str, Any], ...] = ()
    #: What went untested: a function's generators that no control can use, or a device's draws.
    warnings: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.faults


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
    ranges = training_ranges(problem, problem.recipe(recipe))
    if isinstance(problem, FunctionProblem):
        return _of_function(problem, resolve_seed(seed))
    if isinstance(problem, WithOutputs) and not is_built_in(problem):
        # The features are the same for every output, so one output serves.
        names = problem.names(problem.theta())
        problem = select_output(problem, names[0] if len(names) > 1 else None)
    return _check(
        problem, problem.recipe(recipe).newest, resolve_seed(seed), ranges, {}, _FULL, device
    )


def _of_function(problem: FunctionProblem, seed: int) -> Check:
    from pemc_ray.evaluation.replications import examine

    with one_thread():
        found = examine(problem, problem.theta(), seed)
    faults = tuple(fault for comparison in found.comparisons for fault in _compare(*comparison))
    sources, warnings = tuple(found.sources), tuple(found.warnings)
    return Check(faults=faults, rows=found.rows, seed=seed, sources=sources, warnings=warnings)


def require_sound(
    problem: Problem, recipe: Recipe, seed: int, ranges: Ranges, fixed: Theta
) -> None:
    """The quick check that comes before training."""
    if faults := _check(problem, recipe, seed, ranges, fixed, _QUICK).faults:
        raise SimulationError(f"{problem.name} would give biased estimates. {faults[0]}")


def _check(
    problem: Problem,
    recipe: Recipe,
    seed: int,
    ranges: Ranges,
    fixed: Theta,
    most: tuple[int, float],
    device: str | None = None,
) -> Check:
    faults, sizes, warnings = [], [], []
    with one_thread(), during(f"the check (seed {seed})"):
        for index in range(_THETAS):
            rng = stream(seed, Purpose.CHECK, index)
            with blame(fixed, "The recipe's draw"):
                drawn = draw_theta(problem, recipe, rng, ranges, fixed) if index else None
            theta = drawn or problem.theta(fixed)
            rows, found, untested = _at(problem, recipe, theta, rng, most, device)
            warnings += untested
            faults += [f"{fault}\n  at θ: {describe(theta)}" for fault in found]
            sizes.append(rows)
            if faults:
                break
    return Check(faults=tuple(faults), rows=min(sizes), seed=seed, warnings=tuple(warnings[:1]))


def _at(
    problem: Problem,
    recipe: Recipe,
    theta: Theta,
    rng: Rng,
    most: tuple[int, float],
    device: str | None = None,
) -> tuple[int, list[str], list[str]]:
    """The rows in each sample, the faults and the warnings."""
    coupling = guard_coupling(recipe.couple, theta, len(recipe.features))
    # Recipes predict the smoothed payoff, which shares only its mean with the plain one.
    plain = guard_payoffs(problem.smoothed or problem.simulate, theta)
    samplers: dict[str, Sampler[Any]] = {
        "simulator": coupling.paths,
        "cheap draw": coupling.features,
        "plain simulator": plain,
    }
    rows = _affordable(coupling.paths, *most)
    for role, sampler in samplers.items():
        for variant in filter(None, (sampler, _through_normals(sampler))):
            if fault := _generator_fault(variant, rng, min(rows // 8, 256)):
                return rows, [f"The {role} {fault}. Use only the generator that it is given."], []
    if plain.from_normals and has_own_noise(plain.from_normals, plain.normals, rng, HEAD):
        return rows, [f"The simulator {CAUSE}."], []

    names = [*recipe.features, "the payoff"]
    coupled, cheap, payoffs = (_sample(sampler, rng, rows) for sampler in samplers.values())
    comparisons = [("between paths and cheap draws", coupled[:, :-1], cheap, names[:-1])]
    if not coupling.controlled:
        comparisons.append(
            ("between coupled and plain paths", coupled[:, -1:], payoffs, names[-1:])
        )
    for (role, sampler), drawn, columns in zip(
        samplers.items(), (coupled, cheap, payoffs), (names, names[:-1], names[-1:]), strict=True
    ):
        if twin := _through_normals(sampler):
            where = f"between the {role}'s draw and from_normals"
            comparisons.append((where, drawn, _sample(twin, rng, rows), columns))
    faults = [fault for comparison in comparisons for fault in _compare(*comparison)]
    if not device:
        return rows, faults, []
    try:
        program = _traced(recipe.couple(lend(theta)))
    except Exception as error:  # Users' own code may fail in any way.
        return rows, faults, [f"Nothing was tested on {device}, since {needs_the_host(error)}."]
    try:
        faults += _on_device(device, program, coupling, coupled[:, :-1], names[:-1], rng)
    except (PemcError, RuntimeError) as error:  # Torch raises the second.
        faults.append(f"The draws on {device} failed: {error}")
    return rows, faults, []


def _traced(coupling: Coupling) -> Program:
    """Its outputs are X, and then the predictor's inputs."""
    x = traced_draw(coupling.features)
    return Program.of([x, coupling.inputs(+x)] if coupling.inputs else [x])


def _on_device(
    device: str, program: Program, coupling: Coupling, coupled: Array, names: list[str], rng: Rng
) -> Iterator[str]:
    from pemc_ray.device import Batch, launcher

    launch, (rows, count), law = launcher(program, device), coupled.shape, coupling.features
    # Each row has a scramble of its own, so that rows are independent.
    for keys in [None] + [scramble_keys(rng, rows, law.normals)] * bool(law.from_normals):
        outputs = launch(Batch(int(rng.integers(2**63)), 0, rows, keys), len(program.outputs))
        x, inputs = np.split(outputs.float().cpu().numpy().T, [count], axis=1)
        if not (np.isfinite(x).all() and np.isfinite(inputs).all()):
            yield f"The draws on {device} are not all finite."
            return
        yield from _compare(f"between paths and draws on {device}", coupled, x, names)
    if coupling.inputs:
        here = coupling.inputs(x)
        if np.any(np.abs(inputs - here).mean(axis=0) > _ROUNDING * (1 + np.abs(here).mean(axis=0))):
            yield f"The predictor's inputs on {device} differ from the CPUs' by more than rounding."


def _compare(where: str, first: Array, second: Array, names: list[str]) -> Iterator[str]:
    found = differences(first, second, names, FALSE_ALARMS / (_THETAS * _COMPARISONS))
    # A wrong margin upsets every pair that it is in, so pairs count only when margins agree.
    found = [difference for difference in found if len(difference.names) == 1] or found
    worst = {frozenset(difference.names): difference for difference in reversed(found)}
    for difference in sorted(worst.values(), key=lambda d: -d.size)[:5]:
        yield (
            f"The {difference.aspect} of {' and '.join(difference.names)} differs {where}, by "
            f"{difference.size:.1f} standard errors. Both must have exactly the same law."
        )


def _through_normals(sampler: Sampler[T]) -> Sampler[T] | None:
    if (from_normals := sampler.from_normals) is None:
        return None
    return dataclasses.replace(
        sampler, draw=lambda rng, n: from_normals(normals(rng, n, sampler.normals), rng)
    )


def _sample(sampler: Sampler[Any], rng: Rng, rows: int) -> Array:
    tiles = [sampler.draw(rng, min(rows, _TILE)) for _ in range(max(rows // _TILE, 1))]
    return np.concatenate([np.column_stack(t if isinstance(t, tuple) else [t]) for t in tiles])


def _affordable(sampler: Sampler[Any], rows: int, seconds: float) -> int:
    """A call's fixed cost, or one pause of the machine, must not make the check a weak one."""
    cost, batch = sampler.cost, 16
    while not cost:
        spent = _clock(functools.partial(sampler.draw, np.random.default_rng(0), batch))
        if spent > seconds / 16 or batch >= _TILE:
            cost = spent / batch
        batch *= 4
    return min(max(power_of_two(seconds / cost), _LEAST_ROWS), rows)


def _clock(run: Callable[[], object]) -> float:
    return min(timeit.repeat(run, number=1, repeat=2))


def _generator_fault(sampler: Sampler[Any], rng: Rng, rows: int) -> str | None:
    def globals_now() -> tuple[bytes, object]:
        return pickle.dumps(np.random.get_state()), random.getstate()  # noqa: NPY002

    key, before = rng.integers(2**63), globals_now()
    generators = [np.random.default_rng(seed) for seed in (key, key, key // 2)]
    first, again, other = (_sample(sampler, generator, rows) for generator in generators)
    if (after := globals_now()) != before:
        return f"uses {'numpy' if after[0] != before[0] else 'Python'}'s global generator"
    if not np.allclose(first, again, rtol=1e-9, atol=0):
        return "gives different numbers from the same generator, so it has randomness of its own"
    # Columns whose values are all different cannot repeat by chance.
    repeats = (first == other).all(axis=0) & (np.diff(np.sort(first, axis=0), axis=0) > 0).all(
        axis=0
    )
    return (
        "gives the same numbers from any generator, so it has a fixed seed"
        if repeats.any()
        else None
    )

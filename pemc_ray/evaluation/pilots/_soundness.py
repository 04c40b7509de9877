"""Testing what the estimates of a vectorised problem need in order to be unbiased."""

import dataclasses
import functools
import pickle
import random
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from pemc_ray.core import (
    Array,
    Coupling,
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
    draw_theta,
    during,
    guard_coupling,
    guard_payoffs,
    lend,
    one_thread,
    power_of_two,
    seconds_a_sample,
    select_output,
    stream,
    training_ranges,
)
from pemc_ray.device import Program, traced_draw
from pemc_ray.evaluation.inference import THETAS, Check, compare
from pemc_ray.evaluation.sampling import CAUSE, HEAD, has_own_noise, needs_the_host
from pemc_ray.kernels import normals, scramble_keys
from pemc_ray.problems import is_built_in

T = TypeVar("T")

# The most rows in a sample, and the seconds that one may take: in full, and before training.
_FULL, _QUICK = (65_536, 2.0), (16_384, 0.4)
_LEAST_ROWS, _TILE = 128, 4096
# Of a device's float32 arithmetic, on inputs of about unit size.
_ROUNDING = 1e-4


def examine(problem: Problem, recipe: str, seed: int, device: str | None) -> Check:
    ranges = training_ranges(problem, problem.recipe(recipe))
    if isinstance(problem, WithOutputs) and not is_built_in(problem):
        # The features are the same for every output, so one output serves.
        names = problem.names(problem.theta())
        problem = select_output(problem, names[0] if len(names) > 1 else None)
    return _check(problem, problem.recipe(recipe).newest, seed, ranges, {}, _FULL, device)


def surveyed(problem: Problem, thetas: Iterable[Theta], earlier: Sequence[str]) -> Problem:
    return problem  # Its recipes state their features.


def require_sound(
    problem: Problem, recipe: Recipe, seed: int, ranges: Ranges, fixed: Theta
) -> None:
    if is_built_in(problem) or not recipe.predictor.needs.draws:
        return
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
        for index in range(THETAS):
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
    faults = [fault for comparison in comparisons for fault in compare(*comparison)]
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
        yield from compare(f"between paths and draws on {device}", coupled, x, names)
    if coupling.inputs:
        here = coupling.inputs(x)
        if np.any(np.abs(inputs - here).mean(axis=0) > _ROUNDING * (1 + np.abs(here).mean(axis=0))):
            yield f"The predictor's inputs on {device} differ from the CPUs' by more than rounding."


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
    draw = functools.partial(sampler.draw, np.random.default_rng(0))
    cost = sampler.cost or seconds_a_sample(draw, 16, lambda _: seconds / 16)
    return min(max(power_of_two(seconds / cost), _LEAST_ROWS), rows)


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

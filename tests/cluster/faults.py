"""Problems that misbehave on purpose. Processes end only themselves."""

import dataclasses
import os
import signal
from pathlib import Path

import psutil
import ray

import pemc_ray as pemc
from tests.evaluation.toy import CALL


def living(processes):
    return [p for p in processes if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


def first_time(marker):
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def is_actor():
    return ray.is_initialized() and ray.get_runtime_context().get_actor_id() is not None


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def hooked(before_paths=None, before_draws=None, predictor=None, cost=5e-5):
    """The toy call, with functions that actors call before each batch."""

    def hook(sampler, before):
        def draw(rng, n):
            if before and is_actor():
                before()
            return sampler.draw(rng, n)

        return pemc.Sampler(draw, cost=cost)

    recipe = CALL.recipes["independent"]

    def couple(theta):
        coupling = recipe.couple(theta)
        return pemc.Coupling(
            hook(coupling.paths, before_paths), hook(coupling.features, before_draws)
        )

    tuned = dataclasses.replace(recipe, couple=couple, predictor=predictor or recipe.predictor)
    return dataclasses.replace(CALL, recipes={"tuned": tuned})


def on_call(number, action):
    """A hook that acts on its `number`th call in a process."""
    calls = []

    def hook():
        calls.append(None)
        if len(calls) == number:
            action()

    return hook

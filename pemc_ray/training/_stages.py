"""A run's set-up and stages, on Ray or in this process. Ray and torch load only if used."""

import contextlib
import functools
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from pemc_ray.core import Policy, Purpose, one_thread, stream
from pemc_ray.evaluation import Options, engine_for
from pemc_ray.fitting import Lesson, train_policy
from pemc_ray.predictors import Block, Weights, one_pass_fit
from pemc_ray.store import Location, Manifest, Model, open_store
from pemc_ray.training._run_folder import RunFolder
from pemc_ray.training._simulate import local_blocks
from pemc_ray.training._specification import (
    Specification,
    require_parent,
    settings_of,
    with_recorded,
)
from pemc_ray.training._validation import costs, metrics, predictions, unseen

if TYPE_CHECKING:
    from pemc_ray.training._stream import Layout

_logger = logging.getLogger(__name__)

Pipeline: TypeAlias = Callable[["Training"], Model]
#: Each call starts on fresh blocks: a Ray dataset, or without Ray an iterator.
Blocks: TypeAlias = Callable[[], Any]
#: Weights, and the number of samples that they have seen.
Fitted: TypeAlias = tuple[Weights, int]


@dataclass(frozen=True, eq=False, repr=False)
class Training:
    """A run that `train` has checked and set up, and hands to its `pipeline`.

    Call each stage once, on the result of the one before, and return what `publish` returns. The
    results of `simulate` and `fit` are only for passing on. The stages raise what `train` raises.
    """

    _spec: Specification
    _run: RunFolder
    _settings: dict[str, Any]
    _validation: Block
    #: None if the run uses no Ray.
    _layout: "Layout | None"
    _parent: Model | None
    _started: float
    _callbacks: Sequence[Any] = ()

    def simulate(self) -> Blocks:
        """Return the stream of training data. Actors simulate it only as fast as `fit` reads."""
        if not self._layout:
            return functools.partial(local_blocks, self._spec, self._run)
        from pemc_ray.training._stream import stream_blocks

        return stream_blocks(self._spec, self._run, self._layout)

    def fit(self, blocks: Blocks) -> Fitted:
        """Return the predictor, fitted to `blocks`. Each Train worker gets a shard of them."""
        spec, architecture = self._spec, self._spec.recipe.predictor
        with _quiet():
            if fit := one_pass_fit(architecture):
                scales = self._validation.standardisation()
                return fit(architecture, self._read(blocks), scales, spec.seed), spec.samples
            if isinstance(architecture, Policy):
                start, rng = (
                    self._parent.weights if self._parent else None,
                    stream(spec.seed, Purpose.WEIGHTS),
                )
                with one_thread():
                    return train_policy(
                        architecture, self._read(blocks), spec.samples, start, rng
                    ), spec.samples
            return self._descend(blocks)

    def validate(self, fitted: Fitted) -> Model:
        """Return a `Model`, not yet stored, whose manifest has its metrics on unseen θ."""
        weights, seen = fitted
        outputs = predictions(self._spec.recipe.predictor, weights, self._validation)
        settings: dict[str, Any] = {**self._settings, "samples": seen}
        manifest = Manifest(
            **settings,
            metrics=metrics(self._spec.recipe.predictor, self._validation, outputs),
            costs=costs(self._spec, weights),
            training_seconds=round(time.perf_counter() - self._started, 1),
        )
        return Model(manifest, weights, self._run.learning_curve())

    def publish(self, model: Model) -> Model:
        """Add `model` to the store, and return it with its new version."""
        return self._run.shelf.publish(model)

    def _read(self, blocks: Blocks) -> Iterator[Block]:
        """Every block, in this process, with reports of progress."""
        made, count = blocks(), self._spec.blocks
        if self._layout:
            from pemc_ray.training._stream import read_blocks

            made = read_blocks(made, self._validation, self._spec.block_thetas, self._run)
        for index, block in enumerate(made, start=1):
            if index % max(count // 5, 1) == 0:
                _logger.info("%3.0f%%  simulated", min(100 * index / count, 100))
            yield block
        if fault := self._run.fault():
            raise fault

    def _descend(self, blocks: Blocks) -> Fitted:
        import torch

        from pemc_ray.training._descent import descend

        spec, run, recipe = self._spec, self._run, self._spec.recipe
        start = self._validation, self._parent.weights if self._parent else None
        sizes = (spec.samples * spec.epochs, spec.batch_rows, spec.piece, spec.passes, spec.epochs)
        lesson = Lesson(recipe.predictor, *start, *sizes, recipe.precise, spec.seed)
        with run.watched():
            if self._layout:
                from pemc_ray.training._ray_train import train_on_ray

                train_on_ray(lesson, run, blocks, self._layout, spec.block_thetas, self._callbacks)
            else:
                with torch.random.fork_rng(devices=[]):
                    descend(lesson, run, blocks())
        if fault := run.fault():
            raise fault
        if not ((last := run.checkpoint()) and last.done):
            raise KeyboardInterrupt  # Ray Train returns quietly from a run that Ctrl-C has ended.
        return last.under("best."), spec.samples if spec.epochs > 1 else last.seen


def set_up(
    spec: Specification,
    run: RunFolder,
    parent: Model | None,
    recorded: Location | None,
    options: Options,
    started: float,
    callbacks: Sequence[Any] = (),
) -> Training:
    """Check the run, set validation data aside, find room on Ray, and start or resume the run."""
    if parent:
        require_parent(parent, spec)
    # A run goes on with the features that it, or its parent, began with.
    began = (run.settings() or {}).get("features") or (parent and vars(parent.manifest.features))
    if began and began["definition"] in spec.problem.recipe(spec.recipe_name).versions:
        spec = replace(spec, definition=began["definition"])
    if recorded is not None:
        spec = with_recorded(spec, open_store(recorded) / spec.problem.name / spec.recipe_name)
    run.shelf.store.require_writable()
    engine = engine_for(spec.problem)
    engine.require_sound(spec.problem, spec.recipe, spec.seed, spec.ranges, spec.fixed)
    validation, row_cost = unseen(spec, Purpose.VALIDATE, options.workers, options.address)
    layout = None
    if options.workers != 0:
        from pemc_ray.training._stream import lay_out

        stores = [run.shelf.store, *(spec.recorded[:1] if spec.recorded else ())]
        network = not (
            one_pass_fit(predictor := spec.recipe.predictor) or isinstance(predictor, Policy)
        )
        layout = lay_out(stores, options, row_cost, spec.samples, network=network)
    run.begin(settings := settings_of(spec, validation, parent))
    verb, samples = "Resuming" if run.checkpoint() else "Starting", f"{spec.samples:,}"
    _logger.info("%s run %s: %s samples of %s.", verb, run.name, samples, spec.problem.name)
    return Training(spec, run, settings, validation, layout, parent, started, callbacks)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """We report progress and errors ourselves, without Ray's frames."""
    loggers = [logging.getLogger(name) for name in ("ray.data", "ray.train")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

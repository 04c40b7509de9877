"""One worker's descent, which keeps its checkpoints and its learning curve in the run's folder."""

from collections.abc import Callable, Iterator
from typing import Any

from pemc_ray.fitting import Descent, Lesson
from pemc_ray.predictors import Block
from pemc_ray.training._run_folder import RunFolder
from pemc_ray.training._validation import metrics


def descend(
    lesson: Lesson,
    run: RunFolder,
    blocks: Iterator[Block],
    report: Callable[[dict[str, float]], None] | None = None,
    **placement: Any,
) -> None:
    """Every worker calls `report` at each check, with that point of the learning curve."""
    descent = Descent(lesson, run.checkpoint(), **placement)
    for state, loss, predicted in descent.run(blocks, run.fault):
        scores = metrics(lesson.architecture, lesson.validation, predicted)
        check = {"samples": state.seen, "loss": loss, **scores.model_dump()}
        if descent.rank == 0:
            run.add_check(check)
            progress = f"{min(state.seen / lesson.samples, 1):4.0%}  {scores}"
            run.save(state, progress + "  (stopped early)" * descent.stopped_early)
        if report:
            report(check)

"""Reporting how far a study has come, and how narrow its interval is so far."""

import contextlib
import logging
import math
import time
from collections.abc import Sequence
from typing import Any

from pemc_ray.core import SimulationError
from pemc_ray.evaluation.replications._study import Study
from pemc_ray.recording import SURVEYED

_logger = logging.getLogger(__name__)

_SECONDS = 0.5


class Progress:
    def __init__(self, study: Study) -> None:
        self._study, self._shown = study, time.perf_counter()
        #: When the pace is measured from, and how many were done by then.
        self._since = self._shown, 0
        #: The size of the latest estimate, and its half-width.
        self._latest = 0, math.nan

    def show(self, keys: Sequence[Any], count: int) -> None:
        """An estimate is made anew only when the run has doubled, so this costs little."""
        now, study = time.perf_counter(), self._study
        if not _logger.isEnabledFor(logging.INFO) or now - self._shown < _SECONDS:
            return
        run, width = study.runs[keys[0]], ""
        if len(keys) == 1 and len(run) > 1:
            name = next(filter(study.wants, run.names))
            if not self._latest[0] <= len(run) < 2 * self._latest[0]:
                with contextlib.suppress(SimulationError):  # Its lists may all be empty so far.
                    self._latest = len(run), study.point(keys[0], name).result.half_width
            width = f" {name} ± {self._latest[1] * math.sqrt(self._latest[0] / len(run)):.2g},"
        done = sum(len(each) for each in study.runs.values())
        total = done + sum(count - len(study.runs[key]) for key in keys)
        began, before = self._since
        left = (total - done) * (now - began) / max(done - before, 1)
        if not before and done > SURVEYED * len(keys):  # So far it may be mostly the start of Ray.
            self._since = now, done
        _logger.info(
            "%s of %s replications,%s %s left",
            *(f"{done:,}", f"{total:,}", width, _duration(left)),
            extra={"progress": min(done / total, 0.999)},
        )
        self._shown = time.perf_counter()

    def end(self) -> None:
        done = sum(map(len, self._study.runs.values()))
        _logger.info("Made %s replications.", f"{done:,}", extra={"progress": 1})


def _duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}".removeprefix("0:")

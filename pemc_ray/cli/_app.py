"""The `pemc` command. It exits 0 on success, 2 on bad input and 1 on any other failure."""

import contextlib
import gc
import io
import logging
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import typer

from pemc_ray.cli._calibrate import calibrate
from pemc_ray.cli._estimate import estimate
from pemc_ray.cli._models import models, train
from pemc_ray.cli._options import Once
from pemc_ray.cli._printing import json_only
from pemc_ray.cli._problems import check, problems
from pemc_ray.cli._progress import Progress
from pemc_ray.cli._workflows import book, nightly, reproduce
from pemc_ray.core import InputError, PemcError

if TYPE_CHECKING:
    from pemc_ray.training import Pipeline

app = typer.Typer(
    help="Prediction-Enhanced Monte Carlo: unbiased means, with valid intervals, in less time.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for command in (problems, calibrate, train, estimate, check, book, nightly, reproduce):
    app.command(cls=Once)(command)
app.add_typer(models, name="models")


def main(arguments: Sequence[str] | None = None, *, pipeline: "Pipeline | None" = None) -> None:
    """Run the `pemc` command on `arguments`, or on this program's. It ends in `SystemExit`.

    `pemc train` passes `pipeline` on to `train`.
    """
    gc.set_threshold(50_000)  # Imports and compiling make many objects, and little garbage.
    # Output that is redirected on Windows has an encoding that lacks θ, and many users' names.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("pemc_ray"), Progress(sys.stderr)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        given = sys.argv[1:] if arguments is None else arguments
        with json_only() if "--json" in given else contextlib.nullcontext():
            app(arguments, prog_name="pemc", obj=pipeline)
    except (PemcError, OSError) as error:
        handler.clear()
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        handler.clear()
        logger.removeHandler(handler)

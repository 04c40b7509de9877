"""The `pemc` command. It exits 0 on success, 2 on bad input and 1 on any other failure."""

import contextlib
import logging
import sys
from collections.abc import Sequence

import typer

from pemc_ray.cli import _models
from pemc_ray.cli._estimate import estimate
from pemc_ray.cli._printing import json_only
from pemc_ray.cli._problems import problems
from pemc_ray.cli._train import check, train
from pemc_ray.cli._workflows import book, nightly, reproduce
from pemc_ray.core import InputError, PemcError

app = typer.Typer(
    help="Prediction-Enhanced Monte Carlo: unbiased means, with valid intervals, in less time.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for command in (problems, train, estimate, check, book, nightly, reproduce):
    app.command()(command)
app.add_typer(_models.app, name="models")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its code."""
    logger, handler = logging.getLogger("pemc_ray"), logging.StreamHandler(sys.stderr)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        given = sys.argv[1:] if arguments is None else arguments
        with json_only() if "--json" in given else contextlib.nullcontext():
            app(arguments, prog_name="pemc")
    except (PemcError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        logger.removeHandler(handler)

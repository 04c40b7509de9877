"""Recorded samples: a Parquet file for each estimate, with a row for each path.

The columns are `x` (the features), `inputs` (what the predictor reads) and `f`. θ is the same for
all rows, so it stands once, as JSON under the metadata key `pemc`.
"""

import io
import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pydantic

from pemc_ray.core import Array, InputError
from pemc_ray.predictors import Block
from pemc_ray.store._folder import Folder

FORMAT_VERSION = 1


class About(pydantic.BaseModel, frozen=True):
    format_version: int = FORMAT_VERSION
    problem: str
    recipe: str
    definition: str
    features: tuple[str, ...]
    theta: dict[str, Any]
    context: dict[str, list[Any]]
    offset: float
    scale: float
    seed: int


def write_samples(folder: Folder, about: About, columns: Mapping[str, Array]) -> None:
    table = pa.table({name: to_column(values) for name, values in columns.items()})
    buffer = io.BytesIO()
    pq.write_table(table.replace_schema_metadata({"pemc": about.model_dump_json()}), buffer)
    (folder / about.problem / about.recipe).write(
        f"{secrets.token_hex(8)}.parquet", buffer.getvalue()
    )


def sample_files(folder: Folder) -> list[str]:
    """Newest first."""
    files = [e for e in folder.entries() if e.extension == "parquet" and e.base_name[0] != "."]
    return [file.base_name for file in sorted(files, key=lambda e: (-e.mtime_ns, e.base_name))]


def read_samples(folder: Folder, name: str, paths: int) -> tuple[About, Block]:
    """A file as a block with `paths` paths for each copy of its θ."""
    try:
        table = pq.read_table(io.BytesIO(folder.read(name) or b""), use_threads=False)
        about = About.model_validate_json(table.schema.metadata[b"pemc"])
        count = len(table) // paths
        table = table.slice(0, count * paths)
        inputs, payoffs = from_column(table["inputs"]), from_column(table["f"])
    except (pa.ArrowException, OSError, LookupError, TypeError, ValueError):
        raise InputError(f"{folder}/{name} is not a whole file of samples. Remove it.") from None
    if about.format_version > FORMAT_VERSION:
        raise InputError(f"{folder}/{name} comes from a later release. Upgrade pemc-ray.")
    context = {k: np.repeat(np.float32([v]), count, axis=0) for k, v in about.context.items()}  # type: ignore[arg-type]
    targets = ((payoffs - about.offset) / about.scale).reshape(count, paths)
    inputs = inputs.reshape(count, paths, inputs.shape[1]).astype(np.float32)
    offset, scale = np.full(count, about.offset), np.full(count, about.scale)
    return about, Block(context, inputs, targets, offset, scale)


def to_column(values: Array) -> Any:
    """An Arrow column with a row for each entry of the first axis."""
    flat = pa.array(values.ravel())
    width = int(np.prod(values.shape[1:]))
    return flat if values.ndim == 1 else pa.FixedSizeListArray.from_arrays(flat, width)


def from_column(column: Any) -> Array:
    """The inverse of `to_column`, but with each row flat."""
    array = column.combine_chunks()
    if not pa.types.is_fixed_size_list(array.type):
        return np.asarray(array.to_numpy())
    return np.asarray(array.flatten().to_numpy()).reshape(len(array), array.type.list_size)

"""Trained models, their versions and recorded samples, on a disk or in S3. It only appends."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.store._catalogue import find_shelf, find_shelves, summaries
    from pemc_ray.store._folder import Folder, Location, open_store, replacing
    from pemc_ray.store._load import load
    from pemc_ray.store._lock import exclusive
    from pemc_ray.store._manifest import Costs, Features, Manifest, Metrics
    from pemc_ray.store._model import Model, require_match, require_shapes
    from pemc_ray.store._samples import (
        About,
        from_column,
        read_samples,
        sample_files,
        to_column,
        write_samples,
    )
    from pemc_ray.store._shelf import Shelf, require_name

export_lazily(__name__)

"""Type names shared by every layer."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rng: TypeAlias = np.random.Generator
#: Validated parameter values, with every default filled in.
Theta: TypeAlias = Mapping[str, Any]
#: Inclusive training bounds, by the name of a parameter or of a quantity derived from θ.
Ranges: TypeAlias = Mapping[str, tuple[float, float]]

"""Sending users' code to other nodes, which have their packages but not their files.

Each parcel starts with a digest of our own code, and a node whose code differs refuses it.
"""

import io
import random
import socket
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from ray import cloudpickle

from pemc_ray.core import InputError, code_digest, is_installed

_BASE: Any = cloudpickle.CloudPickler
_GLOBAL_GENERATORS = random.seed.__self__, np.random.mtrand._rand  # type: ignore[attr-defined]


def _global_generator(index: int) -> Any:
    return _GLOBAL_GENERATORS[index]


class _Pickler(_BASE):  # type: ignore[misc]
    """`from random import gauss` must mean the worker's global generator, not a copy of ours."""

    def reducer_override(self, value: Any) -> Any:
        for index, generator in enumerate(_GLOBAL_GENERATORS):
            if value is generator:
                return _global_generator, (index,)
        return super().reducer_override(value)


def pack(value: Any) -> bytes:
    """`value`, with whatever it uses of the user's own modules. For transport, never storage."""
    theirs = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if _is_users(module) and module.__name__ == name and name not in theirs
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(file := io.BytesIO()).dump(value)
        return code_digest() + file.getvalue()
    except Exception as error:
        raise InputError(
            f"The problem cannot be sent to Ray workers: {error}. Open files, locks and "
            "connections inside the simulator, not beside it. Or use workers=0."
        ) from error
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def unpack(packed: bytes) -> Any:
    if not packed.startswith(digest := code_digest()):
        raise InputError(
            f"The pemc-ray on {socket.gethostname()}, in {Path(__file__).parents[1]}, is not the "
            "driver's code, and the two could give a wrong answer together. Install the same one "
            "on every node. With the launcher, run `ray down` and start again."
        )
    try:
        return cloudpickle.loads(packed[len(digest) :])
    except Exception as error:
        raise InputError(
            f"A Ray worker cannot load the problem: {error}. Install what it imports on every node."
        ) from error


def _is_users(module: Any) -> bool:
    # Not getattr: lazy modules would load, or invent a name.
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return isinstance(file, str) and file.endswith(".py") and not is_installed(file)

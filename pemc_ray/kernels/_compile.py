"""The two ways in which we compile: a cached kernel, and a helper inlined into one."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds only. Full fastmath would assume away the NaNs that we must report, and
# Python's error model puts a branch in every division, which stops loops from vectorising.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nsz"}, "error_model": "numpy"}


def kernel(function: F) -> F:
    """Compile `function` on first use, and keep the machine code on disk."""
    return cast(F, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))


def inline(function: F) -> F:
    """Compile `function` into its callers, so that their loops over lanes still vectorise."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))

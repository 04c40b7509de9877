"""One thread for linear algebra, since the number of threads changes the last bits of a sum."""

import functools
from contextlib import AbstractContextManager
from typing import Any, cast


def one_thread() -> AbstractContextManager[Any]:
    return cast(AbstractContextManager[Any], _controller().limit(limits=1, user_api="blas"))


@functools.cache
def _controller() -> Any:
    import numpy  # noqa: F401  (It must be loaded to be found.)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()

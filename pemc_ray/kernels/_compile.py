"""How we compile: kernels, which Python calls and the disk keeps, and helpers inlined into them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import codegen, compiler, types

from pemc_ray.kernels._cache import Cache, warn_of_no_cache

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds only. Full fastmath would assume away the NaNs that we must report, and
# Python's error model puts a branch in every division, which stops loops from vectorising.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nsz"}, "error_model": "numpy"}
_OURS = "pemc_ray."


def is_ours(function: Callable[..., Any]) -> bool:
    return str(function.__module__).startswith(_OURS)


def kernel(function: F, *, kept: bool = True, **options: Any) -> F:
    """Compile `function` on first use, and keep the machine code on disk.

    Give it its arrays where you can, since each kind that it allocates takes time to compile.
    """
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS, **options)(function)
    try:
        dispatcher._cache = Cache(function, __file__) if kept else dispatcher._cache
    except RuntimeError:
        warn_of_no_cache("neither the package's folder nor your home can be written")
    return cast(F, dispatcher)


def inline(function: F) -> F:
    """Compile `function` into its callers, so that their loops over lanes still vectorise.

    It may not allocate, and so counts no references. Python itself still calls the plain function.
    """
    dispatcher = helper(function)
    vars(function).update(_dispatcher=dispatcher, _numba_type_=numba.typeof(dispatcher))
    return function


def helper(function: Callable[..., Any]) -> Any:
    """It has no machine code of its own, so only compiled code may call it.

    One from outside is compiled once for all its callers, and so always checks its indices.
    """
    unwrapped = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    options = {"forceinline": True, "_nrt": False, "pipeline_class": _Inlined, **unwrapped}
    dispatcher = numba.njit(**_OPTIONS, **options, boundscheck=not is_ours(function))(function)
    # Numba would compile it again for each constant that it is given, which inlining folds anyway.
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: typed(tuple(map(types.unliteral, args)), kws)
    return dispatcher


class _Unfinished(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Numba would optimise a helper and make machine code of it, and again in each caller."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Inlined(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, _library: Any, *others: Any) -> None:
        super().__init__(typing, target, _Unfinished(target.codegen(), "helper"), *others)

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        # Callers find a function by its entry point, and any new built-in method can stand for one.
        result = super().compile_extra(function)._replace(entry_point=[].clear)
        self.state.targetctx.insert_user_function(
            result.entry_point, result.fndesc, [result.library]
        )
        return result

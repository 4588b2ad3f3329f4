"""Compiling the inner loops of the design with numba. A controller's step is in `optctl.laws`."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numba.extending
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

_SIMD = {"reassoc", "contract"}


class _Cache(FunctionCache):
    """numba's cache on disk, which only saves time: if it fails, the function is compiled."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise anything
            return super().load_overload(*arguments)
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


def jitted(function: Callable[..., Any], **options: Any) -> Any:
    """Return numba's dispatcher for a function; the function itself under NUMBA_DISABLE_JIT."""
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    if dispatcher is not function:
        with suppress(RuntimeError, OSError):  # it has no file, or no folder can be written
            dispatcher._cache = _Cache(function)
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile a function on its first call, and cache the machine code on disk."""
    return cast(Function, jitted(function))


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered to use SIMD. NaN and infinity keep their meaning."""
    return cast(Function, jitted(function, fastmath=_SIMD))


def subroutine(function: Function) -> Function:
    """As `vector_kernel`, for a function that only kernels call, and that creates no array.

    With no entry from Python and no counting of references, it compiles faster.
    """
    options = {"error_model": "numpy", "fastmath": _SIMD, "_nrt": False}
    return cast(Function, numba.extending.register_jitable(**options)(function))

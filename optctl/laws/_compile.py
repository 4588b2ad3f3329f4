"""Running kernels: as numba's machine code, or as plain Python where numba is turned off."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
import numba.extending
import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InputError
from optctl._core.jit import jitted

from ._block import Block, Kind, blocks_in, is_kernel, layout_of, signature_of
from ._numba_types import call_at, numba_type

_ANY_VECTOR = numba.types.Array(numba.float64, 1, "A", readonly=True, aligned=False)
_KEPT: list[Any] = []  # machine code lives only as long as its dispatcher


def compiled(block: Block, name: str) -> Callable[[], int]:
    """Compile a kernel of no arguments and all that it can reach, and return a call of it.

    Nothing is left to compile later, so no step has to wait for the compiler.
    """
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(getattr(block, name))
    if signature_of(getattr(type(block), name))[0]:
        raise InputError(f"the kernel {name} takes arguments; call it from one that takes none")
    _link(frozenset(map(type, blocks_in(block))), name)
    call = partial(_run(), block._address, block._layout.kernels[name])
    vars(call)["block"] = block  # which must live as long as the call does
    return call


def compiled_with_checks(block: Block, name: str, r: Array, y: Array) -> Callable[..., bool] | None:
    """Return a call of a kernel that `compiled` has linked, which first fills `r` and `y`.

    It takes their new values. If one has another size or is not finite, it does not run the
    kernel, and returns False.
    """
    if numba.config.DISABLE_JIT:
        return None
    return partial(_run_checked(), block._address, block._layout.kernels[name], r, y)


@cache
def _link(classes: frozenset[type], name: str) -> None:
    """Fill in the classes' tables, for a kernel and for each name that is used from there on."""
    wanted = [name]
    for name in wanted:  # the list grows
        for cls in classes:
            layout = layout_of(cls)
            if name in layout.kernels:
                owner = next(base for base in cls.__mro__ if name in vars(base))
                wanted += [n for n in _names(vars(owner)[name]) if n not in wanted]
                layout.code[layout.kernels[name]] = _address(owner, name)


@cache
def _names(function: Any) -> frozenset[str]:
    """Return the names in a kernel and in the free kernels that it calls, and tell numba those."""
    names = set(function.__code__.co_names)
    for callee in filter(is_kernel, map(function.__globals__.get, function.__code__.co_names)):
        names |= _registered(callee)
    return frozenset(names)


@cache
def _registered(function: Any) -> frozenset[str]:
    options = {"error_model": "numpy", "_nrt": False, **_checks(function)}
    return _names(numba.extending.register_jitable(**options)(function))


def _checks(function: Any) -> dict[str, bool]:
    """Check the indices in users' kernels. Ours are tested so, and then run without."""
    return {} if function.__module__.startswith("optctl.") else {"boundscheck": True}


@cache
def _address(owner: type, name: str) -> int:
    function = vars(owner)[name]
    arguments, result = signature_of(function)
    kinds = [Kind("block", owner), *arguments.values()]
    dispatcher = jitted(function, _nrt=False, no_cpython_wrapper=True, **_checks(function))
    try:
        dispatcher.compile(numba_type(result)(*map(numba_type, kinds)))
    except (numba.errors.NumbaError, TypeError) as error:
        raise InputError(
            f"the kernel {function.__qualname__} is outside the subset that the manual's page "
            f"on laws describes. numba says: {error}"
        ) from None
    _KEPT.append(dispatcher)
    (code,) = dispatcher.overloads.values()
    return int(code.library.get_pointer_to_function(code.fndesc.llvm_func_name))


def _call(address: int, place: int) -> int:
    return call_at(address, place)


def _copy_and_call(address: int, place: int, r: Array, y: Array, new_r: Any, new_y: Any) -> bool:
    if len(new_r) != len(r) or len(new_y) != len(y):
        return False
    total = 0.0  # which stays 0 only if every value is finite
    for i in range(len(r)):
        r[i] = new_r[i]
        total += 0.0 * r[i]
    for i in range(len(y)):
        y[i] = new_y[i]
        total += 0.0 * y[i]
    if total == 0.0:
        call_at(address, place)
    return total == 0.0


@cache
def _run() -> Any:
    return jitted(_call, _nrt=False).compile((numba.int64, numba.int64))


@cache
def _run_checked() -> Any:
    own = numba.float64[::1]
    arguments = (numba.int64, numba.int64, own, own, _ANY_VECTOR, _ANY_VECTOR)
    return jitted(_copy_and_call, _nrt=False).compile(arguments)

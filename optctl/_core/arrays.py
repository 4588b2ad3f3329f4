"""The one place where numeric arguments are checked and turned into arrays."""

import math
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]


def as_array(value: Any, name: str, *, allow_inf: bool = False, allow_nan: bool = False) -> Array:
    """Return a new C-ordered float array; refuse text, ragged rows, complex numbers and NaN."""
    try:
        raw = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if value is None or raw.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(raw, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must hold real numbers in rows of equal length, but is {value!r:.60}"
        ) from None
    if np.count_nonzero(np.isfinite(array)) == array.size:
        return array
    bad = (np.isnan(array) & (not allow_nan)) | (np.isinf(array) & (not allow_inf))
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        kind = "NaN" if np.isnan(array[index]) else "infinite"
        place = str(list(index)) if index else ""
        raise InputError(f"{name}{place} is {kind}; give a finite number there")
    return array


def as_vector(
    value: Any,
    name: str,
    size: int | None = None,
    *,
    broadcast: bool = False,
    allow_inf: bool = False,
    allow_nan: bool = False,
) -> Array:
    """Return a 1-D array. A single row or column is accepted; `broadcast` repeats one number."""
    array = as_array(value, name, allow_inf=allow_inf, allow_nan=allow_nan)
    if sum(length > 1 for length in array.shape) > 1:
        raise InputError(f"{name} has shape {array.shape}; give a flat list of numbers")
    if broadcast and size is not None and array.size == 1:
        return np.full(size, array.item())
    if size is not None and array.size != size:
        raise InputError(f"{name} has {count(array.size, 'value')}, but needs {size}")
    return array.reshape(-1)


def as_matrix(value: Any, name: str, rows: int | None = None, columns: int | None = None) -> Array:
    """Return a 2-D array. A flat list is a column if only that fits the shape, else a row."""
    array = as_array(value, name)
    given = array.shape
    if array.ndim < 2:
        if array.size == 0:
            array = array.reshape(0 if columns else rows or 0, columns or 0)
        elif (rows == array.size and columns in (None, 1)) or (rows is None and columns == 1):
            array = array.reshape(-1, 1)
        else:
            array = array.reshape(1, -1)
    if array.ndim > 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        sizes = [count(n, w) for n, w in ((rows, "row"), (columns, "column")) if n is not None]
        raise InputError(f"{name} has shape {given}, but needs {' and '.join(sizes) or '2 axes'}")
    return array


def as_weight(value: ArrayLike, name: str, size: int, *, definite: bool = False) -> Array:
    """Return a symmetric positive (semi)definite matrix from a number, a diagonal or a matrix."""
    array = as_array(value, name)
    if array.ndim < 2:
        array = np.diag(as_vector(array, name, size, broadcast=True))
    array = as_matrix(array, name, size, size)
    scale = np.sqrt(np.abs(np.diag(array)))
    scale[scale == 0] = 1.0
    scaled = array / np.outer(scale, scale)
    if not np.allclose(scaled, scaled.T, atol=1e-9):
        raise InputError(f"{name} is not symmetric; give (W + W.T) / 2")
    if np.linalg.eigvalsh(scaled).min(initial=1.0) <= (1e-12 if definite else -1e-9):
        need = "positive definite" if definite else "positive semidefinite"
        raise InputError(f"{name} must be {need}; give each signal a weight above 0")
    return (array + array.T) / 2


def as_positive(value: Any, name: str, *, allow_zero: bool = False) -> float:
    """Return a finite number above zero."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number and abs(value) < 1e308 else math.nan  # type: ignore[operator]
    if not (0 < number < math.inf or (allow_zero and number == 0)):
        least = "0 or more" if allow_zero else "above 0"
        raise InputError(f"{name} must be a finite number, {least}, but is {value!r:.60}")
    return number


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, but is {value!r:.60}")
    return int(value)


def as_multiple(time: float, dt: float, name: str) -> int:
    """Return how many samples of `dt` make up `time`, which must be a whole number of them."""
    samples = round(time / dt)
    if abs(samples * dt - time) > 1e-9 * max(time, dt):
        raise InputError(
            f"{name} ({time:g} s) is not a multiple of the sample time {dt:g} s; "
            "choose a dt that divides it"
        )
    return samples


def frozen(array: Array) -> Array:
    """Make an array read-only, and return it."""
    array.flags.writeable = False
    return array


def count(number: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{number} {noun}{'' if number == 1 else 's'}"

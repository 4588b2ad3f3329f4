"""The tolerance, and arithmetic that knows which results are only rounding.

A number is compared with the size of the terms that it was summed from, and never with a norm
across coordinates. That keeps each decision free of units.
"""

import numpy as np

from optctl._core.arrays import Array

TOLERANCE = 1e-9  # of the set's own width: a smaller feature does not count
ROUNDING = 16 * float(np.finfo(float).eps)  # of a bound's terms: a smaller slack is zero
PARALLEL = 1e-13  # of a coefficient's terms: a smaller coefficient is zero


def snapped(values: Array, noise: Array | float) -> Array:
    """Return the values, with an exact zero for each that is within its noise."""
    return np.where(np.abs(values) <= noise, 0.0, values)


def product(left: Array, right: Array) -> Array:
    """Return `left @ right`, with exact zeros where the terms cancel."""
    return snapped(left @ right, PARALLEL * (np.abs(left) @ np.abs(right)))


def tidied(values: Array) -> Array:
    """Return the values, with 3 in place of 2.999999999999999 and the like."""
    with np.errstate(all="ignore"):
        shift = 10.0 ** (9 - np.floor(np.log10(np.abs(values))))
        short = np.round(values * shift) / shift
        is_near = np.abs(short - values) <= ROUNDING / 4 * np.abs(values)
        return np.where(is_near, short, values) + 0.0


def parallel_to(normal: Array, rays: Array) -> Array:
    """Return a normal that is nearly perpendicular to some rays, corrected to be exactly so.

    A facet that missed a ray by rounding would close an unbounded set somewhere far away.
    """
    terms = rays * normal
    terms /= positive(lengths(terms))[:, None]
    return normal * snapped(1 - np.linalg.lstsq(terms, terms.sum(axis=1), rcond=1e-12)[0], 1e-3)


def lengths(rows: Array) -> Array:
    """Return each row's Euclidean length, without overflow or underflow."""
    return np.hypot.reduce(rows, axis=1, initial=0.0)


def positive(values: Array) -> Array:
    """Return the values with 1 in place of 0, to divide by."""
    return np.where(values > 0, values, 1.0)

"""State-space realizations of transfer matrices with delays."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_array, as_matrix, as_positive, as_vector
from optctl._core.errors import InputError, SizeLimitError

from ._matrices import hold_and_sample

Matrices: TypeAlias = tuple[Array, Array, Array, Array]
MAX_DELAY_STATES = 2000


def realize_first_order(
    gain: ArrayLike, time_constant: ArrayLike, delay: ArrayLike, dt: float | None
) -> Matrices:
    """Realize a table of first-order lags with dead time."""
    gains = as_matrix(gain, "gain")
    lags = _table(time_constant, "time_constant", gains.shape)
    denominator = np.stack([lags, np.ones_like(lags)], axis=-1)
    return realize_transfer(gains[..., None].tolist(), denominator.tolist(), delay, dt)


def realize_transfer(
    numerator: Sequence[Any],
    denominator: Sequence[Any],
    delay: ArrayLike,
    dt: float | None,
    integrator: float = 0.0,
) -> Matrices:
    """Realize a transfer matrix. Each input has one line of past values, which its entries share.

    Entries of a row with the same denominator share their states, so an integrator that is common
    to a row is realized once. One that the numerators cancel is left out; `integrator` is its
    pole, which is 1 for polynomials in `z`.
    """
    numerators = _polynomials(numerator, "numerator")
    p, m = len(numerators), len(numerators[0])
    denominators = _polynomials(denominator, "denominator")
    if (len(denominators), len(denominators[0])) == (1, 1):
        denominators = [denominators[0] * m] * p
    if (len(denominators), len(denominators[0])) != (p, m):
        raise InputError(f"the numerator is {p} by {m}; give one denominator, or one an entry")
    delays = _table(delay, "delay", (p, m))
    rows = (_realize_row(*row, integrator) for row in zip(numerators, denominators, strict=True))
    blocks = [(i, *block) for i, row in enumerate(rows) for block in row]
    A = scipy.linalg.block_diag(np.zeros((0, 0)), *(block[1] for block in blocks))
    B, C, D = np.zeros((len(A), m)), np.zeros((p, len(A))), np.zeros((p, m))
    owner = np.zeros(len(A), dtype=int)
    start = 0
    for i, block_A, block_B, block_D in blocks:
        own = slice(start, start + len(block_A))
        B[own], owner[own] = block_B, i
        C[i, own][:1] = 1.0
        D[i] += block_D
        start = own.stop
    if dt is not None:
        return _sample_with_delays((A, B, C, D), owner, delays, as_positive(dt, "dt"))
    if delays.any():
        raise InputError("a delay needs a sample time; give dt")
    return A, B, C, D


def _table(value: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    array = as_array(value, name)
    if (array < 0).any():
        raise InputError(f"{name} has the negative entry {array.min():g}; give 0 or more")
    return np.full(shape, array.item()) if array.size == 1 else as_matrix(array, name, *shape)


def _polynomials(value: Any, name: str) -> list[list[Array]]:
    """Return a table of polynomials from a table or from a single one."""

    def is_list(item: Any) -> bool:
        return isinstance(item, list | tuple) or np.ndim(item) > 0

    table = value if is_list(value) and any(map(is_list, value)) else [[value]]
    if not all(is_list(row) and len(row) == len(table[0]) and len(row) for row in table):
        raise InputError(f"{name} must be a polynomial, or a table of them with equal rows")
    return [[np.trim_zeros(as_vector(entry, name), "f") for entry in row] for row in table]


def _realize_row(
    numerators: list[Array], denominators: list[Array], integrator: float
) -> list[tuple[Array, Array, Array]]:
    """Return `A, B, D` in observer form (the first state is the output) for each denominator."""
    groups: dict[tuple[float, ...], dict[int, Array]] = {}
    for j, (top, bottom) in enumerate(zip(numerators, denominators, strict=True)):
        require_proper(top, bottom)
        if len(top):
            padded = np.pad(top, (len(bottom) - len(top), 0))
            groups.setdefault(tuple(bottom / bottom[0]), {})[j] = padded / bottom[0]
    blocks = []
    for shared, tops in groups.items():
        bottom, *rows = without_common_root([np.array(shared), *tops.values()], integrator)
        order = len(bottom) - 1
        A, B, D = np.eye(order, k=1), np.zeros((order, len(numerators))), np.zeros(len(numerators))
        A[:, :1] = -bottom[1:, None]
        for j, top in zip(tops, rows, strict=True):
            B[:, j], D[j] = top[1:] - top[0] * bottom[1:], top[0]
        blocks.append((A, B, D))
    return blocks


def require_proper(top: Array, bottom: Array) -> None:
    """Raise if a numerator is of higher degree than its denominator."""
    if not len(bottom) or len(top) > len(bottom):
        raise InputError(
            f"the transfer function {top.tolist()} / {bottom.tolist()} is not proper; "
            "give a denominator of at least the numerator's degree"
        )


def without_common_root(polynomials: list[Array], root: float) -> list[Array]:
    """Divide by `s - root` for as long as that leaves no remainder but rounding in any of them.

    A loop that is written as `L / (1 + L)` has the integrators of `L` above and below.
    """

    def has_root(p: Array) -> bool:
        rounding = len(p) * np.finfo(float).eps * np.polyval(np.abs(p), root)
        return len(p) > 1 and bool(abs(np.polyval(p, root)) <= rounding)

    while all(map(has_root, polynomials)):
        polynomials = [np.polydiv(p, [1.0, -root])[0].astype(float) for p in polynomials]
    return polynomials


def _sample_with_delays(system: Matrices, owner: np.ndarray, delays: Array, dt: float) -> Matrices:
    """Sample exactly. State `s` belongs to output `owner[s]`, and so sees that row's delays."""
    if delays.max(axis=0).sum() / dt > MAX_DELAY_STATES:
        raise SizeLimitError(
            f"the delays need more than {MAX_DELAY_STATES} states at dt = {dt:g}; sample slower"
        )
    whole = np.floor(delays / dt + 1e-9).astype(int)
    fraction = np.where(delays - whole * dt > 1e-9 * dt, delays - whole * dt, 0.0)
    oldest = whole + (fraction > 0)
    A, B, C, D = system
    n, (p, m) = len(A), delays.shape
    first = n + np.concatenate([[0], np.cumsum(oldest.max(axis=0))])
    size = first[-1]

    def column(j: int, age: int) -> int:
        """Return where input j of `age` samples ago stands in `[state, input]`."""
        return int(size + j if age == 0 else first[j] + age - 1)

    update, output = np.zeros((size, size + m)), np.zeros((p, size + m))
    update[:n, :n], full = hold_and_sample(A, B, dt)
    output[:, :n] = C
    for i, j in itertools.product(range(p), range(m)):
        own = np.flatnonzero(owner == i)
        _, late = hold_and_sample(A[np.ix_(own, own)], B[own], dt - fraction[i, j])
        update[own, column(j, whole[i, j])] += late[:, j]
        if fraction[i, j]:
            update[own, column(j, oldest[i, j])] += full[own, j] - late[:, j]
        output[i, column(j, oldest[i, j])] += D[i, j]
    for j in range(m):
        for age in range(first[j + 1] - first[j]):
            update[column(j, age + 1), column(j, age)] = 1.0
    return update[:, :size], update[:, size:], output[:, :size], output[:, size:]

"""Transmission zeros, and the map of poles and zeros."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from optctl._core.arrays import Array
from optctl._core.plotting import panels_for
from optctl.linear import LinearSystem, as_system, balance, minimal_realization

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOLERANCE = 1e-12


def transmission_zeros(system: Any) -> NDArray[np.complex128]:
    """Return the finite `s`, or `z`, at which `[[A - s I, B], [C, D]]` falls below its usual rank.

    The pencil is reduced by the orthogonal method of Emami-Naeini and Van Dooren, so the system
    may have any shape and rank. The zeros are sorted by their real part. Hidden modes are removed
    first; `pole_zero_map` keeps them.

    Examples:
        >>> transmission_zeros(LinearSystem.from_transfer([1.0, -3.0], [1.0, 3.0, 2.0])).round(6)
        array([3.+0.j])
    """
    return _invariant_zeros(minimal_realization(system))


def _invariant_zeros(system: LinearSystem) -> NDArray[np.complex128]:
    A, B, C, D, *_ = balance(system)
    floor = _TOLERANCE * np.linalg.norm(np.block([[A, B], [C, D]]))
    A, B, C, D = _reduce(A, B, C, D, floor)
    A, C, B, D = (M.T for M in _reduce(A.T, C.T, B.T, D.T, floor))
    free = np.linalg.svd(np.hstack([C, D]))[2][len(D) :].T
    first, second = np.hstack([A, B]) @ free, free[: len(A)]
    # Delays put many zeros at the origin, which rounding would scatter over a ring.
    while len(first):
        rank, turn = _split(first.T, floor)
        if rank == len(first):
            break
        rest = np.linalg.svd(second @ turn[:, rank:])[0][:, len(first) - rank :]
        first, second = rest.T @ first @ turn[:, :rank], rest.T @ second @ turn[:, :rank]
    zeros = scipy.linalg.eigvals(first, second) if len(first) else np.empty(0, complex)
    upper = zeros[zeros.imag > 0]
    zeros = np.concatenate([zeros[zeros.imag == 0], upper, upper.conj()])
    return np.sort(np.append(zeros[np.isfinite(zeros)], np.zeros(len(A) - len(first))))


@dataclass(frozen=True, eq=False)
class PoleZeroMap:
    """The poles and the zeros of a system, in `s`, or in `z` if it has a sample time `dt`."""

    poles: NDArray[np.complex128]
    zeros: NDArray[np.complex128]
    dt: float | None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw poles as crosses and zeros as circles, with the edge of the stable region."""
        (panel,) = panels_for(ax)
        edge: dict[str, Any] = {"color": "gray", "linewidth": 1.0}
        if self.dt is None:
            panel.axvline(0.0, **edge)
        else:
            angles = np.linspace(0, 2 * np.pi, 200)
            panel.plot(np.cos(angles), np.sin(angles), **edge)
            panel.set_aspect("equal", adjustable="datalim")
        panel.plot(self.poles.real, self.poles.imag, "x", markersize=8, label="poles")
        panel.plot(self.zeros.real, self.zeros.imag, "o", fillstyle="none", label="zeros")
        panel.set(xlabel="real part", ylabel="imaginary part")
        panel.legend()
        return panel


def pole_zero_map(system: Any) -> PoleZeroMap:
    """Return every pole, and the invariant zeros; `minimal_realization` removes hidden modes.

    Examples:
        >>> both = pole_zero_map(LinearSystem.from_transfer([1.0, 4.0], [1.0, 3.0, 2.0]))
        >>> both.poles.real.round(6), both.zeros.real.round(6)
        (array([-2., -1.]), array([-4.]))
    """
    system = as_system(system)
    return PoleZeroMap(system.poles(), _invariant_zeros(system), system.dt)


def _split(M: Array, floor: float) -> tuple[int, Array]:
    """Return the rank, and an orthogonal matrix whose first columns span the range."""
    left, values, _ = np.linalg.svd(M)
    return int((values > floor).sum()), left


def _reduce(
    A: Array, B: Array, C: Array, D: Array, floor: float
) -> tuple[Array, Array, Array, Array]:
    """Return a system with the same finite zeros whose `D` has full row rank."""
    while True:
        rank, turn = _split(D, floor)
        blind, C, D = turn[:, rank:].T @ C, turn[:, :rank].T @ C, turn[:, :rank].T @ D
        shown, turn = _split(blind.T, floor)
        if not shown:
            return A, B, C, D
        # Outputs without feedthrough pin some states at zero; their equations are new outputs.
        pinned, rest = turn[:, :shown], turn[:, shown:]
        C, D = np.vstack([pinned.T @ A, C]) @ rest, np.vstack([pinned.T @ B, D])
        A, B = rest.T @ A @ rest, rest.T @ B

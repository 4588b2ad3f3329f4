"""Disk margins: how much gain and phase may change together before a loop turns unstable."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_vector
from optctl._core.plotting import panels_for, plain
from optctl.linear import require_stable

from ._frequency import FREQUENCY_LABEL, Complex, Evaluator, checked_grid, default_grid
from ._sensitivity import IF_UNSTABLE, closed, loop_gain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFINED_PEAKS = 4
_PLOTTED_DB = 60.0


@dataclass(frozen=True, eq=False)
class DiskMargin:
    """The loop stays stable under every factor `(2 + (1 - skew) d) / (2 - (1 + skew) d)`.

    Attributes:
        size: The bound on `abs(d)`, a complex number.
        gain_db: The gain may rise or fall by this much.
        phase_degrees: The phase may shift by this much either way.
        frequency: Where the margin is least; `inf` if that is at high frequency.
        sizes: The margin's size at each frequency of `DiskMargins.omega`.
    """

    size: float
    gain_db: float
    phase_degrees: float
    frequency: float
    sizes: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class DiskMargins:
    """The disk margins of a feedback loop.

    Attributes:
        loops: By the name of a signal, the margin when it alone changes.
        multiloop: The margin when all change at once and independently.
        omega: The frequencies of the curves.
    """

    loops: Mapping[str, DiskMargin]
    multiloop: DiskMargin
    omega: Array = field(repr=False)
    _skew: float = field(repr=False)

    def plot(self, ax: Any = None) -> list[Axes]:
        """Draw the gain margin and the phase margin over frequency, in two panels."""
        top, bottom = panels_for(ax, 2, sharex=True)
        together = [("all at once", self.multiloop)] if len(self.loops) > 1 else []
        for name, margin in [*self.loops.items(), *together]:
            gain, phase = _gain_and_phase(margin.sizes, self._skew)
            style = "--" if margin is self.multiloop else "-"
            top.semilogx(self.omega, np.minimum(gain, _PLOTTED_DB), style, label=plain(name))
            bottom.semilogx(self.omega, phase, style)
        top.set(ylabel=f"gain margin [dB, up to {_PLOTTED_DB:g}]", ylim=(0, 1.05 * _PLOTTED_DB))
        bottom.set(xlabel=FREQUENCY_LABEL, ylabel="phase margin [deg]")
        top.legend()
        return [top, bottom]


def disk_margins(
    system: Any,
    controller: Any = None,
    *,
    at: str = "input",
    skew: float = 0.0,
    omega: ArrayLike | None = None,
) -> DiskMargins:
    """Return the margins `1 / max mu(S + (skew - 1) / 2 I)`, where `S = (I + L)^-1`.

    For one loop at a time `mu` is the size of a diagonal entry. For all at once it is the least
    largest singular value under diagonal scaling: exact up to three loops, and safe beyond.

    Args:
        system: The loop gain `L` under negative feedback; or the plant, if a controller is given.
        controller: A controller as for `close_loop`, or a continuous law with matching names.
        at: Whether gain and phase change at the plant's `"input"` or its `"output"`.
        skew: 0 treats a rise and a fall in gain alike; 1 bounds `S`, and -1 bounds `I - S`.
        omega: The frequencies of the curves. The least margin is sought over all frequencies.

    Examples:
        >>> from optctl import LinearSystem
        >>> margin = disk_margins(LinearSystem.from_transfer([25], [1, 10, 10, 10])).multiloop
        >>> round(margin.size, 3), round(margin.gain_db, 2), round(margin.phase_degrees, 1)
        (0.458, 4.05, 25.8)
    """
    S, skew = closed(loop_gain(system, controller, at)), float(as_vector(skew, "skew", 1)[0])
    require_stable(S, "the closed loop", IF_UNSTABLE)
    M = S.replace(D=S.D + (skew - 1) / 2 * np.eye(len(S.D)))
    evaluate = Evaluator(M)
    shown = default_grid(M) if omega is None else checked_grid(omega, M.dt)
    grid = np.unique(np.concatenate([[0.0], default_grid(M, decades=3.0), shown]))
    values = evaluate(grid)

    def margin(part: slice) -> DiskMargin:
        bounds = np.linalg.norm(_scaled(values[:, part, part]), 2, axis=(1, 2))
        peak, where = _peak(lambda w: _mu(evaluate(np.array([w]))[0, part, part]), grid, bounds)
        if M.dt is None and (limit := _mu(M.D[part, part].astype(complex))) > peak * (1 + 1e-12):
            peak, where = limit, math.inf
        with np.errstate(divide="ignore"):
            size, sizes = 1 / np.float64(peak), 1 / bounds[np.searchsorted(grid, shown)]
        gain, phase = _gain_and_phase(np.array(size), skew)
        return DiskMargin(float(size), float(gain), float(phase), where, sizes)

    loops = {name: margin(slice(i, i + 1)) for i, name in enumerate(S.inputs)}
    return DiskMargins(loops, margin(slice(None)), shown, skew)


def _peak(mu: Callable[[float], float], grid: Array, bounds: Array) -> tuple[float, float]:
    """Return the largest `mu` and its frequency, given upper bounds on a grid."""
    values, best = bounds.copy(), 0.0
    for k in np.argsort(-bounds):
        if bounds[k] <= best * (1 + 1e-9):
            break
        values[k] = mu(grid[k])
        best = max(best, values[k])
    found = [(float(values.max()), float(grid[values.argmax()]))]
    padded = np.pad(values, 1)
    tops = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    for k in tops[np.argsort(-values[tops])][:_REFINED_PEAKS]:
        low, high = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
        result = scipy.optimize.minimize_scalar(
            lambda w: -mu(w), bounds=(low, high), options={"xatol": 1e-5 * (high - low)}
        )
        found.append((float(-result.fun), float(result.x)))
    return max(found)


def _scaled(M: Complex) -> Complex:
    """Return each `D M D^-1` of least Frobenius norm (Osborne); for two loops that is optimal."""
    M, size = M.copy(), M.shape[-1]
    for i in list(range(size)) * (1 if size < 3 else 12):
        others = np.arange(size) != i
        floor = 1e-30 * np.abs(M).max(axis=(1, 2)) + 1e-300
        row = np.linalg.norm(M[:, i, others], axis=1) + floor
        column = np.linalg.norm(M[:, others, i], axis=1) + floor
        factor = np.sqrt(column / row)[:, None]
        M[:, i, others] *= factor
        M[:, others, i] /= factor
    return M


def _mu(M: Complex) -> float:
    """Return the least largest singular value of `D M D^-1`, which is convex in `log D`."""
    M = _scaled(M[None])[0]
    start = float(np.linalg.norm(M, 2))
    if len(M) < 3 or not start:
        return start

    def cost(logs: Array) -> tuple[float, Array]:
        left, values, right = np.linalg.svd(M * np.exp((logs[:, None] - logs).clip(-200, 200)))
        return math.log(values[0]), np.abs(left[:, 0]) ** 2 - np.abs(right[0]) ** 2

    return math.exp(scipy.optimize.minimize(cost, np.zeros(len(M)), jac=True, method="BFGS").fun)


def _gain_and_phase(size: Array, skew: float) -> tuple[Array, Array]:
    """Return the largest changes in gain alone, in dB, and in phase alone, that a disk holds."""
    with np.errstate(divide="ignore", invalid="ignore"):
        peak = 2 / size
        # A factor f lies in the disk if peak |f - 1| < |(1 + skew) f + 1 - skew|.
        fall = (peak + 1 + skew) / (peak - 1 + skew)
        rise = (peak + 1 - skew) / (peak - 1 - skew)
        fall = np.where(peak - 1 + skew > 1e-9, fall, np.inf)
        rise = np.where(peak - 1 - skew > 1e-9, rise, np.inf)
        half_sine = 1 / np.sqrt(np.maximum(peak**2 + 1 - skew**2, 1.0))
    return 20 * np.log10(np.minimum(fall, rise)), np.degrees(2 * np.arcsin(half_sine))

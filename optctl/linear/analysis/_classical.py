"""Classical margins: how far gain, phase or dead time alone may change in a stable loop."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from optctl._core.arrays import Array, as_multiple, as_positive
from optctl._core.errors import InputError, OptctlWarning, SizeLimitError
from optctl.linear import LinearSystem

from ._frequency import Complex, Evaluator, default_grid
from ._sensitivity import IF_UNSTABLE, closed, loop_gain
from ._zeros import pole_zero_map

_MOST_TURNS = 2000  # of the phase under a dead time, where the gain still matters


@dataclass(frozen=True)
class ClassicalMargin:
    """The margins of one loop. One that does not exist is `inf`, and its frequency None.

    Attributes:
        gain: The factor nearest to 1 that puts the loop on the edge of stability.
        gain_range: The nearest such factors below 1 and above 1; 0 and `inf` if there are none.
        phase_crossover: The frequency of `gain`, where the phase is -180 degrees.
        phase_degrees: The smallest such change in phase; positive for a lag.
        gain_crossover: Its frequency, where the loop's gain is 1.
        delay: The shortest such further dead time, in the loop's unit of time.
        delay_crossover: Its frequency, which may be another one where the gain is 1.
        is_stable: Whether the closed loop is stable as it stands.
    """

    gain: float
    gain_range: tuple[float, float]
    phase_crossover: float | None
    phase_degrees: float
    gain_crossover: float | None
    delay: float
    delay_crossover: float | None
    is_stable: bool

    @property
    def gain_db(self) -> float:
        """`20 log10 gain`."""
        return 20 * math.log10(self.gain)


def classical_margins(
    system: Any, controller: Any = None, *, at: str = "input", delay: float = 0.0
) -> dict[str, ClassicalMargin]:
    """Return each signal's gain, phase and delay margins, with the other loops closed.

    The gain margin is `1 / |L|` where `L` is real and negative. The phase margin is the angle from
    -1 to `L` where `|L| = 1`, and the delay margin is that angle over its frequency. A warning says
    if the closed loop is unstable already.

    Args:
        system: The loop gain `L` under negative feedback; or the plant, if a controller is given.
        controller: A controller as for `close_loop`, or a continuous law with matching names.
        at: Whether the loop is opened at the plant's `"input"` or its `"output"`.
        delay: A further dead time in a single loop, taken exactly as `exp(-delay s)`. In a sampled
            loop it is a multiple of `dt`.

    Examples:
        >>> integrator = LinearSystem.from_transfer([1], [1, 0])
        >>> margin = classical_margins(integrator, delay=0.5)["u1"]
        >>> round(margin.gain, 4), round(margin.phase_degrees, 2), round(margin.delay, 4)
        (3.1416, 61.35, 1.0708)
    """
    L, delay = loop_gain(system, controller, at), as_positive(delay, "delay", allow_zero=True)
    if delay and len(L.inputs) > 1:
        raise InputError(
            "delay is for a single loop; give each channel of the plant its own, as in "
            "LinearSystem.from_transfer(numerator, denominator, delay, dt=...)"
        )
    if delay and L.dt:
        L, delay = _behind(L, as_multiple(delay, L.dt, "the delay of a sampled loop")), 0.0
    margins = {name: _margin(_alone(L, i), delay) for i, name in enumerate(L.inputs)}
    if not all(margin.is_stable for margin in margins.values()):
        message = f"the closed loop is unstable, so its margins are no reserve; {IF_UNSTABLE}"
        warnings.warn(message, OptctlWarning, stacklevel=2)
    return margins


def _behind(L: LinearSystem, samples: int) -> LinearSystem:
    """Return a sampled loop with a chain of states before its input."""
    assert L.dt
    chain = LinearSystem.from_transfer([1], [1], samples * L.dt, dt=L.dt)
    A = np.block([[L.A, L.B @ chain.C], [np.zeros((samples, len(L.A))), chain.A]])
    B, C = np.vstack([0 * L.B, chain.B]), np.hstack([L.C, L.D @ chain.C])
    return LinearSystem(A, B, C, dt=L.dt, inputs=L.inputs)


def _alone(L: LinearSystem, i: int) -> LinearSystem:
    """Return the gain around one loop while the others are closed."""
    others = np.diag(1.0 * (np.arange(len(L.D)) != i))
    inverse = np.linalg.pinv(np.eye(len(L.D)) + others @ L.D)
    feedback, own = -inverse @ others @ L.C, inverse[:, [i]]
    C, D = L.C + L.D @ feedback, L.D @ own
    return LinearSystem(L.A + L.B @ feedback, L.B @ own, C[[i]], D[[i]], L.dt)


def _margin(L: LinearSystem, delay: float) -> ClassicalMargin:
    evaluate, loop, direct = Evaluator(L), closed(L), float(L.D[0, 0])

    def value(omega: Array) -> Complex:
        return evaluate(omega)[:, 0, 0] * np.exp(-1j * omega * delay)

    def size(omega: Array) -> Array:
        return np.abs(value(omega)) - 1

    grid = _grid(L, loop)
    unit = _roots(size, grid)
    lags = np.angle(-value(unit)) % (2 * np.pi)
    phases = np.degrees(np.angle(-value(unit)))
    if delay:
        grid = _with_turns(grid, size(grid) + 1, delay)
    real = _roots(lambda omega: np.sin(np.angle(value(omega))), grid)
    real = np.append(real, [np.pi / L.dt] if L.dt and grid[-1] * L.dt > 3.14159 else [])
    points = {
        w: v.real
        for w, v in zip(real.tolist(), value(real), strict=True)
        if abs(v.imag) < -1e-4 * v.real
    }
    with suppress(InputError):  # an integrator has no gain at rest
        points[0.0] = L.dc_gain().item()
    if not L.dt:
        points[math.inf] = -abs(direct) if delay else direct
    factors = {float(w): float(-1 / v) for w, v in points.items() if -1e12 < v < -1e-12}
    phase_crossover = min(factors, key=lambda w: abs(math.log(factors[w])), default=None)
    below = max((factor for factor in factors.values() if factor < 1), default=0.0)
    above = min((factor for factor in factors.values() if factor >= 1), default=math.inf)

    none = [(math.inf, None)]
    phase = min([*zip(phases.tolist(), unit.tolist(), strict=True), *none], key=lambda p: abs(p[0]))
    delays = (lags / unit).tolist()
    spare = min([*zip(delays, unit.tolist(), strict=True), *none], key=lambda p: p[0])
    if not L.dt and abs(direct) >= 1:  # any dead time at all turns such a loop unstable
        spare = 0.0, math.inf
    is_stable = loop.is_stable()
    if delay:
        falls = np.sign(size(unit * (1 - 1e-6)) - size(unit * (1 + 1e-6)))
        # As the dead time grows from 0, a pair of poles crosses at each turn of a gain crossover.
        first = (lags + unit * delay) % (2 * np.pi)
        passed = np.ceil((unit * delay - first) / (2 * np.pi))
        is_stable = abs(direct) < 1 and (loop.poles().real >= 0).sum() + 2 * falls @ passed == 0
    gain = math.inf if phase_crossover is None else factors[phase_crossover]
    return ClassicalMargin(gain, (below, above), phase_crossover, *phase, *spare, bool(is_stable))


def _grid(L: LinearSystem, loop: LinearSystem) -> Array:
    """Return frequencies around the poles and zeros of a loop, and the poles of the closed one."""
    zeros = pole_zero_map(L).zeros
    blocks = (np.array([[z.real, z.imag], [-z.imag, z.real]]) for z in zeros[zeros.imag >= 0])
    notches = LinearSystem(scipy.linalg.block_diag(L.A, *blocks), dt=L.dt)
    grid = np.unique(np.concatenate([default_grid(one, 3.0) for one in (notches, loop)]))
    poles = L.poles()
    points = np.exp(1j * grid * L.dt) if L.dt else 1j * grid
    gaps = np.abs(points[:, None] - poles).min(axis=1, initial=np.inf)
    return grid[gaps > 1e-9 * (1 if L.dt else np.maximum(grid, 1e-3 * np.abs(L.A).max(initial=0)))]


def _with_turns(grid: Array, sizes: Array, delay: float) -> Array:
    """Add frequencies for each turn of the phase, up to where the gain is below 1 for good."""
    later = np.maximum.accumulate(sizes[::-1])[::-1]
    matters = (later > np.maximum(1.001 * sizes, sizes[-1] * 1.001)) & (later > 1e-3)
    matters |= (sizes >= 1) & (sizes[-1] < 1)
    top = grid[min(np.flatnonzero(matters).max(initial=0) + 1, len(grid) - 1)] + 6 * np.pi / delay
    if top * delay > 2 * np.pi * _MOST_TURNS:
        raise SizeLimitError(
            f"the dead time turns the phase more than {_MOST_TURNS:,} times while the loop still "
            "has gain; check its unit, or give the loop a lag"
        )
    return np.union1d(grid[grid < top], np.arange(grid[0], top, np.pi / (8 * delay)))


def _roots(function: Callable[[Array], Array], grid: Array) -> Array:
    """Return where a function changes sign, also twice between two points of the grid."""

    def at(omega: float) -> float:
        try:
            return float(function(np.array([omega]))[0])
        except InputError:  # an undamped pole, across which the phase jumps
            return at(omega * (1 + 1e-9))

    values = function(grid)
    sizes, signs = np.abs(values), np.sign(values)
    is_dip = (2 * sizes[1:-1] < np.maximum(sizes[:-2], sizes[2:])) & (signs[:-2] == signs[2:])
    is_dip &= (sizes[1:-1] < np.minimum(sizes[:-2], sizes[2:])) & (sizes[1:-1] > 1e-9)
    dips = [
        scipy.optimize.minimize_scalar(
            lambda omega, k=k: signs[k] * at(omega), bounds=grid[[k, k + 2]], options={"xatol": 0}
        ).x
        for k in np.flatnonzero(is_dip)
    ]
    grid = np.union1d(grid, dips)
    values = function(grid)
    grid, values = grid[np.abs(values) > 1e-11], values[np.abs(values) > 1e-11]
    brackets = (grid[k : k + 2] for k in np.flatnonzero(values[:-1] * values[1:] < 0))
    return np.array([scipy.optimize.brentq(at, *ends, xtol=1e-13 * ends[0]) for ends in brackets])

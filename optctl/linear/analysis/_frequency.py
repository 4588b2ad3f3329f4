"""Frequency responses and the relative gain array."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray

from optctl._core.arrays import Array, as_matrix, as_vector
from optctl._core.errors import InputError
from optctl._core.plotting import panels_for, plain
from optctl.linear import LinearSystem, as_system, balance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Complex: TypeAlias = NDArray[np.complex128]
FREQUENCY_LABEL = "frequency [rad/s]"


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """A transfer matrix over frequency. `values[k, i, j]` leads from input `j` to output `i`.

    Attributes:
        omega: The frequencies in radians per unit of time.
        values: One complex matrix for each.
        system: The system that they belong to.
    """

    omega: Array
    values: Complex
    system: LinearSystem

    @property
    def gain_db(self) -> Array:
        """`20 log10 |values|`."""
        with np.errstate(divide="ignore"):
            return 20 * np.log10(np.abs(self.values))

    @property
    def phase_degrees(self) -> Array:
        """The phase, unwrapped along the frequencies; a negative gain starts near -180."""
        phase = np.degrees(np.unwrap(np.angle(self.values), axis=0))
        return phase - 360.0 * (phase[:1] > 135.0)

    def plot(self, ax: Any = None, label: str | None = None) -> list[Axes]:
        """Draw the Bode plot: a column for each input, and a gain and a phase row for each output.

        To compare systems, pass the axes that one call returns to the next, each with a `label`.
        """
        outputs, inputs = self.system.outputs, self.system.inputs
        panels = panels_for(ax, 2 * len(outputs), len(inputs), sharex=True)
        curves = (("gain [dB]", self.gain_db), ("phase [deg]", self.phase_degrees))
        places = itertools.product(range(len(outputs)), curves, range(len(inputs)))
        for panel, (i, (what, curve), j) in zip(panels, places, strict=True):
            panel.semilogx(self.omega, curve[:, i, j], label=label and plain(label))
            panel.set_ylabel("" if j else f"{plain(outputs[i])}\n{what}")
        for top, bottom, name in zip(panels, panels[-len(inputs) :], inputs, strict=False):
            top.set_title(f"from {plain(name)}")
            bottom.set_xlabel(FREQUENCY_LABEL)
        if label:
            panels[0].legend()
        return panels

    def plot_rga(self, ax: Axes | None = None) -> Axes:
        """Draw the size of each relative gain; a good pairing stays near 1."""
        (panel,) = panels_for(ax)
        sizes = np.abs(rga(self.system, self.omega))
        for (i, output), (j, control) in itertools.product(
            enumerate(self.system.outputs), enumerate(self.system.controls)
        ):
            style = ("-", "--", ":", "-.")[i % 4]
            panel.semilogx(self.omega, sizes[:, i, j], style, label=plain(f"{control} to {output}"))
        panel.set(xlabel=FREQUENCY_LABEL, ylabel="size of the relative gain")
        panel.legend()
        return panel


def frequency_response(system: Any, omega: ArrayLike | None = None) -> FrequencyResponse:
    """Return `C (s I - A)^-1 B + D` at `s = j omega`, or at `z = exp(j omega dt)`.

    Args:
        system: Any linear system.
        omega: Frequencies in radians per unit of time; by default a grid around the poles.

    Examples:
        >>> response = frequency_response(LinearSystem.from_transfer([2.0], [1.0, 1.0]), 1.0)
        >>> response.gain_db.round(2), response.phase_degrees.round(2)
        (array([[[3.01]]]), array([[[-45.]]]))
    """
    system = as_system(system)
    if not system.D.size:
        raise InputError("a frequency response needs an input and an output; give B and C")
    grid = default_grid(system) if omega is None else checked_grid(omega, system.dt)
    values = np.empty((len(grid), *system.D.shape), dtype=complex)
    values[grid > 0] = Evaluator(system)(grid[grid > 0])
    if not grid.all():
        try:
            values[grid == 0] = system.dc_gain()
        except InputError:
            raise _pole_at(0.0) from None
    return FrequencyResponse(grid, values, system)


def rga(system: Any, omega: ArrayLike = 0.0) -> NDArray[Any]:
    """Return Bristol's relative gain array, `G * pinv(G).T` entry by entry, of the controls.

    Args:
        system: A linear system, or a matrix of steady gains. Disturbances are left out.
        omega: One frequency gives one matrix, which is real at rest; several give a stack.

    Examples:
        >>> rga([[12.8, -18.9], [6.6, -19.4]]).round(3)
        array([[ 2.009, -1.009],
               [-1.009,  2.009]])
    """
    if isinstance(system, list | tuple | np.ndarray):
        D = as_matrix(system, "the gain")
        system = LinearSystem(np.zeros((0, 0)), D[:0], D[:, :0], D)
    system = as_system(system)
    response = frequency_response(system.select(inputs=system.controls), omega)
    G, (p, m) = response.values, response.system.D.shape
    # Scaling a side that has full rank changes nothing but the rounding.
    for axis, allowed in ((2, p <= m), (1, m <= p)) * 2:
        sizes = np.abs(G).max(axis=axis, keepdims=True)
        G = G / np.where(allowed & (sizes > 0), sizes, 1.0)
    singular = np.linalg.matrix_rank(G, rtol=1e-13) < min(p, m)
    if singular.any():
        raise InputError(
            f"the gain is singular at the frequency {response.omega[singular.argmax()]:g}, "
            "so it has no relative gains; pick other outputs or controls"
        )
    array = G * np.linalg.pinv(G).swapaxes(1, 2)
    array = array if response.omega.any() else array.real
    return array if np.ndim(omega) else array[0]


class Evaluator:
    """A system's transfer matrix at any frequencies, from one Schur form."""

    def __init__(self, system: LinearSystem) -> None:
        A, B, C, _, _, inputs, outputs = balance(system)
        self._T, turn = scipy.linalg.schur(A, output="complex")
        self._B, self._C = turn.conj().T @ B / inputs, outputs[:, None] * C @ turn
        self._D, self._dt = system.D, system.dt

    def __call__(self, omega: Array) -> Complex:
        T, (n, m) = self._T, self._B.shape
        points = 1j * omega if self._dt is None else np.exp(1j * omega * self._dt)
        gaps = points - np.diag(T)[:, None]
        hit = (np.abs(gaps) <= 1e-14 * np.abs(T).max(initial=0)).any(axis=0)
        if hit.any():
            raise _pole_at(omega[hit.argmax()])
        X, gaps = np.tile(self._B, len(omega)), gaps.repeat(m, axis=1)
        for i in reversed(range(n)):
            X[i] = (X[i] + T[i, i + 1 :] @ X[i + 1 :]) / gaps[i]
        return (self._C @ X).reshape(len(self._C), len(omega), m).swapaxes(0, 1) + self._D


def checked_grid(omega: ArrayLike, dt: float | None) -> Array:
    """Return frequencies from 0 up to the Nyquist frequency."""
    grid = as_vector(omega, "omega")
    if not len(grid) or grid.min() < 0:
        raise InputError("omega must be one or more frequencies, each 0 or more")
    if dt is not None and grid.max() * dt > np.pi * (1 + 1e-9):
        raise InputError(
            f"omega reaches {grid.max():g}, past the Nyquist frequency {np.pi / dt:g} of a system "
            f"sampled at {dt:g}; choose lower frequencies"
        )
    return grid


def default_grid(system: LinearSystem, decades: float = 1.5) -> Array:
    """Return frequencies to some `decades` beyond the poles, with more points at resonances."""
    poles = continuous_poles(system)
    corners = np.abs(poles)
    corners = corners[corners > 1e-9 * corners.max(initial=0)]
    top = np.pi / system.dt if system.dt else None
    if top:  # as many samples of delay as there are states
        corners = np.append(corners, top / (1 + len(system.A)))
    corners = corners if len(corners) else np.ones(1)
    high = top or corners.max() * 10**decades
    low = min(corners.min(), high) / 10**decades
    parts = [np.geomspace(low, high, int(40 * np.log10(high / low)) + 60)]
    if top:  # the phase of a delay falls evenly
        parts.append(np.linspace(low, high, 4 * len(system.A)))
    for pole in poles[poles.imag > np.abs(poles.real)]:
        width = max(abs(pole.real), 1e-6 * pole.imag)
        parts.append(pole.imag + width * np.array([-3, -1, -0.4, -0.02, 0.02, 0.4, 1, 3]))
    grid = np.unique(np.concatenate(parts).clip(low, high))
    return grid[np.abs(1j * grid[:, None] - poles).min(axis=1, initial=np.inf) > 1e-9 * grid]


def continuous_poles(system: LinearSystem) -> Complex:
    """Return the poles in `s`; those of a discrete system's delays are left out."""
    poles = system.poles()
    if system.dt is None:
        return poles
    poles = np.where(np.abs(poles - 1) < 1e-12, 1.0, poles)
    return (np.log(poles[np.abs(poles) > 1e-9]) / system.dt).astype(complex)


def _pole_at(omega: float) -> InputError:
    return InputError(
        f"the system has a pole at the frequency {omega:g}, where its gain is infinite; "
        "choose a frequency beside it"
    )

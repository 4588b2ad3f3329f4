"""Exact input-output linearization, with linear dynamics for each output's error."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike, NDArray

from optctl._core.arrays import Array, as_positive
from optctl._core.errors import InputError, OptctlWarning
from optctl._core.names import index_of, indices_of
from optctl.feedback.linear import Ranges
from optctl.laws import Function
from optctl.plants import NonlinearPlant

from ._error_dynamics import checked_gains, closed_loop_poles
from ._flat_map import InvertingController, flat_state_solver, trouble_text
from ._inversion import Inversion
from ._linearizing_law import LinearizingLaw
from ._normal_form import NormalForm
from ._state_solver import StateSolver, function_of


class ExactLinearization(InvertingController):
    """`u = J(x)^-1 (v - l(x))`, which gives `y_i^(r_i) = v_i`; see `NormalForm`.

    With `e = y - r`, each output gets `v = r^(r_i) - K_I integral(e) - K_P e - K_D e' - ...`. The
    references are the set points `y_ref`, then their derivatives `y_ref_d1`, `y_ref_d2`, ... up to
    the relative degree; `Moves` makes them.

    Args:
        plant: A plant that is affine in its controls.
        dt: The sample time.
        bandwidth: In rad/s, for all outputs or by name: the error's poles are all `-bandwidth`.
        gains: `(K_I, K_P, K_D, ...)` by name, one more than the relative degree; in its place.
        form: `"measured"` evaluates `l` and `J` at the state that it rebuilds from the plant's
            sensors, or reads the whole state if those are too few. `"reference"` evaluates them at
            the state that the reference implies, and measures only the outputs, which must be flat.
        outputs: One for each control; by default the plant's.
        at: The operating point: a steady state, or conditions for `trim`.
        derivative_filter: The time constant of `s / (1 + time s)`, which differentiates the error.
            By default `"measured"` takes the derivatives from the model, and `"reference"` from
            differences.
        ranges: `(lowest, highest)` by the name of a control, in place of the plant's.
        pairs: The control that mainly moves each output. An integrator stops while its control is
            clipped; one without a pair stops while any is.
        clip_first: Controls that, when clipped, give up their paired output so that the other
            outputs stay decoupled.
        hold_at_singularity: Whether to hold the output where `J` is nearly singular or the
            equations have no value, with the status `"fallback"`. By default `step` raises
            `InfeasibleError`; the exported C always holds.

    Attributes:
        normal_form: The relative degrees, the decoupling matrix and the zero dynamics.
        gains: `(K_I, K_P, K_D, ...)` by the name of the output.

    Examples:
        >>> from optctl import simulate
        >>> from optctl.feedback import Moves
        >>> from optctl.plants import GasConditioning
        >>> plant = GasConditioning()
        >>> controller = ExactLinearization(plant, 0.01, bandwidth=2.0)
        >>> moves = Moves({"T": 60, "p": 2, "phi": 50, "W": 30}, [(0.5, 4, {"p": 0.5})])
        >>> run = simulate(plant, controller, moves.profile(controller, 6))
        >>> float(run["p"][-1].round(2)), float(abs(run["phi"] - 50).max().round(1))
        (2.5, 0.0)
    """

    def __init__(
        self,
        plant: NonlinearPlant,
        dt: float,
        *,
        bandwidth: float | Mapping[str, float] | None = None,
        gains: Mapping[str, ArrayLike] | None = None,
        form: str = "measured",
        outputs: str | Iterable[str] | None = None,
        at: Mapping[str, float] | None = None,
        derivative_filter: float | None = None,
        ranges: Ranges = None,
        pairs: Mapping[str, str] | None = None,
        clip_first: str | Iterable[str] = (),
        hold_at_singularity: bool = False,
    ) -> None:
        self._on_reference = bool(index_of(form, ("measured", "reference"), "form"))
        normal = NormalForm(plant, outputs, at=at)
        sensors = () if self._on_reference else _state_sensors(normal)
        measurements = tuple(dict.fromkeys(normal.outputs + sensors))
        self._law = law = LinearizingLaw(on_reference=self._on_reference)
        super().__init__(normal, dt, measurements, ranges, hold_at_singularity, law)
        self.gains = checked_gains(normal.relative_degrees, bandwidth, gains)
        self._filter = dt if derivative_filter is None and self._on_reference else derivative_filter
        if self._filter is not None and as_positive(self._filter, "derivative_filter") < dt:
            raise InputError(f"derivative_filter must be at least the sample time, {dt:g} s")
        self._pair(pairs or {}, clip_first)
        if self._on_reference:
            law.solver, law.known = flat_state_solver(normal), self._layout.lower
        else:
            law.solver = _sensor_solver(normal, sensors)
            law.known = np.array(indices_of(sensors, measurements))
        law.equations, law.inversion = self._build(dt), Inversion(normal._J0, normal._columns)
        self._warn_if_unstable(dt)

    def poles(self, at: Mapping[str, float] | None = None) -> NDArray[np.complex128]:
        """Return the continuous closed loop's poles at a steady state, the least stable first.

        They are those of the error polynomials only in the form `"measured"` without a filter.
        """
        rest = self.normal_form._rest(at)
        return closed_loop_poles(
            self.normal_form, rest, self.gains, self._filter, self._on_reference
        )

    def _pair(self, pairs: Mapping[str, str], clip_first: str | Iterable[str]) -> None:
        outputs, controls = self.normal_form.outputs, self.ports.outputs
        rows = indices_of(pairs, outputs, "output")
        row_of = dict(zip(indices_of(pairs.values(), controls, "control"), rows, strict=True))
        if len(row_of) < len(rows):
            raise InputError("pairs names a control twice; give each output its own")
        law = self._law
        law.stops = np.ones((len(outputs), len(controls)))
        for column, row in row_of.items():
            law.stops[row] = np.arange(len(controls)) == column
        first = list(dict.fromkeys(indices_of(clip_first, controls, "control")))
        for column in first:
            if column not in row_of:
                raise InputError(
                    f"clip_first needs the output that {controls[column]} gives up; add it to pairs"
                )
        law.first_controls = law.is_pinned = np.array(first)
        law.first_outputs, law.pinned = np.array([row_of[j] for j in first]), np.zeros(len(first))

    def _build(self, dt: float) -> Function:
        """Return the law's `equations`, and make room for its `memory`."""
        form, entries = self.normal_form, self._layout.entries
        x, d = form._lie.sx_in()
        coordinates, drift, J = form._lie(x, d)
        m, is_running = len(form.outputs), casadi.SX.sym("is_running")
        sizes = len(entries), len(self.ports.measurements), m, coordinates.numel() - m
        r, y, integrals, filters = (casadi.SX.sym("s", size) for size in sizes)
        errors, v, begin = y[:m] - r[:m], [], 0
        following: list[Any] = []
        for i, (name, degree) in enumerate(form.relative_degrees.items()):
            chain = [integrals[i], errors[i]]
            for k in range(1, degree):
                if self._filter is None:
                    chain.append(coordinates[begin + k] - r[entries.index((name, k))])
                    continue
                lagged = casadi.if_else(is_running, filters[len(following)], chain[-1])
                chain.append((chain[-1] - lagged) / self._filter)
                following.append(lagged + dt * chain[-1])
            feedback = casadi.dot(casadi.DM(self.gains[name]), casadi.vertcat(*chain))
            v.append(r[entries.index((name, degree))] - feedback)
            begin += degree
        wanted: Any = casadi.vertcat(*v)
        system = form._scaled_system(J, wanted - drift)
        kept = casadi.vertcat(*following) if following else filters
        self._law.memory = np.zeros(coordinates.numel() + 1)
        return function_of(
            [x, d, r, y, integrals, filters, is_running], [*system, wanted, dt * errors, kept]
        )

    def _warn_if_unstable(self, dt: float) -> None:
        poles, zeros = self.poles(), self.normal_form.zeros
        margin = 1e-7 * np.abs(poles).max()
        fastest = max(np.abs(np.roots([1, *K[::-1]])).max() for K in self.gains.values())
        if (poles.real > margin).sum() > (zeros.real > margin).sum():
            trouble = (
                f"these gains leave the loop unstable at the operating point (pole "
                f"{poles[0]:.4g}); choose them with bandwidth=, or shorten derivative_filter"
            )
        elif fastest * dt > 0.5:
            trouble = (
                f"an error pole at {fastest:.3g} rad/s is too fast for samples of {dt:g} s, and "
                "the loop may ring or diverge; lower the gains, or dt"
            )
        else:
            return
        warnings.warn(trouble, OptctlWarning, stacklevel=3)

    def _trouble(self) -> str:
        law = self._law
        return trouble_text(self.normal_form, law.trouble, law.solver, law.inversion)


def _state_sensors(form: NormalForm) -> tuple[str, ...]:
    """Return as many sensors as states that fix the state; failing that, the states."""
    plant = form.plant
    x, u, d, _, signals = form._symbols()
    chosen: dict[str, Array] = {}
    for name in sorted(plant.sensors, key=lambda name: name not in plant.states):
        if casadi.depends_on(signals[name], u):
            continue
        slope = casadi.Function("slope", [x, d], [casadi.jacobian(signals[name], x)])
        row = slope(form._x0, form._d0).full().ravel() * form._x_scale
        row /= np.abs(row).max() or 1.0
        if np.linalg.matrix_rank([*chosen.values(), row], tol=1e-6) > len(chosen):
            chosen[name] = row
    return tuple(chosen) if len(chosen) == len(plant.states) else plant.states


def _sensor_solver(form: NormalForm, sensors: tuple[str, ...]) -> StateSolver:
    x, _, d, _, signals = form._symbols()
    failure = f"no state of the plant gives these values of {', '.join(sensors)}; check the sensors"
    read = casadi.vertcat(*(signals[name] for name in sensors))
    return StateSolver(read, x, d, (form._x0, form._d0), form._x_scale, failure)

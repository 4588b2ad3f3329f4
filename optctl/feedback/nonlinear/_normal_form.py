"""Lie derivatives of an input-affine plant: relative degrees, decoupling and zero dynamics."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from optctl._core.arrays import Array, as_vector, count
from optctl._core.errors import InfeasibleError, InputError, OptctlWarning
from optctl._core.names import indices_of, parse_labels
from optctl.laws import compiled
from optctl.plants import NonlinearPlant, SteadyState, scales

from ._inversion import REGULAR, SINGULAR, Inversion

_PROBES, _PROBE_DISTANCE = 6, 0.01


class NormalForm:
    """`y_i^(r_i) = l_i(x) + J_i(x) u` for a plant `dx/dt = f(x) + G(x) u`, `y = h(x)`.

    The relative degree `r_i` counts how often `y_i` is differentiated until a control appears, and
    `J` is the decoupling matrix. Disturbances count as constant. If the degrees add up to less than
    the number of states, the rest are the zero dynamics, and a warning gives their poles.

    `J` counts as nearly singular if `J0^-1 J` has an eigenvalue smaller than 0.001 or a negative
    determinant, with `J0` taken at the operating point. That test does not depend on units.

    Args:
        plant: A plant whose equations are affine in its controls.
        outputs: As many outputs or states as there are controls; by default the plant's outputs.
        at: The operating point: a steady state, or conditions for `trim`; by default nominal.

    Attributes:
        relative_degrees: By the name of the output.
        zeros: The poles of the zero dynamics at the operating point. If there are none, the
            outputs are flat.
        rest: The operating point.

    Raises:
        InfeasibleError: If `J` is singular at the operating point.

    Examples:
        >>> from optctl.plants import GasConditioning
        >>> NormalForm(GasConditioning()).relative_degrees
        {'T': 2, 'p': 2, 'phi': 2, 'W': 1}
    """

    def __init__(
        self,
        plant: NonlinearPlant,
        outputs: str | Iterable[str] | None = None,
        *,
        at: Mapping[str, float] | None = None,
    ) -> None:
        self.plant, self.outputs = plant, _checked_outputs(plant, outputs)
        self.rest = at if isinstance(at, SteadyState) else plant.trim(at)
        self._x0, self._u0, self._d0 = self._split(self.rest)
        sizes = dict(zip(plant.nominal, scales(plant), strict=True))
        self._x_scale = np.maximum([sizes[name] for name in plant.states], np.abs(self._x0))
        self._u_scale = np.array([sizes[name] for name in plant.controls])
        x, u, d, rate, signals = self._symbols()
        if casadi.depends_on(G := casadi.jacobian(rate, u), u):
            bent = next(n for i, n in enumerate(plant.controls) if casadi.depends_on(G[:, i], u))
            raise InputError(
                f"the plant is not affine in {bent}; make {bent} a state that lags behind a new "
                "input, its command"
            )
        drift = casadi.substitute(rate, u, casadi.SX.zeros(u.shape))
        chains = [self._chain(name, signals[name], x, u, d, drift, G) for name in self.outputs]
        self.relative_degrees = {n: len(c) for n, c in zip(self.outputs, chains, strict=True)}
        slope = casadi.jacobian(casadi.vertcat(*(chain[-1] for chain in chains)), x)
        coordinates = casadi.vertcat(*(entry for chain in chains for entry in chain))
        self._lie = casadi.Function("lie", [x, d], [coordinates, slope @ drift, slope @ G])
        self._scale_decoupling()
        self.zeros = self._zero_dynamics()

    def __repr__(self) -> str:
        return f"NormalForm({self.relative_degrees}, {count(len(self.zeros), 'zero')})"

    def decoupling_matrix(
        self, at: Mapping[str, float] | ArrayLike | None = None, *, scaled: bool = False
    ) -> Array:
        """Return `J`, with a row for each output and a column for each control.

        Args:
            at: A steady state, conditions for `trim`, or the state; by default the operating point.
            scaled: Whether to scale it as it is solved, so that near the operating point each row
                and column peaks at 1. Otherwise it is in the units of the plant's signals.

        Raises:
            InfeasibleError: If `J` is nearly singular there.
        """
        if at is None or isinstance(at, Mapping):
            x, _, d = self._split(self._rest(at))
        else:
            x, d = as_vector(at, "the state", len(self._x0)), self._d0
        J = self._lie(x, d)[2].full()
        balanced = J * np.outer(self._rows, self._columns)
        self._solve(np.append(balanced.T, np.zeros(len(J))), x)
        return balanced if scaled else J

    def _rest(self, at: Mapping[str, float] | None) -> SteadyState:
        if at is None:
            return self.rest
        return at if isinstance(at, SteadyState) else self.plant.trim(at, guess=self.rest)

    def _split(self, rest: SteadyState) -> list[Array]:
        groups = self.plant.states, self.plant.controls, self.plant.disturbances
        return [np.array([rest[name] for name in names], dtype=float) for names in groups]

    def _symbols(self) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Return new symbols `x`, `u` and `d`, then `dx/dt` and every signal in terms of them."""
        plant = self.plant
        groups = plant.states, plant.controls, plant.disturbances
        x, u, d = (casadi.SX.sym("s", len(names)) for names in groups)
        names = plant.states + plant.controls + plant.disturbances
        signals = dict(zip(names, casadi.vertsplit(casadi.vertcat(x, u, d)), strict=True))
        rate, y, _ = plant.function()(x, casadi.vertcat(*(signals[n] for n in plant.inputs)))
        return x, u, d, rate, signals | dict(zip(plant.outputs, casadi.vertsplit(y), strict=True))

    def _near(self, function: casadi.Function) -> Array:
        """Return a function's largest magnitudes at a few states around the operating point."""
        offsets = np.random.default_rng(0).uniform(-1, 1, (_PROBES, len(self._x0)))
        states = self._x0 + _PROBE_DISTANCE * self._x_scale * offsets
        values = np.abs([function(x, self._d0).full() for x in [self._x0, *states]])
        return np.nan_to_num(values, posinf=0.0).max(axis=0)

    def _chain(self, name: str, h: Any, x: Any, u: Any, d: Any, drift: Any, G: Any) -> list[Any]:
        """Return an output and those of its derivatives that no control reaches."""
        if casadi.depends_on(h, u):
            raise InputError(
                f"{name} depends directly on a control; choose another output, or make that "
                "control a state that lags behind a new input"
            )
        chain = [h]
        while len(chain) <= x.numel():
            slope = casadi.jacobian(chain[-1], x)
            # Terms that cancel leave rounding, so compare the sum with the size of its terms.
            both = casadi.vertcat(slope @ G, casadi.fabs(slope) @ casadi.fabs(G))
            gain, terms = self._near(casadi.Function("gain", [x, d], [both]))
            if (gain > 1e-10 * terms).any():
                return chain
            chain.append(slope @ drift)
        raise InputError(f"no control moves {name}; choose another output")

    def _scale_decoupling(self) -> None:
        x, d = self._lie.sx_in()
        size = self._near(casadi.Function("J", [x, d], [self._lie(x, d)[2]])) * self._u_scale
        self._rows = 1 / size.max(axis=1)
        peaks = (size * self._rows[:, None]).max(axis=0)
        self._columns = self._u_scale / np.where(peaks > 0, peaks, 1.0)
        self._J0 = self._lie(self._x0, self._d0)[2].full() * np.outer(self._rows, self._columns)
        if not (np.isfinite(self._J0).all() and np.linalg.svd(self._J0)[1][-1] > 1e-8):
            raise InfeasibleError(
                f"the decoupling matrix is singular at the operating point, so the controls cannot "
                f"move {', '.join(self.outputs)} independently; choose another point with at=, "
                "or other outputs"
            )
        self._inversion = Inversion(self._J0, self._columns)

    def _scaled_system(self, J: Any, right: Any) -> list[Any]:
        """Return the symbolic sides of `J u = right`, scaled for `_solve`."""
        rows = casadi.diag(self._rows)
        return [rows @ J @ casadi.diag(self._columns), rows @ right]

    def _solve(self, system: Array, x: Array) -> Array:
        """Return the controls from `_scaled_system`, flat, or raise `InfeasibleError`."""
        inversion = self._inversion
        inversion.system[:] = system
        if (outcome := compiled(inversion, "solve")()) != REGULAR:
            raise InfeasibleError(self._no_controls(outcome, inversion.ratio, x))
        return inversion.u.copy()

    def _no_controls(self, outcome: int, ratio: float, x: Array) -> str:
        if outcome == SINGULAR:
            return (
                f"the decoupling matrix is singular near {self._named(x)}, or on the way "
                f"there: its determinant is {ratio:.2g} times that at the operating point; "
                "keep the reference away from there, or slow it"
            )
        return (
            f"the plant's equations have no finite value at {self._named(x)}; keep the "
            "reference inside the model's domain, and check the sensors"
        )

    def _named(self, x: Array) -> str:
        return ", ".join(f"{n} = {v:.4g}" for n, v in zip(self.plant.states, x, strict=True))

    def _slopes(self, rest: SteadyState) -> list[Array]:
        """Return `A`, `B`, `J`, and the slopes in `x` of the coordinates and of `l + J u`."""
        x, u, d, rate, _ = self._symbols()
        coordinates, drift, J = self._lie(x, d)
        slopes = [casadi.jacobian(rate, x), casadi.jacobian(rate, u), J]
        slopes += [casadi.jacobian(coordinates, x), casadi.jacobian(drift + J @ u, x)]
        return [M.full() for M in casadi.Function("slopes", [x, u, d], slopes)(*self._split(rest))]

    def _zero_dynamics(self) -> Array:
        hidden = len(self._x0) - sum(self.relative_degrees.values())
        if not hidden:
            return np.empty(0)
        A, B, J, C, slope = self._slopes(self.rest)
        held = (A - B @ np.linalg.solve(J, slope)) * self._x_scale / self._x_scale[:, None]
        C = C * self._x_scale
        basis = null_space(C / np.abs(C).max(axis=1, keepdims=True))
        zeros = np.sort(np.linalg.eigvals(basis.T @ held @ basis))
        is_stable = zeros.real.max() < -1e-9 * np.abs(held).max()
        verdict = (
            "they are stable there, but check them over your range"
            if is_stable
            else "they are not stable, so these states can run away; choose other outputs"
        )
        warnings.warn(
            f"holding {', '.join(self.outputs)} leaves zero dynamics in {count(hidden, 'state')}, "
            f"with poles {', '.join(f'{z:.4g}' for z in zeros)} at the operating point: {verdict}",
            OptctlWarning,
            stacklevel=3,
        )
        return zeros


def _checked_outputs(plant: Any, outputs: str | Iterable[str] | None) -> tuple[str, ...]:
    if not isinstance(plant, NonlinearPlant):
        raise InputError(f"expected a NonlinearPlant, but got a {type(plant).__name__}")
    names = plant.outputs if outputs is None else parse_labels(outputs, "outputs")[0]
    indices_of(names, plant.outputs + plant.states, "output")
    if len(names) != len(plant.controls) or not names:
        raise InputError(
            f"the plant has {count(len(plant.controls), 'control')} for "
            f"{count(len(names), 'output')} ({', '.join(names)}); name one output for each control"
        )
    return names

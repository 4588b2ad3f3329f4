"""Linear quadratic Gaussian control with integral action and feedforward."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from optctl._core.arrays import Array, as_matrix, as_positive, as_weight, frozen
from optctl._core.errors import InputError
from optctl._core.names import index_of, indices_of
from optctl.laws import register
from optctl.linear import LinearSystem, as_sensed, close_loop, require_stable

from ._linear_controller import LinearController, Ranges
from ._lqg_law import LqgDesign, assemble, keep_terms, rest_map, sample
from ._model import controls_first, sample_time
from ._riccati import kalman_gain, lqr


@register("lqg", "controller")
class LQG(LinearController):
    """`u = u_d - K (x_hat - x_d) - KI q`, with `dq/dt = r - z` and `x_hat` from a Kalman filter.

    `z` are the controlled outputs, and `(x_d, u_d)` is the model's rest under the references and
    the measured disturbances. `K` and `KI` minimize the integral (or the sum over samples) of
    `e' Q e + q' QI q + v' R v`, where `e = z - r` and `v = u - u_d`. The filter gets the saturated
    input and the integrals are pulled back, so nothing winds up.

    A discrete model gets a discrete design. A continuous one is designed in continuous time and
    the law is sampled by Tustin's rule; if that leaves the loop unstable, it is an error.

    Args:
        model: A system whose outputs are the sensors. Its inputs that are marked as disturbances
            are measured and fed forward; `model.select` leaves them out.
        output_weight: `Q`. Each weight or noise is a number, a diagonal or a matrix.
        input_weight: `R`.
        integral_weight: `QI`. An output whose weight is 0 gets no integrator.
        state_weight: A further weight on `x - x_d`.
        process_noise: On the states, as in `kalman_gain`; by default unit noise on each control.
        sensor_noise: On the outputs.
        controlled: The outputs that follow references; by default all.
        dt: The sample time, for a continuous model.
        ranges: `(lowest, highest)` by the name of a control; by default unbounded.
        tracking_time: The time constant with which saturation pulls the integrals back; by default
            the law's shortest integral time.

    Attributes:
        K: The gain on the estimated state. A discrete model with feedthrough has the last values
            of those inputs as further states, since sensors are read before the new ones act.
        KI: The gain on the integrals.
        L: The observer's gain, as in `kalman_gain`.

    Examples:
        >>> from optctl import simulate
        >>> mass = LinearSystem([[0, 1], [0, 0]], [0, 1], [1, 0], inputs=["force"], outputs=["x"])
        >>> lqg = LQG(mass, output_weight=10.0, dt=0.05, ranges={"force": (-1, 1)})
        >>> float(simulate(mass, lqg, {"x": 2.0}, duration=40.0)["x"][-1].round(3))
        2.0
    """

    def __init__(
        self,
        model: Any,
        *,
        output_weight: ArrayLike = 1.0,
        input_weight: ArrayLike = 1.0,
        integral_weight: ArrayLike = 1.0,
        state_weight: ArrayLike = 0.0,
        process_noise: ArrayLike | None = None,
        sensor_noise: ArrayLike = 1.0,
        controlled: str | Iterable[str] | None = None,
        dt: float | None = None,
        ranges: Ranges = None,
        tracking_time: float | None = None,
    ) -> None:
        given = _design_model(model, dt)
        sensed, names = as_sensed(given), given.select(controlled).outputs
        rest_map(sensed, names)  # its error names the cause; a failed Riccati equation cannot
        n, m = len(given.A), len(given.controls)
        added = np.zeros((len(sensed.A) - n,) * 2)
        QI = as_weight(integral_weight, "integral_weight", len(names))
        summed = np.flatnonzero(np.diag(QI))
        integrated = tuple(names[i] for i in summed)
        K, KI = _regulator(
            sensed.select(names, sensed.controls),
            integrated,
            as_weight(output_weight, "output_weight", len(names)),
            block_diag(as_weight(state_weight, "state_weight", n), added, QI[summed][:, summed]),
            as_weight(input_weight, "input_weight", m, definite=True),
        )
        if process_noise is None:
            W = sensed.B[:, :m] @ sensed.B[:, :m].T
        else:
            W = block_diag(as_weight(process_noise, "process_noise", n), added)
        L = kalman_gain(sensed, W, sensor_noise).gain
        self._adopt(given, (K, KI, L), names, integrated, dt, ranges, tracking_time)

    @classmethod
    def from_gains(
        cls,
        model: Any,
        K: ArrayLike,
        KI: ArrayLike | None,
        L: ArrayLike,
        *,
        controlled: str | Iterable[str] | None = None,
        dt: float | None = None,
        ranges: Ranges = None,
        tracking_time: float | None = None,
    ) -> Self:
        """Return the controller with gains from elsewhere; `KI=None` means no integral action."""
        given = _design_model(model, dt)
        names = given.select(controlled).outputs
        n, m = len(as_sensed(given).A), len(given.controls)
        gains = (
            as_matrix(K, "K", m, n),
            np.zeros((m, 0)) if KI is None else as_matrix(KI, "KI", m, len(names)),
            as_matrix(L, "L", n, len(given.outputs)),
        )
        controller = cls.__new__(cls)
        controller._adopt(
            given, gains, names, () if KI is None else names, dt, ranges, tracking_time
        )
        return controller

    def transfer(self) -> LinearSystem:
        """Return the law as designed: continuous if the model is, with `as_system()`'s signals.

        `transfer().select("u1", "y2")` is one term of the transfer matrix.
        """
        return self._design.system

    def without(self, terms: Mapping[str, str | Iterable[str]]) -> Self:
        """Return a copy in which some controls do not answer some outputs or their references.

        `{"u1": "y2"}` zeroes that entry of the transfer matrix. All other entries and the
        feedforward of the disturbances stay as they are.

        Raises:
            UnstableError: If the model's loop needs those terms.
        """
        if not isinstance(terms, Mapping):
            raise InputError("give the terms as a mapping from controls to outputs: {'u1': 'y2'}")
        outputs, other = self._model.outputs, copy.copy(self)
        other._kept = self._kept.copy()
        for control, unheard in terms.items():
            row = index_of(control, self._model.controls, "control")
            other._kept[row, indices_of(unheard, outputs, "output")] = 0.0
        law = self._full if other._kept.all() else keep_terms(self._full, other._kept, outputs)
        other._become(law, self.dt, "keep more of the terms")
        return other

    def _adopt(
        self,
        model: LinearSystem,
        gains: tuple[Array, Array, Array],
        controlled: tuple[str, ...],
        integrated: tuple[str, ...],
        dt: float | None,
        ranges: Ranges,
        tracking_time: float | None,
    ) -> None:
        if tracking_time is not None:
            tracking_time = as_positive(tracking_time, "tracking_time")
        self.K, self.KI, self.L = map(frozen, gains)
        self._model, self._ranges = model, copy.deepcopy(ranges)
        self._kept = np.ones((len(model.controls), len(model.outputs)))
        self._full = assemble(as_sensed(model), gains, controlled, integrated, tracking_time)
        remedy = "check the gains and their signs"
        if model.dt is None:
            remedy = "sample faster, design on model.discretize(dt), or check any given gains"
        self._become(self._full, dt, remedy)

    def _become(self, design: LqgDesign, dt: float | None, remedy: str) -> None:
        """Become the controller that runs this law."""
        dt = sample_time(self._model, dt, "LQG")
        law, E = sample(design, dt)
        require_stable(close_loop(self._model, law), f"the loop, sampled every {dt:g} s,", remedy)
        self._design = design
        super().__init__(law, references=len(design.controlled), E=E, ranges=self._ranges)


def _design_model(system: Any, dt: float | None) -> LinearSystem:
    """Return the model that the gains are for: if discrete, at the controller's sample time."""
    model = controls_first(system)
    if not (model.controls and model.outputs and len(model.A)):
        raise InputError("LQG needs a model with a state, a control and an output")
    return model if dt is None or model.dt is None else model.discretize(dt)


def _regulator(
    model: LinearSystem, integrated: tuple[str, ...], Q: Array, on_states: Array, R: Array
) -> list[Array]:
    """Return `K` and `KI`. `on_states` weighs the model's states and then the integrals."""
    n, k, rows = len(model.A), len(integrated), indices_of(integrated, model.outputs)
    step = model.dt or 1.0
    A = block_diag(model.A, np.eye(k) if model.dt else np.zeros((k, k)))
    A[n:, :n] = -step * model.C[rows]
    whole = LinearSystem(A, np.vstack([model.B, -step * model.D[rows]]), dt=model.dt)
    C, D = np.pad(model.C, ((0, 0), (0, k))), model.D
    return np.hsplit(lqr(whole, C.T @ Q @ C + on_states, R + D.T @ Q @ D, C.T @ Q @ D).gain, [n])

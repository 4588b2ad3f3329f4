"""State estimation: the Luenberger observer and the stationary Kalman filter."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from optctl._core.arrays import Array, as_matrix, as_weight, frozen
from optctl._core.errors import InputError
from optctl._core.names import indices_of
from optctl.feedback.linear import LinearController, kalman_gain, sample_time
from optctl.linear import LinearSystem, as_system, require_stable


class Observer(LinearController):
    """`x = p + L (y - C p - D u)` with `p = A x_last + B u`: Luenberger's observer, sampled.

    `u` holds all the inputs, as applied over the last sample. `L` is given, or places `poles`, or
    else is the stationary Kalman filter's. As the first part of a `Series` it hands its estimate
    to the parts after it under the names of the model's states. A state that is itself a sensor
    is called `NAME_estimate`, so that those parts still get the reading. While a measurement is
    missing, the estimate follows the model under the inputs that came with the last one.
    `simulate` records the estimates as `NAME_estimate`.

    Args:
        model: Any linear system.
        measured: The outputs that have a sensor; by default all. The others are estimated, and
            follow the states and the biases in `state`.
        poles: Those of the error, one for each state and bias; in `s` if the model is continuous.
        gain: `L`, for the sampled model with its biases.
        process_noise: The covariance of one sample's noise on the states, as a number, a diagonal
            or a matrix; by default that of unit noise on each input.
        sensor_noise: The covariance of the noise on the sensors.
        bias: Inputs or outputs with an unknown constant offset, which is estimated as the further
            state `NAME_bias`. With one for each sensor, the fit to them has no steady error.
        bias_noise: The covariance of each bias's drift over one sample.
        dt: The sample time, for a continuous model.

    Attributes:
        L: The gain.

    Examples:
        >>> cart = LinearSystem([[1, 1], [0, 1]], [0, 1], [1, 0], dt=1.0, states=["x", "speed"])
        >>> observer = Observer(cart, poles=[0.0, 0.0])
        >>> [observer.estimate(x, 0.0).round(6) for x in (3.0, 5.0)][-1]
        array([5., 2.])
    """

    def __init__(
        self,
        model: Any,
        *,
        measured: str | Iterable[str] | None = None,
        poles: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        process_noise: ArrayLike | None = None,
        sensor_noise: ArrayLike = 1.0,
        bias: str | Iterable[str] = (),
        bias_noise: ArrayLike = 1.0,
        dt: float | None = None,
    ) -> None:
        if sum(choice is not None for choice in (poles, gain, process_noise)) > 1:
            raise InputError("give only one of poles, gain and process_noise")
        given = as_system(model)
        plain = given.discretize(sample_time(given, dt, "an observer"))
        whole = _with_biases(plain, bias)
        sensed = whole.select(measured)
        A, C = sensed.A, sensed.C
        if (biases := len(A) - len(plain.A)) > len(C):
            raise InputError(f"{biases} biases cannot be told apart; keep one a sensor at most")
        if gain is not None:
            L = as_matrix(gain, "gain", len(A), len(C))
        elif poles is not None:
            L = _place(A, C @ A, _in_z(poles, len(A), None if given.dt else plain.dt))
        else:
            W = plain.B @ plain.B.T if process_noise is None else process_noise
            drift = as_weight(bias_noise, "bias_noise", biases)
            noise = block_diag(as_weight(W, "process_noise", len(plain.A)), drift)
            L = kalman_gain(sensed, noise, sensor_noise).gain
        self.L = frozen(L)
        law = _law(whole, sensed, L)
        require_stable(law, "the estimation error", "choose another gain, or stable poles")
        unaided = _law(whole, sensed, 0 * L)
        coast = np.hstack([unaided.A, unaided.B])
        super().__init__(law, references=0, coast=coast, looks_back=True)

    def estimate(self, measurement: ArrayLike, inputs: ArrayLike | None = None) -> Array:
        """Take a step, given the inputs that led to this measurement, and return `state`."""
        self.step((), measurement, inputs)
        return self.state


def _law(whole: LinearSystem, sensed: LinearSystem, L: Array) -> LinearSystem:
    """Return the system from the sensors and the last inputs whose state is the estimate."""
    known = sensed.outputs + whole.states + whole.inputs
    others = whole.select([n for n in whole.outputs if n not in known])
    kept, k = np.eye(len(L)) - L @ sensed.C, len(others.C)
    shown = np.vstack([np.eye(len(L)), others.C])
    B = shown @ np.hstack([L, kept @ whole.B - L @ sensed.D])
    B[len(L) :, len(sensed.C) :] += others.D
    names = [f"{name}_estimate" if name in sensed.outputs else name for name in whole.states]
    A, C = np.pad(shown @ kept @ whole.A, ((0, 0), (0, k))), np.zeros((0, len(B)))
    signals: dict[str, Any] = {"inputs": sensed.outputs + whole.inputs, "units": whole.units}
    signals |= {"states": [*names, *others.outputs], "disturbances": whole.inputs}
    x0, u0 = np.append(whole.x0, others.y0), np.append(sensed.y0, whole.u0)
    return LinearSystem(A, B, C, dt=whole.dt, x0=x0, u0=u0, **signals)


def _with_biases(model: LinearSystem, bias: str | Iterable[str]) -> LinearSystem:
    """Return the model with a constant state for the offset of each named input or output."""
    signals = model.inputs + model.outputs
    chosen = indices_of(bias, signals, "input or output")
    (n, m), p, k = model.B.shape, len(model.C), len(chosen)
    on_inputs, on_outputs = np.split(np.eye(m + p)[:, chosen], [m])
    return model.replace(
        A=np.block([[model.A, model.B @ on_inputs], [np.zeros((k, n)), np.eye(k)]]),
        B=np.vstack([model.B, np.zeros((k, m))]),
        C=np.hstack([model.C, model.D @ on_inputs + on_outputs]),
        states=[*model.states, *(f"{signals[i]}_bias" for i in chosen)],
        x0=np.concatenate([model.x0, np.zeros(k)]),
    )


def _in_z(poles: Any, n: int, dt: float | None) -> Any:
    """Return checked discrete poles; `dt` is given if they are continuous."""
    try:
        values = np.ravel(np.asarray(poles, dtype=complex))
    except (TypeError, ValueError):
        raise InputError(f"poles must be a list of numbers, but is {poles!r:.60}") from None
    if len(values) != n or not np.isfinite(values).all():
        raise InputError(f"poles needs {n} finite values, one for each state and bias")
    if not np.allclose(np.sort(values), np.sort(values.conj())):
        raise InputError("complex poles must come in conjugate pairs")
    if (values.real >= 0 if dt else np.abs(values) >= 1).any():
        region = "left of the imaginary axis" if dt else "inside the unit circle"
        raise InputError(f"the poles must lie {region} for this model")
    return np.exp(values * dt) if dt else values


def _place(A: Array, C: Array, poles: Any) -> Array:
    """Return the `L` that gives `A - L C` these poles."""
    from scipy.signal import place_poles

    # Fast sampling crowds all poles near 1; moved to the origin and scaled, they stand apart.
    n, size = len(A), np.abs(poles - 1).max()
    shifted, wanted = (A - np.eye(n)) / size, (poles - 1) / size
    try:
        with warnings.catch_warnings(action="ignore"):
            if len(C) == 1:  # Ackermann's formula, which also places repeated poles
                powers = [np.linalg.matrix_power(shifted, i) for i in range(n + 1)]
                last = np.linalg.solve(np.vstack([C @ M for M in powers[:n]]), np.eye(n)[:, -1:])
                L = np.tensordot(np.poly(wanted).real[::-1], powers, 1) @ last
            else:
                L = place_poles(shifted.T, C.T, np.real_if_close(wanted)).gain_matrix.T
            if np.allclose(np.poly(shifted - L @ C), np.poly(wanted), rtol=1e-4, atol=0):
                return size * L
    except (ValueError, np.linalg.LinAlgError):
        pass
    raise InputError(
        "these poles cannot be placed: the sensors must show every state and bias, the model may "
        "have no delay, and with several sensors no pole may repeat more often than there are "
        "sensors; leave poles out to get the Kalman filter"
    )

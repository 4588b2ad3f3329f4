"""The optimal state feedback and the optimal observer, from checked Riccati equations."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray

from optctl._core.arrays import Array, as_matrix, as_weight
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.names import indices_of
from optctl.linear import LinearSystem, as_system

MAX_STATES = 1000
_RESIDUAL = 1e-6


class OptimalGain(NamedTuple):
    """What `lqr` and `kalman_gain` return.

    Attributes:
        gain: The state feedback, or the observer's gain.
        P: The stabilizing solution of the Riccati equation.
        poles: The poles of the regulated system, or of the estimation error.
    """

    gain: Array
    P: Array
    poles: NDArray[np.complex128]


def lqr(
    system: Any,
    state_weight: ArrayLike,
    input_weight: ArrayLike,
    cross_weight: ArrayLike | None = None,
) -> OptimalGain:
    """Return the `K` of `u = -K x` that minimizes the sum or integral of `x'Qx + u'Ru + 2 x'Nu`.

    This is Kalman's linear quadratic regulator. `x` and `u` are deviations from the operating
    point, `u` leaves out the disturbances, and the least cost from `x` is `x'Px`.

    Args:
        system: A continuous or discrete system.
        state_weight: `Q`, as a number, a diagonal or a matrix.
        input_weight: `R`, likewise; positive definite in continuous time.
        cross_weight: `N`, one row a state; zero by default.

    Examples:
        >>> mass = LinearSystem([[0.0, 1.0], [0.0, 0.0]], [0.0, 1.0])
        >>> lqr(mass, [1.0, 0.0], 1.0).gain.round(4)
        array([[1.    , 1.4142]])
    """
    model = as_system(system)
    B = model.B[:, indices_of(model.controls, model.inputs)]
    n, m = B.shape
    Q = as_weight(state_weight, "state_weight", n)
    R = as_weight(input_weight, "input_weight", m, definite=model.dt is None)
    N = np.zeros((n, m)) if cross_weight is None else as_matrix(cross_weight, "cross_weight", n, m)
    as_weight(np.block([[Q, N], [N.T, R]]), "the whole weight [[Q, N], [N', R]]", n + m)
    failure = (
        "no state feedback is both optimal and stable; the controls must reach every mode that "
        "does not decay, and the weights must see every mode on the edge of stability"
    )
    return _solve(model.A, B, Q, R, N, model.dt, failure)


def kalman_gain(system: Any, process_noise: ArrayLike, sensor_noise: ArrayLike) -> OptimalGain:
    """Return the gain `L` of the stationary Kalman filter, the observer of least error variance.

    In continuous time `dx/dt = A x + B u + L (y - C x - D u)`, and the noises are intensities. In
    discrete time they are covariances of one sample, and `L` corrects the current estimate,
    `x = p + L (y - C p - D u)`, from the prediction `p+ = A x + B u`. `P` is the error covariance
    of `p`, and `A @ L` the gain of the one-step predictor.

    Args:
        system: A continuous or discrete system, all of whose outputs are measured.
        process_noise: Of the noise on the states, as a number, a diagonal or a matrix. For noise
            of covariance `W` on the inputs, give `B @ W @ B.T`.
        sensor_noise: Of the noise on the outputs; positive definite in continuous time.

    Examples:
        >>> drift = LinearSystem([[1.0]], dt=1.0)
        >>> kalman_gain(drift, 1.0, 1.0).gain.round(4)
        array([[0.618]])
    """
    model = as_system(system)
    C, (p, n) = model.C, model.C.shape
    W = as_weight(process_noise, "process_noise", n)
    V = as_weight(sensor_noise, "sensor_noise", p, definite=model.dt is None)
    failure = (
        "no observer is both optimal and stable; the outputs must show every mode that does not "
        "decay, and process_noise must reach every mode on the edge of stability"
    )
    dual, P, poles = _solve(model.A.T, C.T, W, V, np.zeros((n, p)), model.dt, failure)
    L = dual.T if model.dt is None else np.linalg.solve(C @ P @ C.T + V, C @ P).T
    return OptimalGain(L.astype(float), P, poles)


def _solve(
    A: Array, B: Array, Q: Array, R: Array, N: Array, dt: float | None, failure: str
) -> OptimalGain:
    """Return the stabilizing solution, or raise `failure`."""
    if len(A) > MAX_STATES:
        raise SizeLimitError(
            f"a Riccati equation may have up to {MAX_STATES} states, but this has {len(A)}; "
            "if they are delays, sample slower"
        )
    if not B.size:
        raise InputError("an optimal gain needs a state, and a control or a measured output")
    solve = scipy.linalg.solve_continuous_are if dt is None else scipy.linalg.solve_discrete_are
    for balanced in (True, False):  # each fails on some problems that the other solves
        try:
            with warnings.catch_warnings(action="ignore"):
                P = solve(A, B, Q, R, s=N, balanced=balanced)
                if dt is None:
                    K = np.linalg.solve(R, B.T @ P + N.T)
                    terms = [Q, A.T @ P, P @ A, -K.T @ R @ K]
                else:
                    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
                    terms = [Q, A.T @ P @ A, -P, -(A.T @ P @ B + N) @ K]
            loop = LinearSystem(A - B @ K, dt=dt)
        except (np.linalg.LinAlgError, ValueError):
            continue
        if loop.is_stable() and np.abs(sum(terms)).max() <= _RESIDUAL * np.abs(terms).max():
            return OptimalGain(K.astype(float), P, loop.poles())
    raise InputError(failure)

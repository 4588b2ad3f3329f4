"""The gains on the outputs' errors under exact linearization, and the poles that they give."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optctl._core.arrays import Array, as_positive, as_vector, frozen
from optctl._core.errors import InputError
from optctl._core.names import indices_of
from optctl.plants import SteadyState

from ._normal_form import NormalForm


def checked_gains(
    degrees: Mapping[str, int],
    bandwidth: float | Mapping[str, float] | None,
    gains: Mapping[str, ArrayLike] | None,
) -> dict[str, Array]:
    """Return `(K_I, K_P, K_D, ...)` for each output: those given, else from its bandwidth."""
    if not isinstance(gains, Mapping | None):
        raise InputError("gains must map outputs to (K_I, K_P, K_D, ...)")
    given = gains or {}
    if not isinstance(bandwidth, Mapping):
        bandwidth = {} if bandwidth is None else dict.fromkeys(degrees, bandwidth)
    indices_of([*given, *bandwidth], list(degrees), "output")
    checked = {}
    for name, degree in degrees.items():
        if name in given:
            what = f"the gains (K_I, K_P, ...) of {name}, whose relative degree is {degree},"
            checked[name] = frozen(as_vector(given[name], what, degree + 1))
        elif name in bandwidth:
            pole = -as_positive(bandwidth[name], f"the bandwidth of {name}")
            checked[name] = frozen(np.poly([pole] * (degree + 1))[:0:-1].astype(float))
        else:
            raise InputError(f"{name} has no gains; give bandwidth= in rad/s, or gains=")
    return checked


def closed_loop_poles(
    form: NormalForm,
    rest: SteadyState,
    gains: Mapping[str, Array],
    filter_time: float | None,
    on_reference: bool,
) -> NDArray[np.complex128]:
    """Return the poles of the plant with the integrators and the derivative filters."""
    form.decoupling_matrix(rest)  # raises if it is singular there
    A, B, J, coordinates, slope = form._slopes(rest)
    n, most = len(A), len(A) + len(coordinates)
    unit, errors = np.eye(most), iter(np.pad(coordinates, ((0, 0), (0, most - n))))
    v = np.zeros((len(J), most))  # rows over the states of the plant, then the others
    rates: list[Array] = []
    for row, (K_I, K_P, *higher) in zip(v, gains.values(), strict=True):
        error = next(errors)
        row -= K_P * error
        if K_I:
            row -= K_I * unit[n + len(rates)]
            rates.append(error)
        for gain in higher:
            from_model = next(errors)
            if filter_time is None:
                error = from_model
            else:
                error = (error - unit[n + len(rates)]) / filter_time
                rates.append(error)
            row -= gain * error
    if not on_reference:
        v[:, :n] -= slope
    loop = np.vstack([A @ unit[:n] + B @ np.linalg.solve(J, v), *rates])
    return np.sort(np.linalg.eigvals(loop[:, : len(loop)]).astype(complex))[::-1]

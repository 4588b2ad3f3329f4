"""Internal model control."""

import dataclasses
import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from optctl._core.arrays import Array, Indices, as_count, as_vector
from optctl._core.errors import SizeLimitError, SolverError
from optctl._core.names import reference_name
from optctl.laws import register
from optctl.linear import Evaluator, LinearSystem, as_sensed, balance

from ._inverse import Column, Equation, Inverse
from ._linear_controller import LinearController, Ranges, checked_ranges
from ._model import (
    LOST_IN_ROUNDING,
    MAX_ORDER,
    filter_orders,
    filter_poles,
    invertible,
    sample_time,
)

_NEGLIGIBLE_SHARE = 0.02
_NEAR_ENOUGH = 0.01
_DERIVED_NAMES = (str, reference_name, "model_{}".format)


@register("imc", "controller")
class IMC(LinearController):
    """Internal model control: `u = Q (r - (y - G u))` with `Q = G^-1 G+ F`.

    `G+` is diagonal, has unit gain at rest, and holds what cannot be inverted: delays, unstable
    zeros, and the negative real zeros that sampling adds. `F` is `1 / (tau s + 1)^order` for each
    output. If the model is right, the outputs follow `G+ F r`, each by itself; if not, a stable
    loop still has no offset. The internal model gets the saturated input, so nothing winds up.

    A zero outside the unit circle stays in `G+` as an all-pass filter, or with a damped pole if
    that would ring. A real zero below -0.2 stays as `(z - zero) / ((1 - zero) z)`, except in an
    output that it couples to the others by less than 1 %. `Q` is feedback from the internal model's
    state. If that is unstable at one of some lower gains, as in saturation, `Q` gets its own copy
    of the model; this is no proof of global stability.

    Args:
        model: A stable system with one control for each output. Its inputs that are marked as
            disturbances are measured and fed forward; `model.select` leaves them out. It may have
            up to 1,000 states.
        tau: The filter's time constant, or one for each output. Larger is slower and more robust.
        dt: The sample time, for a continuous model.
        ranges: `(lowest, highest)` by the name of a control; by default unbounded.
        order: The filter's order, or one for each output; by default the relative degrees. With
            dead times, those are read from the slope of the gain, and are at most 4. Up to 20.

    Attributes:
        orders: The filter's order for each output.
        delays: The samples from a step in each reference to the first move of its output.
        zeros: For each output, the zeros in `z` that stay in `G+`.

    Examples:
        >>> model = LinearSystem.from_first_order(2.0, 10.0, 3.0, dt=1.0)
        >>> imc = IMC(model, tau=4.0, ranges={"u1": (0.0, 1.0)})
        >>> imc.step(0.5, 0.0).round(3), imc.delays
        (array([0.581]), (4,))
    """

    def __init__(
        self,
        model: Any,
        *,
        tau: ArrayLike,
        dt: float | None = None,
        ranges: Ranges = None,
        order: ArrayLike | None = None,
    ) -> None:
        given = invertible(model, "IMC")
        dt = sample_time(given, dt, "IMC")
        model, m = given.discretize(dt), len(given.outputs)
        taus = as_vector(tau, "tau", m, broadcast=True).tolist()
        self.orders = tuple(filter_orders(given) if order is None else _orders(order, m))
        poles = [filter_poles([t] * k, dt) for t, k in zip(taus, self.orders, strict=True)]
        Q, columns = _design(model, poles)
        self.delays = tuple(column.delay for column in columns)
        self.zeros = tuple(np.sort(np.array(column.zeros, complex)) for column in columns)
        limited = np.flatnonzero(np.isfinite(checked_ranges(ranges, model.controls)).any(axis=0))
        law, E, at_rest = _assemble(model, Q, not _bears_saturation(model, Q.K, limited))
        from_u, from_d = np.hsplit(at_rest, [m])
        rest = np.hstack([np.zeros((len(at_rest), 2 * m)), from_d, from_u])
        super().__init__(law, references=m, E=E, ranges=ranges, rest=rest)


def _orders(order: Any, m: int) -> list[int]:
    values = as_vector(order, "order", m, broadcast=True).tolist()
    if max(values) > MAX_ORDER:
        raise SizeLimitError(f"order may be {MAX_ORDER} at most, but is {max(values):g}")
    return [as_count(int(k) if k.is_integer() else k, "order") for k in values]


def _design(model: LinearSystem, poles: list[list[float]]) -> tuple[Inverse, list[Column]]:
    """Return a stable `Q` that leaves no offset: the one of fewer states, if it is near enough."""
    G = model.select(inputs=model.controls)
    sizes = np.linalg.norm(G.dc_gain() * balance(G).inputs, axis=1)
    omega = np.append(0.0, np.geomspace(1e-5, 3.0, 40)) / (G.dt or 1.0)
    for negligible in (_NEGLIGIBLE_SHARE, 0.0):
        columns = [Column.static(unit) for unit in np.eye(len(poles))]
        for column, lags in zip(columns, poles, strict=True):
            for pole in lags:
                column.lag(pole)
        Q = Equation(model, columns, poles).solve(negligible)
        law = Q.with_model(G)
        if law.is_stable():
            T = Evaluator(G)(omega) @ Evaluator(law)(omega)
            trim = np.linalg.inv(T[0].real)
            coupling = np.abs(T @ trim) * (1 - np.eye(len(trim))) * sizes / sizes[:, None]
            if max(coupling.max(), np.abs(np.diag(trim) - 1).max()) < _NEAR_ENOUGH:
                return dataclasses.replace(Q, B=Q.B @ trim, D=Q.D @ trim), columns
    raise SolverError(LOST_IN_ROUNDING)


def _bears_saturation(model: LinearSystem, K: Array, limited: Indices) -> bool:
    """Return whether feedback from the model's state stays stable as saturation cuts its gain."""
    each = np.eye(len(K))[limited]
    if not len(each):
        return True
    every = each.sum(axis=0)
    pairs = [first + second for first, second in itertools.combinations(each, 2)]
    cuts = [*pairs, *(every - each)]
    depths = (1.0, 0.999, 0.99, 0.97, 0.9, 0.7, 0.4)
    cuts += [depth * cut for cut in (*each, every) for depth in depths]
    return all(
        model.replace(A=model.A + model.B[:, : len(K)] * (1 - cut) @ K).is_stable()
        for cut in np.unique(cuts, axis=0)
    )


def _assemble(model: LinearSystem, Q: Inverse, apart: bool) -> tuple[LinearSystem, Array, Array]:
    """Return the law, its anti-windup gain, and the map from `[u, d]` to its state at rest.

    The states are the model's, the last inputs that its sensors show directly, and the filter's.
    If `apart`, `Q` gets a further copy of the model, which does not see the saturation.
    """
    n, m, k = len(model.A), len(model.outputs), len(model.disturbances)
    internal = as_sensed(model)
    own, copies = len(internal.A), [internal, model] if apart else [internal]
    A, B = block_diag(*(copy.A for copy in copies)), np.vstack([copy.B for copy in copies])
    sensed, K = np.pad(internal.C, ((0, 0), (0, len(A) - own))), np.zeros((m, len(A)))
    K[:, own * apart : own * apart + n] = Q.K
    rest = np.linalg.solve(np.eye(len(A)) - A, B)
    # Q's input is e = r - y + sensed x.
    from_state = np.hstack([sensed, np.zeros((m, len(Q.A)))])
    from_w = np.hstack([np.eye(m), -np.eye(m), np.zeros((m, k))])
    C = np.hstack([K, Q.C]) + Q.D @ from_state
    D = np.hstack([np.zeros((m, 2 * m)), Q.K_d]) + Q.D @ from_w
    driven = np.vstack([B[:, :m] @ np.hstack([C, D]), Q.B @ np.hstack([from_state, from_w])])
    driven[: len(A), driven.shape[1] - k :] += B[:, m:]
    size = len(driven)
    names = [f"model_{name}" for name in internal.states]
    references = [reference_name(name) for name in model.outputs]
    units = {f(name): unit for name, unit in model.units.items() for f in _DERIVED_NAMES}
    law = LinearSystem(
        block_diag(A, Q.A) + driven[:, :size],
        driven[:, size:],
        C,
        D,
        model.dt,
        inputs=[*references, *model.outputs, *model.disturbances],
        outputs=model.controls,
        states=names + [f"filter_{i + 1}" for i in range(size - own)],
        disturbances=model.disturbances,
        units=units,
        x0=np.concatenate([internal.x0, np.zeros(size - own)]),
        u0=np.concatenate([model.y0, model.y0, model.u0[m:]]),
        y0=model.u0[:m],
    )
    E = np.vstack([B[:own, :m], np.zeros((size - own, m))])
    return law, E, np.vstack([rest, np.linalg.solve(np.eye(len(Q.A)) - Q.A, Q.B @ sensed @ rest)])

"""Feedforward from measured disturbances."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import as_positive, as_vector
from optctl._core.errors import InputError, SolverError
from optctl.linear import LinearSystem, balance, minimal_realization

from ._inverse import Column, Equation
from ._linear_controller import LinearController, Ranges
from ._model import LOST_IN_ROUNDING, filter_orders, filter_poles, invertible, sample_time


class Feedforward(LinearController):
    """`u = -G_u^-1 G_w F d`, which keeps the outputs at the operating point under a disturbance.

    Without `tau` it is static: the steady gain of that law. With it, it is dynamic, and delays and
    zeros of `G_u` that cannot be inverted act on `d` as they do on a reference in `IMC`. It reads
    no sensor, so an error in the model leaves an offset; `IMC` feeds forward and corrects.

    Args:
        model: A stable system with one control for each output, and inputs marked as disturbances.
        tau: The time constant of the filter `F`, whose order is the model's relative degree; or a
            list with one for each of its lags. 0 leaves the filter out.
        dt: The sample time, for a continuous model.
        ranges: `(lowest, highest)` by the name of a control; by default unbounded.

    Examples:
        >>> model = LinearSystem.from_first_order([2.0, 1.0], [10.0, 5.0], disturbances="u2")
        >>> Feedforward(model, dt=0.1).step(None, None, disturbance=1.0)
        array([-0.5])
        >>> Feedforward(model, tau=0, dt=0.1).step(None, None, disturbance=1.0).round(2)
        array([-1.])
    """

    def __init__(
        self,
        model: Any,
        *,
        tau: ArrayLike | None = None,
        dt: float | None = None,
        ranges: Ranges = None,
    ) -> None:
        given = invertible(model, "Feedforward")
        if not given.disturbances:
            raise InputError(
                "Feedforward needs a measured disturbance; mark one of "
                f"{', '.join(given.inputs)} with model.replace(disturbances=...)"
            )
        dt = sample_time(given, dt, "Feedforward")
        model, m = given.discretize(dt), len(given.outputs)
        steady = given.dc_gain()
        D = -np.linalg.solve(steady[:, :m], steady[:, m:])
        law = LinearSystem(np.zeros((0, 0)), D[:0], D[:, :0], D, model.dt)
        if tau is not None:
            lags = as_vector(tau, "tau").tolist()
            lags *= 1 if np.ndim(tau) else max(filter_orders(given))
            lags = [lag for lag in lags if as_positive(lag, "tau", allow_zero=True)]
            law = _dynamic(model, filter_poles(lags, dt))
            swing = np.abs(law.D).max() + np.abs(D).max()
            if not law.is_stable() or np.abs(law.dc_gain() - D).max() > 1e-5 * swing:
                raise SolverError(LOST_IN_ROUNDING)
        law = law.replace(
            inputs=model.disturbances,
            outputs=model.controls,
            disturbances=model.disturbances,
            states=[f"feedforward_{i + 1}" for i in range(len(law.A))],
            units=model.units,
            u0=model.u0[m:],
            y0=model.u0[:m],
        )
        # The disturbance alone decides the output, so the state rests under it.
        rest = np.pad(np.linalg.solve(np.eye(len(law.A)) - law.A, law.B), ((0, 0), (0, m)))
        super().__init__(law, references=0, ranges=ranges, rest=rest)


def _dynamic(model: LinearSystem, poles: list[float]) -> LinearSystem:
    columns = []
    for name in model.disturbances:
        A, B, C, D, _, inputs, outputs = balance(minimal_realization(model.select(inputs=name)))
        scale = -outputs / inputs
        columns.append(Column(A, B[:, 0], scale[:, None] * C, scale * D[:, 0]))
        for pole in poles:
            columns[-1].lag(pole)
    G = minimal_realization(model.select(inputs=model.controls))
    Q = Equation(G, columns, [[] for _ in G.outputs]).solve()
    return minimal_realization(Q.with_model(G))

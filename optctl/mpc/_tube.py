"""MPC that keeps its limits under a bounded disturbance."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_matrix
from optctl._core.controller import Controller, StepInfo
from optctl._core.errors import InfeasibleError, InputError
from optctl._core.limits import Limits
from optctl.feedback import lqr
from optctl.laws import register
from optctl.linear import LinearSystem, as_discrete, require_stable
from optctl.sets import disturbance_terms, minimal_invariant_set

from ._cost import Cost, Tuning
from ._estimator import state_estimator
from ._model import Model
from ._plan import Plan
from ._predictive import Predictive
from ._rows import SOFT_WEIGHT, Rows, rows_of_limits


@register("tube-mpc")
class TubeMPC(Controller):
    """Plans for a nominal state `z` without the disturbance, and applies `u = v - K (x - z)`.

    The error `x - z` stays in the minimal invariant set of `A - B K`, the tube, and each limit is
    tightened by the most that the tube and the disturbance add to it (Langson, Chryssochoos,
    Rakovic and Mayne, 2004). With the default terminal set, a first step that is feasible keeps
    every hard limit for ever. The measurement is the state.

    If the error takes more of a limit than was left for it, the disturbance was outside its set:
    the nominal state starts anew from the measured one, and `info.status` is `"outside"`.

    Args:
        system: A discrete model. Inputs marked as disturbances are not measured.
        disturbance: A `Polytope` around the operating point, over those inputs; if none is
            marked, over what is added to the state.
        gain: K; by default the LQR gain for `output_weight`, and `move_weight` on the inputs.

    The other arguments are those of `MPC`.

    Attributes:
        gain: K.
        tube: The set of the error.

    Examples:
        >>> from optctl import Polytope
        >>> lag = LinearSystem([[0.5]], [[1.0]], dt=1.0, inputs=["u"], outputs=["y"])
        >>> mpc = TubeMPC(
        ...     lag, disturbance=Polytope.box([-0.1], [0.1]), gain=[[0.0]], horizon=5,
        ...     output_weight=1, move_weight=0.01, limits="abs(y) <= 1",
        ... )
        >>> mpc.step(reference=2.0, measurement=0.0).round(3)
        array([0.8])
    """

    def __init__(
        self,
        system: Any,
        *,
        disturbance: Any,
        horizon: int,
        output_weight: ArrayLike,
        move_weight: ArrayLike,
        limits: Limits = (),
        gain: ArrayLike | None = None,
        solver: str = "auto",
        input_weight: ArrayLike = 0.0,
        terminal_weight: ArrayLike | str | None = "lqr",
        terminal_set: Any = "invariant",
    ) -> None:
        system = as_discrete(system, "TubeMPC")
        tuning = Tuning.checked(system, horizon, None, output_weight, move_weight, input_weight)
        nominal = system.select(inputs=system.controls)
        if gain is None:
            gain = lqr(nominal, system.C.T @ tuning.Q @ system.C, tuning.S + tuning.R)[0]
        self.gain = as_matrix(gain, "gain", *nominal.B.T.shape)
        closed = system.A - nominal.B @ self.gain
        require_stable(LinearSystem(closed, dt=system.dt), "A - B gain", "leave the gain out")
        Bw, W = disturbance_terms(system, disturbance)
        if not W.contains(np.zeros(W.dim)):
            raise InputError(
                "the disturbance set does not hold the operating point; linearize inside the set"
            )
        self.tube = minimal_invariant_set(closed, Bw @ W)

        model = Model.without_offsets(system)
        rows = rows_of_limits(model, limits, SOFT_WEIGHT)
        now, before = (M[:, model.x] - M[:, model.u] @ self.gain for M in (rows.now, rows.before))
        on_w, on_last_w = rows.now[:, model.w], now @ Bw
        if system.disturbances:
            on_last_w += rows.before[:, model.w]
        terms = [
            (self.tube.support, now @ closed + before),
            (W.support, on_last_w),
            (W.support, on_w),
        ]
        below, above = (
            sum(support(sign * M) for support, M in terms if M.size) + np.zeros(len(now))
            for sign in (-1, 1)
        )
        estimator = state_estimator(nominal, None, tuning.sizes)
        cost = Cost(estimator.model, tuning, terminal_weight)
        tightened = _tightened(rows, model.u.stop, below, above)
        self._nominal = Predictive(estimator, cost, tightened, terminal_set, "auto", solver, None)
        self._on_error = np.vstack([now, -now])
        self._room = self.tube.support(self._on_error) if len(now) else np.zeros(0)
        # Across a flat tube the error is rounding alone, which grows with the signals.
        self._room = self._room + 1e-9 * (self._room + np.tile(rows.spans, 2))
        self._rounding = 1e-12 * np.abs(self._on_error)
        ports = dataclasses.replace(self._nominal.ports, states=())
        super().__init__(ports, system.dt, output=nominal.u0, preview=self._nominal.preview)
        self.reset()

    @property
    def plan(self) -> Plan:
        """The last plan for the nominal state."""
        return self._nominal.plan

    def _reset(self, initial: Array) -> None:
        self._nominal.reset(initial)
        self._z: Array | None = None

    def _skip(self) -> None:
        self._reset(self._output)

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        room = self._room + self._rounding @ np.abs(measurement)
        if self._z is not None and not (self._on_error @ (measurement - self._z) <= room).all():
            self._reset(self._output)
            self.status = "outside"
        z = measurement if self._z is None else self._z
        v, system = self._nominal.step(reference, z), self._nominal.system
        if self.status == "ok":
            self.status = self._nominal.status
        self._z = system.x0 + system.A @ (z - system.x0) + system.B @ (v - system.u0)
        return v - self.gain @ (measurement - z)

    def _describe(self) -> StepInfo:
        info = self._nominal.info
        if self.status != "outside":
            return info
        causes = ["the state left the tube, so the disturbance was outside its set", info.message]
        return dataclasses.replace(info, status="outside", message="; ".join(filter(None, causes)))


def _tightened(rows: Rows, columns: int, below: Array, above: Array) -> Rows:
    """Return the rows for the nominal snapshot, with room for the error on each side."""
    lower, upper = rows.lower + below, rows.upper - above
    if (closed := np.flatnonzero(lower > upper)).size:
        i = closed[0]
        raise InfeasibleError(
            f"the tube is {below[i] + above[i]:.4g} wide across {rows.names[i][1]!r}, which leaves "
            f"only {rows.upper[i] - rows.lower[i]:.4g}; widen the limit, or try another gain"
        )
    now, before = rows.now[:, :columns], rows.before[:, :columns]
    return dataclasses.replace(rows, now=now, before=before, lower=lower, upper=upper)

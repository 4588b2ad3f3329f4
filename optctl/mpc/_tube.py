"""MPC that keeps its limits under a bounded disturbance."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_matrix
from optctl._core.controller import StepInfo
from optctl._core.errors import InfeasibleError, InputError
from optctl._core.limits import Limits
from optctl.feedback import lqr
from optctl.laws import (
    OUTSIDE,
    SINGLE,
    Law,
    LawController,
    Matrix,
    Product,
    State,
    Vector,
    copy,
    kernel,
    register,
    subtract,
)
from optctl.linear import LinearSystem, as_discrete, require_stable
from optctl.sets import disturbance_terms, minimal_invariant_set

from ._cost import Cost, Tuning
from ._estimator import state_estimator
from ._model import Model
from ._plan import Plan
from ._predictive import Predictive
from ._rows import SOFT_WEIGHT, Rows, rows_of_limits


class _TubeLaw(Law):
    """Runs the nominal controller on the nominal state, and feeds the error back.

    Attributes:
        on_error: What the error adds to each side of each limit.
        room: The most that it may add.
        z: The nominal state.
        has_z: Whether there is one; if not, the next measurement is taken for it.
    """

    nominal: Law
    A: Product
    B: Product
    feedback: Product
    x0: Vector
    u0: Vector
    on_error: Matrix
    room: Vector
    z: State[Vector]
    has_z: State[bool]
    error: State[Vector]
    change: State[Vector]
    works_without_preview = True

    def reporters(self) -> list[Law]:
        return [self.nominal]

    @kernel
    def reset(self) -> None:
        """Start the nominal controller from the last controls."""
        copy(self.u, self.nominal.u)
        copy(self.x0, self.nominal.y)
        self.nominal.reset()
        self.has_z = False

    @kernel
    def skip(self) -> None:
        """Hold the controls. The error is then unknown, so the nominal state starts anew."""
        self.reset()

    @kernel
    def is_in_tube(self) -> bool:
        """Return whether the error takes no more of any limit than was left for it."""
        faults = 0
        for i in range(len(self.room)):
            taken, size = 0.0, 0.0
            for j in range(len(self.z)):
                taken += self.on_error[i, j] * (self.y[j] - self.z[j])
                size += abs(self.on_error[i, j] * self.y[j])
            # Across a flat tube the error is rounding alone, which grows with the signals.
            faults += not taken <= self.room[i] + (1e-5 if SINGLE else 1e-12) * size
        return faults == 0

    @kernel
    def step(self) -> int:
        """Plan for the nominal state, and add the feedback."""
        nominal, has_left = self.nominal, self.has_z and not self.is_in_tube()
        if has_left:
            self.reset()
        if not self.has_z:
            copy(self.y, self.z)
        copy(self.r, nominal.r)
        copy(self.z, nominal.y)
        status = nominal.sample()
        subtract(self.y, self.z, self.error)
        copy(nominal.u, self.u)
        self.feedback.add(self.error, self.u)
        subtract(self.z, self.x0, self.error)
        subtract(nominal.u, self.u0, self.change)
        copy(self.x0, self.z)
        self.A.add(self.error, self.z)
        self.B.add(self.change, self.z)
        self.has_z = True
        return OUTSIDE if has_left else status


@register("tube-mpc")
class TubeMPC(LawController):
    """Plans for a nominal state `z` without the disturbance, and applies `u = v - K (x - z)`.

    The error `x - z` stays in the minimal invariant set of `A - B K`, the tube, and each limit is
    tightened by the most that the tube and the disturbance add to it (Langson, Chryssochoos,
    Rakovic and Mayne, 2004). With the default terminal set, a first step that is feasible keeps
    every hard limit for ever. The measurement is the state.

    If the error takes more of a limit than was left for it, the disturbance was outside its set:
    the nominal state starts anew from the measured one, and `info.status` is `"outside"`. It also
    starts anew after a missing measurement, and the guarantee then needs that step to be feasible.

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
        law = _TubeLaw(nominal=self._nominal.law, x0=nominal.x0, u0=nominal.u0, change=nominal.u0)
        law.A, law.B, law.feedback = Product(nominal.A), Product(nominal.B), Product(-self.gain)
        law.on_error, law.z, law.error = np.vstack([now, -now]), nominal.x0, nominal.x0
        room = self.tube.support(law.on_error) if len(now) else np.zeros(0)
        law.room = room + 1e-9 * (room + np.tile(rows.spans, 2))
        ports = dataclasses.replace(self._nominal.ports, states=())
        at_rest, preview = self._nominal._nominal_inputs, self._nominal.preview
        super().__init__(ports, system.dt, law, output=nominal.u0, at_rest=at_rest, preview=preview)
        self.reset()

    @property
    def plan(self) -> Plan:
        """The last plan for the nominal state."""
        return self._nominal.plan

    def _reset(self, initial: Array) -> None:
        self._nominal.reset(initial)
        self.law.has_z = False  # type: ignore[attr-defined]
        self._link()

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

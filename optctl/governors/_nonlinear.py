"""A scalar governor that simulates the nonlinear loop in place of using a set."""

from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import Array, as_count, as_positive
from optctl._core.controller import Controller, Ports, StepInfo
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.limits import Limits, as_limits
from optctl._core.names import indices_of
from optctl.feedback import LinearController
from optctl.linear import close_loop, require_stable
from optctl.plants import NonlinearPlant, runge_kutta

_TOLERANCE = 1e-3  # of the prediction's states, in one sample
_MOST_SUBSTEPS = 64
_LONGEST_HORIZON = 20_000


class NonlinearGovernor(Controller):
    """`v = v_prev + kappa (r - v_prev)`, with `kappa` found by bisection on a simulation.

    A value is admissible if holding it keeps the nonlinear loop inside the limits and its valid
    region over the horizon, and ends it with slack to spare (Bemporad, 1998). If no value is, the
    governor moves only as far as makes no limit worse than holding does.

    The measurement is the plant's state, then the controller's: `Series(governor, controller)`
    supplies the latter.

    Args:
        plant: A stable plant whose controls are the references, or one that `controller` closes.
        limits: On the plant's signals; they need not be linear.
        controller: A linear controller, such as IMC, LQG or PID. Its saturation is simulated. The
            governed references are its own, then any controls that it leaves alone.
        dt: The sample time; by default the controller's.
        horizon: In samples; by default until the slowest pole at the nominal point is at 1 %.
        bisections: `kappa` is found to within `2 ** -bisections`.
        epsilon: The share of each limit's slack at the nominal rest that must be left at the end.

    Examples:
        >>> from optctl import Equations
        >>> def pendulum(s, p):
        ...     return Equations({"angle": s.speed, "speed": s.torque - np.sin(s.angle) - s.speed})
        >>> plant = NonlinearPlant(pendulum, states=["angle", "speed"], inputs=["torque"])
        >>> governor = NonlinearGovernor(plant, "speed**2 <= 0.04", dt=0.1)
        >>> governor.step(0.8, [0.0, 0.0]).round(2)
        array([0.37])
    """

    def __init__(
        self,
        plant: NonlinearPlant,
        limits: Limits,
        *,
        controller: LinearController | None = None,
        dt: float | None = None,
        horizon: int | None = None,
        bisections: int = 10,
        epsilon: float = 0.01,
    ) -> None:
        if not isinstance(plant, NonlinearPlant):
            raise InputError("NonlinearGovernor needs a NonlinearPlant; else use ScalarGovernor")
        if not isinstance(controller, LinearController | None):
            raise InputError(
                "NonlinearGovernor can simulate only a linear controller; write any other one "
                "into the plant's equations"
            )
        if controller and dt not in (None, controller.dt):
            raise InputError(f"the controller runs every {controller.dt:g} s; leave dt out")
        dt = as_positive(controller.dt if controller else dt, "dt")
        rest = plant.trim()
        model = plant.linearize(rest)
        loop = close_loop(model, controller) if controller else model.discretize(dt)
        require_stable(loop, "the closed loop", "a governor needs a stabilizing controller first")
        if horizon is None:
            horizon = int(np.ceil(np.log(0.01) / np.log(np.abs(loop.poles()).max(initial=0.5))))
        if as_count(horizon, "horizon") > _LONGEST_HORIZON:
            raise SizeLimitError(
                f"the horizon is {horizon} samples, and the limit is {_LONGEST_HORIZON}; "
                "sample slower, or give a shorter horizon"
            )
        states = plant.states + (controller.ports.states if controller else ())
        super().__init__(
            Ports(loop.controls, states, loop.controls, loop.disturbances),
            dt,
            output=loop.u0[indices_of(loop.controls, loop.inputs)],
            disturbance=loop.u0[indices_of(loop.disturbances, loop.inputs)],
        )
        self.limits = as_limits(limits, plant.outputs)
        if not self.limits:
            raise InputError("a governor needs one limit or more")
        at_rest = [(one, slack) for one in self.limits for slack in one.slacks(rest)]
        self._names = np.array([one.name for one, _ in at_rest] + ["the plant's valid region"])
        share = as_positive(epsilon, "epsilon", allow_zero=True)
        self._reserve = share * np.abs([slack for _, slack in at_rest])
        self._plant, self._controller, self._horizon = plant, controller, horizon
        self._bisections, self._rest = as_count(bisections, "bisections"), rest
        fastest = np.abs(model.poles()).max(initial=0) * dt
        self._build(min(int(fastest / 1.5) + 1, _MOST_SUBSTEPS))

    def _build(self, substeps: int) -> None:
        """Make the simulation: from the state, the signals before, `v` and `d` to each slack."""
        plant, ports = self._plant, self.ports
        names = plant.outputs + plant.inputs + plant.states
        sizes = map(len, (ports.measurements, names, ports.outputs + ports.disturbances))
        state, before, held = (casadi.SX.sym("z", size) for size in sizes)
        x, inner = state[: len(plant.states)], state[len(plant.states) :, 0]
        values = dict(zip(ports.outputs + ports.disturbances, casadi.vertsplit(held), strict=True))
        if self._controller:
            u_before = before[len(plant.outputs) : len(plant.outputs) + len(plant.inputs)]
            sensed = casadi.vertsplit(casadi.vertcat(plant.function()(x, u_before)[1], u_before, x))
            inner = self._control(inner, values, dict(zip(names, sensed, strict=True)))
        u = casadi.vertcat(*(values[name] for name in plant.inputs))
        sample = runge_kutta(plant, self.dt or 0, substeps, _TOLERANCE)
        row, after, error, is_valid = sample(x, u)
        signals, rates = (
            dict(zip(names, casadi.vertsplit(part), strict=True))
            for part in (row, (row - before) / self.dt)
        )
        slacks = [s - one.margin for one in self.limits for s in one.slacks(signals, rates=rates)]
        onward = casadi.vertcat(after[len(names) - len(plant.states) :], inner, row)
        step = casadi.Function(
            "step",
            [casadi.vertcat(state, before), held],
            [onward, casadi.vertcat(*slacks, is_valid - 0.5, error)],
        )
        self._predict, self._substeps = step.mapaccum(self._horizon), substeps

    def _control(self, state: Any, values: dict[str, Any], sensed: dict[str, Any]) -> Any:
        """Add the controller's outputs to `values`, and return its next state."""
        assert self._controller is not None
        controller, law = self._controller, self._controller.as_system()
        known = {**values, **{name: sensed[name] for name in controller.ports.measurements}}
        w, x = casadi.vertcat(*(known[name] for name in law.inputs)) - law.u0, state - law.x0
        free = law.y0 + casadi.mtimes(law.C, x) + casadi.mtimes(law.D, w)
        u = casadi.fmin(casadi.fmax(free, controller.lower), controller.upper)
        values.update(zip(law.outputs, casadi.vertsplit(u), strict=True))
        update = np.hstack([law.A, law.B, controller.E])
        return law.x0 + casadi.mtimes(update, casadi.vertcat(x, w, u - free))

    def start(self, signals: Any) -> None:
        """Reset for a plant at rest under the inputs in `signals`."""
        super().start(signals)
        self._inputs.update((name, signals[name]) for name in self._inputs if name in signals)

    def _reset(self, initial: Array) -> None:
        given = dict(zip(self.ports.outputs, initial.tolist(), strict=True))
        self._inputs = {name: given.get(name, self._rest[name]) for name in self._plant.inputs}
        self._before: Array | None = None
        self._kappa, self._active = 1.0, np.zeros(len(self._names), dtype=bool)

    def _slack(self, start: Array, v: Array, d: Array) -> tuple[Array, Array]:
        """Return each row's least slack while `v` is held, and the signals of the first sample."""
        while True:
            path, rows = (part.full() for part in self._predict(start, np.concatenate([v, d])))
            is_valid = np.minimum.accumulate(rows[-2] > 0)
            is_accurate = (rows[-1, is_valid] <= 1).all()
            if is_accurate or self._substeps >= _MOST_SUBSTEPS:
                break
            self._build(min(2 * self._substeps, _MOST_SUBSTEPS))
        rows[:-2, -1] -= self._reserve
        slack = np.where(np.isnan(rows[:-1]), -np.inf, rows[:-1]).min(axis=1)
        if not (is_accurate and is_valid.all()):
            slack[-1] = -np.inf
        return slack, path[len(self.ports.measurements) :, 0]

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        before, v = self._before, self._output
        if before is None:
            x, u = measurement[: len(self._plant.states)], list(self._inputs.values())
            before = np.concatenate([self._plant.function()(x, u)[1].full().ravel(), u, x])
        start = np.concatenate([measurement, before])
        refused, first = self._slack(start, reference, disturbance)
        self._kappa, self._active = 1.0, refused < 0
        if self._active.any():
            slack, first = self._slack(start, v, disturbance)
            # A prediction that fails says nothing, so it never counts as no worse.
            floor = np.where(slack[-1] > 0, np.minimum(slack, 0.0), 0.0)
            low, high = 0.0, 1.0
            for halving in range(self._bisections + 1):
                kappa = (low + high) / 2 if halving else 1.0
                trial, signals = self._slack(start, v + kappa * (reference - v), disturbance)
                if (trial < floor).any():
                    high, self._active = kappa, trial < floor
                    continue
                low, slack, first = kappa, trial, signals
                if kappa == 1.0:
                    break
            self._kappa = low
            self.status = "outside" if (slack < 0).any() else "ok"
        self._before = first if np.isfinite(first).all() else None
        return reference.copy() if self._kappa == 1.0 else v + self._kappa * (reference - v)

    def _describe(self) -> StepInfo:
        active = tuple(dict.fromkeys(self._names[self._active].tolist()))
        message = "no reference on offer is admissible" if self.status == "outside" else ""
        return StepInfo(self.status, self._kappa, active, message)

"""PID control, in one loop or in several that do not know of each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_array, as_positive, as_vector
from optctl._core.errors import InputError
from optctl._core.names import index_of, parse_labels, reference_name, unknown_name
from optctl.laws import register
from optctl.linear import LinearSystem

from ._linear_controller import LinearController, Ranges


@register("pid", "controller")
class PID(LinearController):
    """`u = K (b r - y + (r - y) / (Ti s) + Td s (c r - y) / (1 + Td s / N)) + F d`, loop by loop.

    This is the standard form with two degrees of freedom, in deviations from the operating point.
    The integral is sampled by forward differences and the derivative by backward ones, which never
    ring. Each setting is one number for all loops, or one for each.

    Args:
        gain: `K`; negative where the output falls as the control rises.
        integral_time: `Ti` in seconds; infinite for no integral action.
        derivative_time: `Td` in seconds.
        dt: The sample time.
        loops: The control for each measured output, as in `{"level": "valve"}`; by default `u1`
            for `y1`, and so on.
        operating_point: Values by name, such as a steady state or a system's `operating_point`;
            zero by default.
        setpoint_weight: `b`. Below 1, a reference step overshoots less.
        derivative_weight: `c`. At 0, a reference step gives no derivative kick.
        derivative_filter: `N`, the derivative's largest gain over `K`.
        feedforward: For each measured disturbance by name, its gain to each control.
        ranges: `(lowest, highest)` by the name of a control; by default unbounded.
        anti_windup: While a control is clipped, `"track"` pulls its integral back, and `"freeze"`
            keeps the integral from going further that way.
        tracking_time: The time constant of `"track"`; by default `sqrt(Ti Td)`, or `Ti` for PI.

    Examples:
        >>> pi = PID(2.0, 4.0, dt=1.0, loops={"level": "valve"}, ranges={"valve": (0.0, 2.8)})
        >>> [float(pi.step(reference=1.0, measurement=0.0)[0]) for _ in range(3)]
        [2.0, 2.5, 2.8]
    """

    def __init__(
        self,
        gain: ArrayLike,
        integral_time: ArrayLike = np.inf,
        derivative_time: ArrayLike = 0.0,
        *,
        dt: float,
        loops: Mapping[str, str] | None = None,
        operating_point: Mapping[str, float] | None = None,
        setpoint_weight: ArrayLike = 1.0,
        derivative_weight: ArrayLike = 0.0,
        derivative_filter: ArrayLike = 10.0,
        feedforward: Mapping[str, ArrayLike] | None = None,
        ranges: Ranges = None,
        anti_windup: str = "track",
        tracking_time: ArrayLike | None = None,
    ) -> None:
        dt = as_positive(dt, "dt")
        feedforward = _mapping(feedforward, "feedforward", "{'load': [0.2, 0.0]}")
        loops = _mapping(loops, "loops", "{'level': 'valve'}")
        m = len(loops) or max(as_array(gain, "gain").size, 1)
        K = as_vector(gain, "gain", m, broadcast=True)
        b = as_vector(setpoint_weight, "setpoint_weight", m, broadcast=True)
        c = as_vector(derivative_weight, "derivative_weight", m, broadcast=True)
        Ti = _positive(integral_time, "integral_time", m, allow_inf=True)
        Td = _positive(derivative_time, "derivative_time", m, allow_zero=True)
        N = _positive(derivative_filter, "derivative_filter", m)
        F = [as_vector(v, f"the feedforward of {name}", m) for name, v in feedforward.items()]
        F_d = np.reshape(F, (len(F), m)).T
        freezes = bool(index_of(anti_windup, ("track", "freeze"), "anti_windup"))
        integrating = np.flatnonzero(np.isfinite(Ti) & (K != 0))
        filtered = np.flatnonzero(Td)
        signals = _signals(loops, m, feedforward, operating_point, integrating, filtered)

        def realize(h: float) -> tuple[Array, Array, Array, Array]:
            """Return the law's rates of change, for the sample time `h` or in continuous time."""
            rate = 1 / (Td / N + h)[filtered]
            to_i, to_d = np.eye(m)[integrating], np.eye(m)[filtered]
            sensed = np.hstack([to_d * c, -to_d, 0 * to_d @ F_d])
            error = np.hstack([to_i, -to_i, 0 * to_i @ F_d])
            kick = to_d.T * (K * Td)[filtered] * rate
            A = np.diag(np.concatenate([np.zeros(len(to_i)), -rate]))
            B = np.vstack([(K / Ti)[integrating, None] * error, rate[:, None] * sensed])
            D = np.hstack([np.diag(K * b), -np.diag(K), F_d]) + kick @ sensed
            return A, B, np.hstack([to_i.T, -kick]), D

        self._transfer = LinearSystem(*realize(0.0), **signals)
        A, B, C, D = realize(dt)
        law = LinearSystem(np.eye(len(A)) + dt * A, dt * B, C, D, dt, **signals)
        usual = np.sqrt(Ti * np.where(Td > 0, Td, Ti))
        Tt = usual if tracking_time is None else _positive(tracking_time, "tracking_time", m)
        E = np.zeros((len(A), m))
        if not freezes:
            E[: len(integrating)] = np.diag(np.minimum(dt / Tt, 1.0))[integrating]
        # While a measurement is missing the state stays: an error that nobody sees must not add up.
        super().__init__(
            law,
            references=m,
            E=E,
            ranges=ranges,
            rest=_rest(law, integrating),
            coast=np.eye(len(A), len(A) + len(law.inputs) + m),
            freezes=integrating if freezes else (),
        )

    def transfer(self) -> LinearSystem:
        """Return the law in continuous time, with the signals of `as_system()`."""
        return self._transfer


def _rest(law: LinearSystem, integrating: Any) -> Array:
    """Return the map from the inputs and outputs to the filters at rest, and integrals that fit."""
    k, (n, inputs) = len(integrating), law.B.shape
    w, u = np.split(np.eye(inputs + len(law.C)), [inputs])
    x = np.zeros((n, len(w.T)))
    x[k:] = law.B[k:] @ w / (1 - np.diag(law.A)[k:, None])
    x[:k] = (u - law.C @ x - law.D @ w)[integrating]
    return x


def _mapping(value: Any, name: str, example: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"{name} must be a mapping by name, as in {example}")
    return value or {}


def _positive(
    value: ArrayLike, name: str, size: int, *, allow_zero: bool = False, allow_inf: bool = False
) -> Array:
    values = as_vector(value, name, size, broadcast=True, allow_inf=allow_inf)
    for number in values[values < np.inf].tolist():
        as_positive(number, name, allow_zero=allow_zero)
    return values


def _signals(
    loops: Mapping[str, str],
    m: int,
    feedforward: Mapping[str, Any],
    point: Mapping[str, float] | None,
    integrating: Any,
    filtered: Any,
) -> dict[str, Any]:
    """Return the law's names and operating point, as arguments of `LinearSystem`."""
    outputs, output_units = parse_labels(list(loops) or None, "loops", m, "y")
    controls, control_units = parse_labels(list(loops.values()) or None, "loops", m, "u")
    disturbances, units = parse_labels(list(feedforward), "feedforward")
    values = dict.fromkeys(disturbances if point else (*outputs, *controls, *disturbances), 0.0)
    values |= _mapping(point, "operating_point", "{'level': 2.0, 'valve': 40.0}")
    for name in outputs + controls:
        if name not in values:
            raise unknown_name("signal of the operating point", name, values)
    return {
        "inputs": [*map(reference_name, outputs), *outputs, *disturbances],
        "outputs": controls,
        "states": [f"{outputs[i]}_integral" for i in integrating]
        + [f"{outputs[i]}_filter" for i in filtered],
        "disturbances": disturbances,
        "units": units | output_units | control_units,
        "u0": as_vector([values[n] for n in outputs * 2 + disturbances], "operating_point"),
        "y0": as_vector([values[name] for name in controls], "operating_point"),
    }

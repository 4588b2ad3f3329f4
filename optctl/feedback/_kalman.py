"""State and parameter estimation for a nonlinear plant."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_positive, as_vector
from optctl._core.controller import Ports, StepInfo
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.names import index_of, indices_of
from optctl.laws import LawController, register
from optctl.linear import as_system
from optctl.plants import Delay, NonlinearPlant, SampledModel

from ._kalman_law import KalmanLaw

_MOST_ESTIMATES = 200
_USUAL_NOISE = 1e-5  # of a sensor's size
# Standard deviations, as shares of the typical size: of the first guess, of that guess if the plant
# is not at a rest of the model, of the drift in one sample, and of the fastest drift.
_OF_STATE = 1.0, 1.0, 1e-7, 1e-2
_OF_PARAMETER = 0.58, 0.58, 1e-4, 3e-2  # the scale is half the range, over which it is uniform
_OF_STATE_BIAS = 1e-9, 1e-3, 1e-9, 1e-3
_OF_SIGNAL_BIAS = 1e-7, 1e-2, 1e-7, 1e-2


@register("extended-kalman-filter")
class ExtendedKalmanFilter(LawController):
    """Estimates a nonlinear plant's states from its sensors, and learns its uncertain parameters.

    The first sample is taken to be at rest under the inputs that come with it. The parameters stay
    within their ranges. Biases take up what the parameters do not explain: they hardly move while
    the sensors agree with the model, and the filter lets everything drift faster while they do not.

    Its `disturbance` is the plant's inputs over the last sample, and its `state` the estimates. As
    the first part of a `Series` it hands them on by name: the states (`NAME_estimate` for one that
    is itself a sensor), the parameters, and `NAME_bias`. `simulate` records them. If the equations
    are not defined at the estimate, the status is `"fallback"` and the filter starts anew.

    Args:
        plant: A `NonlinearPlant`, or a linear system.
        dt: The sample time.
        measured: The signals that have a sensor; by default the plant's sensors.
        noise: The standard deviation of each sensor's noise, by name; by default almost none.
            A single number is a factor on that default.
        parameters: `(lowest, highest)` for each parameter that is to be learned.
        bias: The signals with an unknown offset; by default the sensors. That of an input or an
            output adds to the signal, and that of a state is added to it in each sample.
        delay: The seconds by which the controls act late, for all or by name.

    Attributes:
        unseen: The states that no sensor shows at the operating point, which follow the model.

    Examples:
        >>> from optctl import Equations, simulate
        >>> def tank(s, p):
        ...     return Equations({"level": s.inflow - p.k * s.level**0.5})
        >>> plant = NonlinearPlant(
        ...     tank, states=["level"], inputs=["inflow"], nominal={"level": 1, "inflow": 0.5},
        ...     parameters={"k": 0.5},
        ... )
        >>> estimator = ExtendedKalmanFilter(plant, 0.1, parameters={"k": (0.4, 0.6)})
        >>> run = simulate(plant.with_parameters(k=0.45), estimator, {"inflow": 0.7}, duration=5)
        >>> round(float(run["k_estimate"][-1]), 3)
        0.45
    """

    looks_back = True

    def __init__(
        self,
        plant: Any,
        dt: float,
        *,
        measured: str | Iterable[str] | None = None,
        noise: Mapping[str, float] | float | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        bias: str | Iterable[str] | None = None,
        delay: float | Mapping[str, float] = 0.0,
    ) -> None:
        self.plant = plant = plant if isinstance(plant, NonlinearPlant) else as_system(plant)
        dt, signals = as_positive(dt, "dt"), plant.outputs + plant.inputs + plant.states
        usual = getattr(plant, "sensors", plant.outputs)
        places = indices_of(usual if measured is None else measured, signals, "signal")
        sensors = tuple(signals[i] for i in places if signals[i] not in plant.inputs)
        if not sensors:
            raise InputError("an estimator needs a sensor; name one in measured")
        offsets = [signals[i] for i in indices_of(sensors if bias is None else bias, signals)]
        ranges = _ranges(plant, parameters or {})
        self.unknowns = tuple(ranges), tuple(offsets)
        states = [f"{name}_estimate" if name in sensors else name for name in plant.states]
        names = (*states, *ranges, *(f"{name}_bias" for name in offsets))
        if len(names) > _MOST_ESTIMATES:
            raise SizeLimitError(
                f"this filter would estimate {len(names)} values, and the limit is "
                f"{_MOST_ESTIMATES}; reduce the model, or use Observer"
            )
        self._law = law = KalmanLaw(model=SampledModel(plant, dt, *self.unknowns))
        law.delay, law.sensors = Delay(plant, delay, dt), np.array(indices_of(sensors, signals))
        rest, accumulating = law.model.rest, getattr(plant, "accumulating", ())
        law.comes_to_rest = np.array([name not in accumulating for name in plant.states])
        factor = 1.0 if noise is None or isinstance(noise, Mapping) else as_positive(noise, "noise")
        deviations = {name: factor * _USUAL_NOISE * (abs(rest[name]) or 1.0) for name in sensors}
        for name, deviation in noise.items() if isinstance(noise, Mapping) else ():
            index_of(name, sensors, "sensor with noise")
            given = as_positive(deviation, f"the noise on {name}", allow_zero=True)
            deviations[name] = given or deviations[name]
        law.noise = np.array(list(deviations.values()))
        _tune(law, ranges, [name in plant.states for name in offsets])
        law.signals = np.zeros(len(signals))
        self.trace_names = tuple(f"{name.removesuffix('_estimate')}_estimate" for name in names)
        y, u = ([rest[name] for name in part] for part in (sensors, plant.inputs))
        super().__init__(
            Ports((), sensors, (), plant.inputs, names), dt, law, disturbance=u, at_rest=y
        )
        law.x[:] = law.nominal
        law.delay.rest(np.array(u))
        self.unseen = _unseen(law)

    @property
    def deviation(self) -> Array:
        """The standard deviation that the filter gives each entry of `state`."""
        law = self._law
        return law.scale * (np.linalg.norm(law.S, axis=1) if law.started else law.prior)

    @property
    def outputs(self) -> Array:
        """The plant's outputs at `state`, with their biases: the readings without their noise."""
        self._run("read")
        return self._law.signals[: len(self.plant.outputs)].copy()

    def estimate(self, measurement: ArrayLike, inputs: ArrayLike | None = None) -> Array:
        """Take a step, given the inputs that led to this measurement, and return `state`."""
        self.step((), measurement, inputs)
        return self.state

    def _describe(self) -> StepInfo:
        if self.status != "fallback":
            return StepInfo(self.status)
        where = ", ".join(
            f"{n} = {v:.4g}" for n, v in zip(self.ports.states, self.state, strict=True)
        )
        message = f"the equations give NaN or infinity near {where:.300}; the filter starts anew"
        return StepInfo(self.status, message=message)


def _ranges(plant: Any, parameters: Mapping[str, ArrayLike]) -> dict[str, Array]:
    indices_of(parameters, list(getattr(plant, "parameter_values", ())), "parameter")
    ranges = {name: as_vector(pair, f"the range of {name}", 2) for name, pair in parameters.items()}
    for name, (lowest, highest) in ranges.items():
        if not lowest < highest:
            raise InputError(f"the range of {name} is empty; give (lowest, highest)")
    return ranges


def _tune(law: KalmanLaw, ranges: Mapping[str, Array], on_state: list[bool]) -> None:
    """Size the filter's arrays, and set the bounds and the deviations of what it estimates."""
    n, size = len(law.model.start), len(law.model.nominal)
    learned, pairs = slice(n, n + len(ranges)), np.reshape(list(ranges.values()), (-1, 2))
    law.scale, law.lowest, law.highest = (
        law.model.scale,
        np.full(size, -np.inf),
        np.full(size, np.inf),
    )
    law.lowest[learned], law.highest[learned] = pairs.T
    law.scale[learned] = np.ptp(pairs, axis=1) / 2
    law.nominal = np.clip(law.model.nominal, law.lowest, law.highest)
    of_biases = [_OF_STATE_BIAS if is_state else _OF_SIGNAL_BIAS for is_state in on_state]
    table = np.array([*[_OF_STATE] * n, *[_OF_PARAMETER] * len(ranges), *of_biases])
    law.prior, law.loose, law.drift, law.fastest = table.T
    law.S, law.wide = np.zeros((size, size)), np.zeros((size, 2 * size))
    law.change = law.row = np.zeros(size)
    law.base = np.zeros(max(n, len(law.sensors)))
    law.slopes = np.zeros((size, len(law.base)))


def _unseen(law: KalmanLaw) -> tuple[str, ...]:
    """Return the states that no sensor shows. Raise if one of them does not come to rest."""
    plant: Any = law.model.plant
    n = len(law.model.start)
    law.differentiate(False)
    C = law.slopes[:n, : len(law.sensors)].T.copy()
    law.differentiate(True)
    A, seen = law.slopes[:n, :n].T / law.scale[:n, None], np.abs(C).sum(axis=0) > 0
    for _ in range(n):
        seen = seen | A[seen].any(axis=0)
    for i in np.flatnonzero(~seen):
        if A[i, i] > 1 - 1e-7 and plant.states[i] not in plant.accumulating:
            raise InputError(
                f"no sensor shows the state {plant.states[i]}, and it does not come to rest by "
                "itself, so it cannot be estimated; add a sensor that depends on it"
            )
    return tuple(name for name, is_seen in zip(plant.states, seen, strict=True) if not is_seen)

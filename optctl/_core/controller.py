"""The one interface of governors, MPC and the feedback controllers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array, as_array, as_vector, count
from .errors import InputError
from .names import unknown_name, with_references

_FLOAT = np.dtype(float)


@dataclass(frozen=True)
class Ports:
    """The names of what a controller reads and writes, in the order of its arrays.

    Attributes:
        references: The entries of `reference`.
        measurements: The entries of `measurement`.
        outputs: The entries of what `step` returns.
        disturbances: The entries of `disturbance`.
        states: The entries of `Controller.state`.
    """

    references: tuple[str, ...]
    measurements: tuple[str, ...]
    outputs: tuple[str, ...]
    disturbances: tuple[str, ...] = ()
    states: tuple[str, ...] = ()


@dataclass(frozen=True)
class StepInfo(Mapping[str, Any]):
    """What happened in the last step. `info.kappa` and `info["kappa"]` are the same.

    Attributes:
        status: `"ok"`; `"held"` (a measurement was missing, so the last output was kept);
            `"outside"` (a governor found no admissible value); `"infeasible"` (MPC's hard limits
            conflict); or `"fallback"` (a solver failed).
        kappa: The share of the way to the reference that a governor went, if it has one.
        active: The names of the limits that held the output back.
        message: The cause of a status other than `"ok"`.
        details: Whatever else this controller reports; also reachable by key.
    """

    status: str = "ok"
    kappa: float | None = None
    active: tuple[str, ...] = ()
    message: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)

    def __getitem__(self, key: str) -> Any:
        if key in ("status", "kappa", "active", "message"):
            return getattr(self, key)
        return self.details[key]

    def __iter__(self) -> Iterator[str]:
        return iter(("status", "kappa", "active", "message", *self.details))

    def __len__(self) -> int:
        return 4 + len(self.details)


class Controller(ABC):
    """A discrete-time controller. All values are absolute, as read on the rig.

    A subclass passes its ports to `__init__` and implements `_reset` and `_step`, which get checked
    arrays; it may set `status` in `_step`, and override `_describe` and `state`.

    Attributes:
        ports: The names of the signals, by which `simulate` and `Series` wire it.
        dt: The sample time in seconds, or None to run at that of the simulation.
        preview: How many rows of future references and disturbances it can use; 0 for none.
        status: The last step's `info.status`, without the cost of building `info`.
        trace_names: The names of inner signals that `simulate` records from `trace`.
        looks_back: Whether `disturbance` is what acted over the last sample, as for an observer.
        default_references: What `simulate` gives a reference that the profile leaves out.

    Examples:
        >>> class Proportional(Controller):
        ...     def __init__(self):
        ...         super().__init__(Ports(("y_ref",), ("y",), ("u",)), dt=0.1)
        ...     def _reset(self, initial):
        ...         self.bias = initial
        ...     def _step(self, reference, measurement, disturbance):
        ...         return self.bias + 2 * (reference - measurement)
        >>> Proportional().step(1.0, 0.25)
        array([1.5])
    """

    trace_names: tuple[str, ...] = ()
    looks_back = False
    default_references: Mapping[str, float] = MappingProxyType({})

    def __init__(
        self,
        ports: Ports,
        dt: float | None,
        *,
        output: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        preview: int = 0,
    ) -> None:
        """`output` and `disturbance` are those at the operating point; zero by default."""
        self.ports = ports
        self.dt = dt
        self.preview = preview
        self.status = "ok"
        self._nominal_output = _or_zeros(output, "output", ports.outputs)
        self._nominal_disturbance = _or_zeros(disturbance, "disturbance", ports.disturbances)
        self._output: Array = self._nominal_output
        self._reference_shape = (len(ports.references),)
        self._measurement_shape = (len(ports.measurements),)
        self._is_reset = False
        self._missing: tuple[str, ...] = ()

    def reset(self, initial: ArrayLike | None = None) -> None:
        """Forget the past. `initial` is the output before the first step; by default that at the
        operating point. A controller that is stepped without it starts from that default."""
        given = self._nominal_output if initial is None else initial
        self._output = _checked(given, "the initial output", self.ports.outputs)
        self.status = "ok"
        self._is_reset = True
        self._reset(self._output.copy())

    def start(self, signals: Mapping[str, float]) -> None:
        """Reset for a plant at rest, given by name whatever is known of its signals.

        `simulate` calls this with the plant's inputs and sensors. An output `y_ref` starts at `y`.
        """
        known = with_references(signals)
        defaults = zip(self.ports.outputs, self._nominal_output, strict=True)
        self.reset([known.get(name, default) for name, default in defaults])

    def steady_conditions(self, reference: Array) -> Mapping[str, float] | None:
        """Return the plant's signals that this controller holds at rest under a reference.

        If a controller knows them, `simulate` by default starts the plant there.
        """
        return None

    def step(
        self, reference: ArrayLike, measurement: ArrayLike, disturbance: ArrayLike | None = None
    ) -> Array:
        """Return the output for this sample.

        Args:
            reference: What is wanted. One row a step is a preview; a NaN raises.
            measurement: What the sensors read, before this output acts. A NaN or an infinity
                holds the last output, and `info` says so.
            disturbance: The measured disturbances, or their preview; by default nominal.
        """
        r: Any = reference
        y: Any = measurement
        if not self._is_reset:
            self.reset()
        # Arrays that are already right skip the checks, which cost more than many a whole step.
        if self.preview or not is_plain(r, self._reference_shape):
            r = self._rows(r, "the reference", self.ports.references)
        if not is_plain(y, self._measurement_shape):
            y = _checked(y, "the measurement", self.ports.measurements, allow_missing=True)
            if not np.isfinite(y).all():
                return self._hold(y)
        if disturbance is None and not self.preview:
            w = self._nominal_disturbance
        else:
            given = self._nominal_disturbance if disturbance is None else disturbance
            w = self._rows(given, "the disturbance", self.ports.disturbances)
        self.status = "ok"
        self._output = self._step(r, y, w)
        return self._output.copy()

    @property
    def info(self) -> StepInfo:
        """What happened in the last step."""
        if self.status == "held" and self._missing:
            message = f"no valid measurement of {', '.join(self._missing)}; the output is held"
            return StepInfo("held", message=message)
        return self._describe()

    @property
    def state(self) -> Array:
        """The values of `ports.states` that the next step starts from."""
        return np.empty(0)

    @property
    def trace(self) -> Array:
        """The values of `trace_names` in the last step."""
        return np.empty(0)

    @abstractmethod
    def _reset(self, initial: Array) -> None:
        """Start from rest at this output."""

    @abstractmethod
    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        """Return the output; an internal buffer will do. The arguments belong to the caller.

        With a `preview`, `reference` and `disturbance` have exactly that many rows.
        """

    def _skip(self) -> None:  # noqa: B027
        """Let a sample pass without a measurement, with the output held."""

    def _describe(self) -> StepInfo:
        return StepInfo(self.status)

    def _hold(self, measurement: Array) -> Array:
        missing = np.flatnonzero(~np.isfinite(measurement))
        self._missing = tuple(self.ports.measurements[i] for i in missing)
        self._skip()
        self.status = "held"
        return self._output.copy()

    def _rows(self, value: Any, what: str, names: tuple[str, ...]) -> Array:
        """Return the first row of a preview, or as many as this controller uses."""
        if is_plain(value, (len(names),)):
            rows = value[None]
        elif value is None or isinstance(value, Mapping):
            rows = _checked(value, what, names)[None]
        else:
            rows = as_array(value, what)
            if rows.ndim != 2 or rows.shape[1] != len(names) or not len(rows):
                rows = _checked(rows, what, names)[None]
        if not self.preview:
            return rows[0]
        return rows.take(np.arange(self.preview), axis=0, mode="clip")


def is_plain(value: Any, shape: tuple[int]) -> bool:
    """Return whether a value is already a plain array of finite floats, of this shape."""
    return (
        type(value) is np.ndarray
        and value.shape == shape
        and value.dtype == _FLOAT
        and value.flags.carray  # for a strided or read-only array, a kernel would be compiled anew
        and math.isfinite(sum(value.tolist()))
    )


def _or_zeros(value: ArrayLike | None, what: str, names: tuple[str, ...]) -> Array:
    return np.zeros(len(names)) if value is None else _checked(value, what, names)


def _checked(
    value: Any, what: str, names: tuple[str, ...], *, allow_missing: bool = False
) -> Array:
    if isinstance(value, Mapping):
        for name in names:
            if name not in value:
                raise unknown_name(f"entry of {what}", name, value)
        value = [value[name] for name in names]
    if value is None and not names:
        return np.empty(0)
    vector = as_vector(value, what, allow_inf=allow_missing, allow_nan=allow_missing)
    if len(vector) != len(names):
        wanted = f"{len(names)}: {', '.join(names)}" if names else "none"
        raise InputError(f"{what} has {count(len(vector), 'value')}, but this takes {wanted}")
    return vector

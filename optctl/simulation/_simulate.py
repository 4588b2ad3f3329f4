"""The closed loop: any controller on any plant."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_positive
from optctl._core.controller import Ports
from optctl._core.errors import InputError
from optctl._core.limits import Limits, as_limits
from optctl._core.names import unknown_name, with_references
from optctl.linear import as_system
from optctl.plants import NonlinearPlant
from optctl.plants.fmu import FmuPlant

from ._loop import Loop, Sensing
from ._profile import Profile
from ._result import Result, Stop
from ._start import stepper_at
from ._wiring import check_all_used, column_for, sample_columns, wire


def simulate(
    plant: Any,
    controller: Any,
    profile: Profile | Mapping[str, ArrayLike] | ArrayLike | None = None,
    *,
    duration: float | None = None,
    dt: float | None = None,
    initial: Mapping[str, float] | ArrayLike | None = None,
    limits: Limits = (),
    sensors: str | Iterable[str] | None = None,
    preview: bool = True,
    noise: Mapping[str, float] | None = None,
    relative_noise: Mapping[str, float] | None = None,
    delay: float | Mapping[str, float] = 0.0,
    seed: int = 0,
    explain: bool = False,
    tolerance: float = 1e-4,
) -> Result:
    """Run a controller on a plant, and return the traces.

    At each of its samples the controller reads its sensors, then its output acts until the next.
    Signals are wired by the names in `controller.ports`. A run that leaves the plant's valid
    region ends there, and `Result.stopped` says when and why.

    Args:
        plant: A `NonlinearPlant`, a linear system, or the `plant` of a design file with an FMU.
        controller: Any `Controller`, or None to apply the profile to the inputs. It is reset.
        profile: The references, and any plant inputs that the controller does not set: a
            `Profile`, a mapping from names to a constant or one value a step, or an array of the
            references. `y_ref` may be given as `y`. What is left out keeps its first value.
        duration: In seconds; by default the profile's.
        dt: The base sample time; by default the plant's, else the controller's, which must be a
            multiple of it.
        initial: A steady state, signals to trim for, or the state vector. By default the rest
            that the controller holds at its first reference, or else the operating point.
        limits: Limits for the result's margins and plots. They do not act on the run.
        sensors: What the controller may read in place of the plant's sensors: a list of names, or
            `"state"` for the true state and everything else.
        preview: Whether a controller that can look ahead gets the profile's future.
        noise: The standard deviation of white noise on a sensor, by name.
        relative_noise: The same, as a share of the reading.
        delay: Seconds by which the controller's outputs act late, for all or by name; a multiple
            of `dt`.
        seed: Of the noise.
        explain: Whether to count which limits held the controller back (`Result.held_back`).
        tolerance: The relative error of a nonlinear plant's state that one sample may add.

    Examples:
        >>> from optctl import LinearSystem
        >>> lag = LinearSystem([[0.5]], [[0.5]], dt=1.0, inputs=["u"], outputs=["y"])
        >>> simulate(lag, None, {"u": 1.0}, duration=4.0)["y"]
        array([0.   , 0.5  , 0.75 , 0.875])
    """
    plant = plant if isinstance(plant, NonlinearPlant | FmuPlant) else as_system(plant)
    dt = _base_sample_time(plant, controller, dt)
    ports = wire(plant, controller, sensors)
    unnamed = plant.inputs if ports is None else ports.references
    columns, steps = sample_columns(profile, unnamed, dt, duration)
    if ports is None:
        ports = Ports((), (), ())
    elif not hasattr(controller, "ports"):
        references = tuple(name for name in columns if name not in plant.disturbances)
        ports = Ports(references, ports.measurements, ports.outputs, ports.disturbances)
    for name, value in getattr(controller, "default_references", {}).items():
        if name in ports.references and column_for(name, columns) is None:
            columns[name] = np.full(steps, value)
    sources = [column_for(name, columns) for name in ports.references]
    given = [name for name in plant.inputs + ports.disturbances if name not in ports.outputs]
    check_all_used(columns, sources + given, [*ports.references, *given])
    can_rest = hasattr(controller, "steady_conditions") and not isinstance(plant, FmuPlant)
    if initial is None and can_rest and None not in sources:
        first = np.array([columns[str(name)][0] for name in sources])
        initial = controller.steady_conditions(first)

    stepper = stepper_at(plant, dt, initial, as_positive(tolerance, "tolerance"))
    signals = plant.outputs + plant.inputs + plant.states
    start = {name: float(stepper.now[signals.index(name)]) for name in signals}
    known = with_references(start)
    wanted = {
        name: _column(source or name, columns, known, steps)
        for name, source in zip(ports.references, sources, strict=True)
    }
    external = {name: _column(name, columns, start, steps) for name in given}
    visible = [*plant.inputs, *ports.measurements]
    _reset(controller, ports, {name: start[name] for name in visible})

    loop = Loop(stepper, signals, plant.inputs, dt, steps, external)
    sensing = Sensing(ports.measurements, signals, noise or {}, relative_noise or {})
    if controller is not None:
        loop.close(controller, ports, list(wanted.values()), preview, explain)
    loop.disturb(ports.outputs, sensing, delay, seed)
    demands = {f"{name}_demand" if name in signals else name: v for name, v in wanted.items()}
    demands |= {name: values for name, values in external.items() if name not in signals}
    parsed = as_limits(limits, plant.outputs)
    for limit in parsed:
        limit.check_signals([*signals, *demands, *getattr(controller, "trace_names", ())])
    rows, stop, wall_time = loop.run(getattr(profile, "name", "") or "simulating")

    traces = {name: loop.log[:rows, signals.index(name)] for name in signals}
    traces |= {name: values[:rows] for name, values in demands.items()}
    inner = {name: values[:rows] for name, values in loop.inner().items() if name not in traces}
    traces |= inner
    begin = float(profile.time[0]) if isinstance(profile, Profile) else 0.0
    return Result(
        time=begin + dt * np.arange(rows),
        dt=dt,
        traces=traces,
        units=_units(traces, {**getattr(profile, "units", {}), **plant.units}),
        limits=parsed,
        stopped=stop and Stop(begin + stop.time, stop.cause),
        status=loop.statuses()[:rows],
        held_back=loop.held_back(),
        step_times=loop.step_times(),
        wall_time=wall_time,
        _shown=(*getattr(plant, "sensors", plant.outputs), *plant.inputs),
        held_by=loop.held_by()[:rows],
        _inner=tuple(inner),
    )


def _base_sample_time(plant: Any, controller: Any, dt: float | None) -> float:
    of_plant = getattr(plant, "dt", None)
    if dt is None and (dt := of_plant or getattr(controller, "dt", None)) is None:
        raise InputError("neither the plant nor the controller has a sample time; pass dt=")
    return as_positive(dt, "dt")


def _column(name: str, columns: Mapping[str, Array], start: Mapping[str, float], steps: int) -> Any:
    if name in columns:
        return columns[name]
    if name not in start:
        raise unknown_name("column of the profile (the controller needs it)", name, columns)
    return np.full(steps, start[name])


def _reset(controller: Any, ports: Ports, visible: Mapping[str, float]) -> None:
    if controller is None:
        return
    if not hasattr(controller, "start"):
        controller.reset(np.array([visible[name] for name in ports.outputs]))
        return
    own = controller.ports.outputs + controller.ports.measurements
    aliases = zip(own, ports.outputs + ports.measurements, strict=True)
    controller.start({**visible, **{name: visible[wired] for name, wired in aliases}})


def _units(names: Iterable[str], known: Mapping[str, str]) -> dict[str, str]:
    base = {name: name.removesuffix("_demand").removesuffix("_ref") for name in names}
    return {name: unit for name in base if (unit := known.get(name) or known.get(base[name]))}

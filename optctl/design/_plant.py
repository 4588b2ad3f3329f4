"""The `[plant]` of a design file: what a design is run on, if that is not its model."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from optctl._core.arrays import as_multiple
from optctl._core.errors import InputError
from optctl._core.names import indices_of, parse_labels
from optctl.linear import LinearSystem

from ._fmu import wired_fmu
from ._schema import DesignFile, System, Uncertainty, at_key
from ._system import build_system, is_fmu
from ._wires import check_inputs, shown_signals, wires_for


def for_the_model(file: DesignFile) -> DesignFile:
    """Return a file without the uncertainty that only the plant to run has."""
    if not (file.uncertainty and (file.plant or is_fmu(file.system))):
        return file
    known = file.system.parameters if file.system.derivatives else {}
    shared = {k: v for k, v in file.uncertainty.parameters.items() if k in known}
    kept = Uncertainty().model_copy(
        update={**file.uncertainty.given("noise", "delay"), "parameters": shared}
    )
    return file.model_copy(update={"uncertainty": kept})


def as_section(section: System, plant: Any) -> System:
    """Return a plant's section as `[uncertainty]` sees it: an FMU is like equations."""
    if not is_fmu(section):
        return section
    return section.model_copy(update={"derivatives": {}, "parameters": plant.parameter_values})


def with_inputs_of(model: LinearSystem, plant: Any) -> Any:
    """Return the FMU of a `[system]` with the model's adjustable numbers as further inputs."""
    more = {name: model.operating_point[name] for name in model.inputs if name not in plant.inputs}
    signals = {"inputs": model.inputs, "disturbances": model.disturbances}
    return dataclasses.replace(
        plant, **signals, point=plant.point | more, held=(*plant.held, *more)
    )


def build_plant(
    file: DesignFile, folder: Path, model: LinearSystem, read: Iterable[str], run_fmu: bool
) -> Any:
    """Return a `[plant]` under the model's names and units. It must have what is `read`."""
    section, needed = file.plant, {*read, *model.inputs} - {*file.adjustable}
    assert section is not None
    if stray := list(section.given("disturbances", "sensors")):
        raise InputError(f"{stray[0]} is a key of [system] alone; leave it out")
    as_multiple(file.system.dt, section.dt, "system.dt")
    names = tuple(dict.fromkeys(model.outputs + model.inputs + model.states))
    with at_key("signals"):
        indices_of(section.signals, names, "signal of [system]")
    if is_fmu(section):
        return wired_fmu(section, folder, run_fmu, model, names, needed)
    given = section.model_dump(exclude_unset=True, exclude={"signals"})
    if section.file is None:  # it rests where the model does, unless it says otherwise
        given["operating_point"] = _inherited(section, model, names) | section.operating_point
    if section.derivatives and file.system.trim and not section.trim:
        held = [section.signals.get(name, name) for name in file.system.trim]
        is_enough = len(held) == len(section.inputs or ())
        given |= {"trim": held} if is_enough and {*held} <= {*given["operating_point"]} else {}
    linear, nonlinear = build_system(System(**given), folder)
    units = {name: linear.units.get(name, "") for name in linear.operating_point}
    wires = wires_for(section, names, needed, model.units, units)
    check_inputs(model.inputs, wires, linear.inputs)
    if nonlinear:
        return _wired_equations(nonlinear, model, wires)
    return _wired_matrices(linear.discretize(section.dt), model, wires)


def _inherited(section: System, model: LinearSystem, names: Iterable[str]) -> dict[str, float]:
    """Return the model's operating point for the signals that a section names."""
    labels = [*(section.inputs or ()), *(section.outputs or ()), *(section.states or ())]
    units = dict.fromkeys(section.derivatives or (), "")
    for label in labels:
        (name,), unit = parse_labels(label, "a signal")
        units[name] = unit.get(name) or units.get(name, "")
    shared = [name for name in names if section.signals.get(name, name) in units]
    wires = wires_for(section, shared, (), model.units, units)
    return {wire.source: wire.write(model.operating_point[k]) for k, wire in wires.items()}


def _wired_matrices(plant: LinearSystem, model: LinearSystem, wires: Any) -> LinearSystem:
    (n, m), shown, point = plant.B.shape, shown_signals(model, wires), plant.operating_point
    into, u0 = np.zeros((m, len(model.inputs))), model.u0.copy()
    for j, name in enumerate(model.inputs):
        if wire := wires.get(name):
            into[plant.inputs.index(wire.source), j] = 1 / wire.factor
            u0[j] = wire.read(point[wire.source])
    whole = np.block([[plant.C, plant.D], [np.eye(m, n + m, n)], [np.eye(n, n + m)]])
    rows = indices_of([wires[k].source for k in shown], plant.outputs + plant.inputs + plant.states)
    out = np.array([wires[name].factor for name in shown])[:, None] * whole[rows]
    return LinearSystem(
        plant.A,
        plant.B @ into,
        out[:, :n],
        out[:, n:] @ into,
        dt=plant.dt,
        inputs=model.inputs,
        outputs=shown,
        states=[f"plant_{name}" for name in plant.states],
        disturbances=model.disturbances,
        units={name: unit for name, unit in model.units.items() if name in wires},
        x0=plant.x0,
        u0=u0,
        y0=[wires[name].read(point[wires[name].source]) for name in shown],
    )


@dataclass(frozen=True)
class _WiredEquations:
    """A plant's equations, between the inputs and the outputs of a model."""

    plant: Any
    inputs: Mapping[str, Any]
    outputs: Mapping[str, Any]

    def __call__(self, signals: Mapping[str, Any], parameters: Mapping[str, Any]) -> Any:
        from optctl.plants import Equations

        plant = self.plant
        known = plant.nominal | {name: signals[f"plant_{name}"] for name in plant.states}
        known |= {wire.source: wire.write(signals[name]) for name, wire in self.inputs.items()}
        own = plant._equations(known, parameters)
        known |= own.outputs
        outputs = {name: wire.read(known[wire.source]) for name, wire in self.outputs.items()}
        rates = {f"plant_{name}": rate for name, rate in own.derivatives.items()}
        return Equations(rates, outputs, own.valid)


def _wired_equations(plant: Any, model: LinearSystem, wires: Any) -> Any:
    inputs = {name: wires[name] for name in model.inputs if name in wires}
    outputs = {name: wires[name] for name in shown_signals(model, wires)}
    nominal = dict(zip(model.inputs, model.u0.tolist(), strict=True))
    nominal |= {name: wire.read(plant.nominal[wire.source]) for name, wire in inputs.items()}
    states = {f"plant_{name}": plant.nominal[name] for name in plant.states}
    wired = type(plant)(
        _WiredEquations(plant, inputs, outputs),
        states=states,
        inputs=model.inputs,
        outputs=outputs,
        nominal=nominal | states,
        parameters=plant.parameters,
        disturbances=model.disturbances,
    )
    wired.units = dict(model.units)
    return wired

"""A `[system]` or a `[plant]` that is an FMU."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from optctl._core.errors import InputError
from optctl._core.names import indices_of, parse_labels
from optctl.linear import LinearSystem

from ._schema import System, at_key
from ._wires import check_inputs, shown_signals, wires_for

_OF_AN_FMU = ("dt", "file", "signals", "parameters", "operating_point", "trim", "time_limit")
_NAMING = ("inputs", "outputs", "disturbances", "sensors")


def fmu_model(section: System, folder: Path, run_fmu: bool) -> tuple[LinearSystem, Any]:
    """Return the linear model of a `[system]` that is an FMU, and the FMU at that rest."""
    from optctl.plants.fmu import FmuPlant

    fmu = _fmu(section, folder, run_fmu, _NAMING)
    if not (fmu.exchanges and fmu.states and set(fmu.states) <= set(fmu.variables)):
        raise InputError(
            f"{fmu.path.name} cannot be linearized; export it for model exchange, with scalar "
            "states. Or name it under [plant], and give [system] a model to design on"
        )
    ours = {theirs: name for name, theirs in section.signals.items()}

    def names(causality: str) -> list[str]:
        return [ours.get(k, k) for k, one in fmu.variables.items() if one.causality == causality]

    states = tuple(ours.get(name, name) for name in fmu.states)
    inputs, units = parse_labels(section.inputs or names("input"), "inputs")
    outputs, more = parse_labels(section.outputs or names("output") or states, "outputs")
    units, known = units | more, {name: one.unit for name, one in fmu.variables.items()}
    everything = outputs + inputs + states
    wires = wires_for(section, everything, everything, units, known)
    check_inputs(inputs, wires, [k for k, v in fmu.variables.items() if v.causality == "input"])
    units = {name: units.get(name) or known[wires[name].source] for name in everything}
    with at_key("operating_point"):
        indices_of(section.operating_point, everything)
    point = {
        name: wires[name].read(fmu.variables[wires[name].source].start or 0) for name in inputs
    }
    point |= section.operating_point
    disturbances = tuple(inputs[i] for i in indices_of(section.disturbances or (), inputs, "input"))
    held, settings = _held(section.trim or inputs, inputs, point), _settings(fmu, wires, point)
    signals = inputs, outputs, states, disturbances, {k: unit for k, unit in units.items() if unit}
    plant = FmuPlant(fmu, *signals, wires, point, held, settings)
    plant = plant.with_parameters(**section.parameters)
    return plant.linearize(), plant


def _fmu(section: System, folder: Path, run_fmu: bool, more: Iterable[str] = ()) -> Any:
    from optctl.plants.fmu import Fmu

    if stray := [key for key in section.given() if key not in (*_OF_AN_FMU, *more)]:
        raise InputError(f"{stray[0]} does not go with this FMU; leave it out")
    with at_key("file"):
        return Fmu(folder / str(section.file), run_fmu, section.time_limit)


def wired_fmu(
    section: System, folder: Path, run_fmu: bool, model: LinearSystem, names: Any, needed: Any
) -> Any:
    """Return a `[plant]` that is an FMU."""
    from optctl.plants.fmu import FmuPlant

    fmu = _fmu(section, folder, run_fmu)
    known = {name: one.unit for name, one in fmu.variables.items()}
    wires = wires_for(section, names, needed, model.units, known)
    settable = [name for name, one in fmu.variables.items() if one.start is not None]
    inputs = [name for name, one in fmu.variables.items() if one.causality == "input"]
    check_inputs(model.inputs, wires, inputs)
    own, point = section.operating_point, dict(model.operating_point)
    with at_key("operating_point"):
        indices_of(own, [*settable, *(wire.source for wire in wires.values())], "start value")
    point |= {
        name: wire.read(own[wire.source]) for name, wire in wires.items() if wire.source in own
    }
    held: tuple[str, ...] = ()
    if section.trim:
        if not (fmu.exchanges and set(fmu.states) <= set(fmu.variables)):
            raise InputError("trim needs an FMU for model exchange; give start values instead")
        ours = {wire.source: name for name, wire in wires.items()}
        indices_of(section.trim, list(ours), "signal in trim:")
        unwired = [name for name in model.inputs if name not in wires]
        held = _held([*map(ours.__getitem__, section.trim), *unwired], model.inputs, point)
    settings = _settings(fmu, wires, point) | {k: v for k, v in own.items() if k in settable}
    signals = model.inputs, shown_signals(model, wires), (), model.disturbances, dict(model.units)
    plant = FmuPlant(fmu, *signals, wires, point, held, settings)
    return plant.with_parameters(**section.parameters)


def _settings(fmu: Any, wires: Mapping[str, Any], point: Mapping[str, float]) -> dict[str, float]:
    """Return the start values that an operating point gives to an FMU's variables."""
    return {
        wire.source: wire.write(point[name])
        for name, wire in wires.items()
        if name in point and fmu.variables[wire.source].start is not None
    }


def _held(names: Iterable[str], inputs: tuple[str, ...], point: Any) -> tuple[str, ...]:
    held = tuple(dict.fromkeys(names))
    if missing := [name for name in held if name not in point]:
        raise InputError(f"operating_point has no value for {missing[0]}; add one, or change trim")
    if len(held) != len(inputs):
        raise InputError(f"trim needs one signal for each input: {', '.join(inputs)}")
    return held

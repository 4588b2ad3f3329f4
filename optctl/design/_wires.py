"""Matching the signals of a design's model with those of another plant, by name and by unit."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from optctl._core.errors import InputError
from optctl._core.names import indices_of, unknown_name
from optctl.files import convert
from optctl.linear import LinearSystem

from ._schema import System


def wires_for(
    section: System,
    names: Iterable[str],
    needed: Iterable[str],
    ours: Mapping[str, str],
    theirs: Mapping[str, str],
) -> dict[str, Any]:
    """Return a wire for each name that the plant has. `ours` and `theirs` have the units."""
    from optctl.plants.fmu import Wire

    wires, required = {}, {*needed, *section.signals}
    for name in names:
        if (source := section.signals.get(name, name)) not in theirs:
            if name in required:
                error = unknown_name("signal of the plant:", source, theirs)
                raise type(error)(f'{error}. Match {name} with signals = {{ {name} = "NAME" }}')
            continue
        ends: Any = np.array([0.0, 1.0])
        if ours.get(name) and theirs[source]:
            ends = convert(ends, theirs[source], ours[name])
        if ends is None:
            raise InputError(
                f"{name} is in {ours[name]}, but the plant's {source} is in {theirs[source]}, and "
                "no conversion is known; give both the same unit"
            )
        wires[name] = Wire(source, float(ends[1] - ends[0]), float(ends[0]))
    return wires


def check_inputs(inputs: Iterable[str], wires: Mapping[str, Any], known: Iterable[str]) -> None:
    """Raise unless each wired input has an input of the plant to itself."""
    sources = [wires[name].source for name in inputs if name in wires]
    indices_of(sources, list(known), "input of the plant:")
    if twice := [source for source in sources if sources.count(source) > 1]:
        raise InputError(f"signals has two inputs set {twice[0]}; give each its own")


def shown_signals(model: LinearSystem, wires: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the model's outputs and states that the plant has."""
    names = dict.fromkeys(model.outputs + model.states)
    return tuple(name for name in names if name in wires and name not in model.inputs)

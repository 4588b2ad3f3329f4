"""A nonlinear plant as data: its equations are a list of arithmetic operations, and no code."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import casadi

from optctl._core.errors import InputError
from optctl.laws import OPERATIONS
from optctl.plants import Equations, NonlinearPlant

_CODES = {name: code for code, name in OPERATIONS.items()}
_KEPT = "states inputs outputs nominal disturbances sensors ranges accumulating units valid_region"


def plant_arguments(plant: NonlinearPlant) -> dict[str, Any]:
    """Return what `saved_plant` takes. An operation is `[name, target, operands...]`."""
    parameters = {name: v for name, v in plant.parameter_values.items() if isinstance(v, Real)}
    try:
        function = plant.function(list(parameters))
    except (RuntimeError, TypeError):  # the equations branch on a parameter, so none is a symbol
        function, parameters = plant.function(), {}
    operations = []
    for k in range(function.n_instructions()):
        code, operands = function.instruction_id(k), function.instruction_input(k)
        target = function.instruction_output(k)
        if code == casadi.OP_CONST:
            operations.append(["number", *target, function.instruction_constant(k)])
        elif code in (casadi.OP_INPUT, casadi.OP_OUTPUT):
            operations.append(["read" if code == casadi.OP_INPUT else "write", *target, *operands])
        elif code in OPERATIONS:
            operations.append([OPERATIONS[code], *target, *operands])
        else:
            raise InputError("a plant whose equations have a table or a call cannot be saved")
    arguments = {key: getattr(plant, key) for key in _KEPT.split()}
    return arguments | {"parameters": parameters, "operations": operations}


def saved_plant(operations: Any, units: Any, valid_region: Any, **arguments: Any) -> NonlinearPlant:
    """Return the plant that `plant_arguments` was given."""
    names = {key: list(arguments[key]) for key in ("states", "inputs", "parameters", "outputs")}
    plant = NonlinearPlant(_Replay(operations, valid=valid_region, **names), **arguments)
    plant.units = units
    return plant


@dataclass(frozen=True)
class _Replay:
    operations: list[list[Any]]
    states: list[str]
    inputs: list[str]
    parameters: list[str]
    outputs: list[str]
    valid: list[str]

    def __call__(self, signals: Any, parameters: Any) -> Equations:
        given = [[signals[name] for name in names] for names in (self.states, self.inputs)]
        given.append([casadi.SX(parameters[name]) for name in self.parameters])
        results: list[dict[str, Any]] = [{}, {}, {}]
        values: dict[int, Any] = {}
        for name, target, *operands in self.operations:
            if name == "number":
                values[target] = casadi.SX(float(operands[0]))
            elif name == "read":
                values[target] = given[int(operands[0])][int(operands[1])]
            elif name == "write":
                names = (self.states, self.outputs, self.valid)[int(target)]
                results[int(target)][names[int(operands[0])]] = values[operands[1]]
            else:
                apply = casadi.SX.unary if len(operands) == 1 else casadi.SX.binary
                values[target] = apply(_CODES[name], *(values[place] for place in operands))
        return Equations(*results)

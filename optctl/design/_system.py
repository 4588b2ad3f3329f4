"""The `[system]` of a design file as a linear model and, if it has equations, a nonlinear plant."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from optctl._core.arrays import Array, as_vector
from optctl._core.errors import InputError, OptctlWarning
from optctl._core.expressions import Node, evaluate, parse_comparison, parse_expression
from optctl._core.names import indices_of, unknown_name
from optctl.files import load, named_arrays, read_bytes
from optctl.linear import LinearSystem

from ._schema import DesignFile, System, at_key, parse_design

if TYPE_CHECKING:
    from optctl.plants import NonlinearPlant

# The key that chooses each form, and the further keys that belong to it.
_FORMS = {
    "A": ("B", "C", "D", "continuous"),
    "numerator": ("denominator", "delay"),
    "gain": ("time_constant", "delay"),
    "file": ("variables", "continuous"),
    "derivatives": ("definitions", "parameters", "trim", "valid"),
}


def is_fmu(section: System) -> bool:
    """Return whether a section names an FMU."""
    return (section.file or "").lower().endswith(".fmu")


def build_system(section: System, folder: Path) -> tuple[LinearSystem, "NonlinearPlant | None"]:
    """Return the linear model, continuous if it is given so, and the nonlinear plant if any."""
    given = section.given()
    forms = [key for key in _FORMS if key in given]
    if len(forms) != 1:
        has = f"has both {forms[0]} and {forms[1]}" if forms else "has no model"
        raise InputError(f"it {has}; give exactly one of {', '.join(_FORMS)}")
    for form, keys in _FORMS.items():
        if stray := [key for key in keys if key in given and key not in _FORMS[forms[0]]]:
            raise InputError(f"{stray[0]} goes with {form}, and not with {forms[0]}; leave it out")
    if section.signals:
        raise InputError("signals goes with an FMU, or under [plant]; leave it out")
    if section.time_limit and not is_fmu(section):
        raise InputError("time_limit goes with an FMU; leave it out")
    if is_fmu(section):
        raise InputError("this needs equations or matrices, and cannot work on an FMU")
    if forms == ["derivatives"]:
        plant = _nonlinear(section)
        with at_key("operating_point"):
            return plant.linearize(plant.trim()), plant
    system = _linear(section, given, folder)
    system = system.replace(**section.given("inputs", "outputs", "states"))
    return _moved(system.replace(**section.given("disturbances")), section.operating_point), None


def build_adjustable(
    file: DesignFile, folder: Path, of_fmu: LinearSystem | None = None
) -> tuple[LinearSystem, "NonlinearPlant | None"]:
    """As `build_system`, with each number of `[adjustable]` as a disturbance that has no effect."""
    with at_key("system"):
        system, plant = (of_fmu, None) if of_fmu else build_system(file.system, folder)
    values = {name: one.value for name, one in file.adjustable.items()}
    for name, one in file.adjustable.items():
        if name in (*system.operating_point, *file.system.parameters, *file.system.definitions):
            raise InputError(f"adjustable.{name}: the system has that name too; choose another")
        if not one.range[0] <= one.value <= one.range[1]:
            raise InputError(
                f"adjustable.{name}: its value must lie in its range, [lowest, highest]"
            )
    if values and file.disturbance_bounds:
        raise InputError("[adjustable] does not go with [disturbance_bounds]; keep one of the two")
    if not values:
        return system, plant
    inputs, disturbances = [*system.inputs, *values], [*system.disturbances, *values]
    if plant is None:
        B, D = (np.pad(matrix, ((0, 0), (0, len(values)))) for matrix in (system.B, system.D))
        u0 = np.append(system.u0, list(values.values()))
        return system.replace(B=B, D=D, inputs=inputs, disturbances=disturbances, u0=u0), None
    section = file.system
    more = {
        "inputs": [*(section.inputs or ()), *values],
        "disturbances": disturbances,
        "operating_point": section.operating_point | values,
        "trim": section.trim and [*section.trim, *values],
    }
    changes = {key: value for key, value in more.items() if value}
    return build_system(section.model_copy(update=changes), folder)


def read_plant(path: Path) -> "NonlinearPlant | None":
    """Return the plant of a design file that has equations. It needs no other section."""
    section = parse_design(path).system
    with at_key(f"{path}: system"):
        return build_system(section, path.parent)[1]


def read_equations(path: Path) -> tuple["NonlinearPlant", float, list[str]]:
    """Return a design file's plant, its sample time, and the parameters that are open to a fit.

    Those are the ones in `[uncertainty]`, or else all.
    """
    if (plant := read_plant(path)) is None:
        raise InputError(f"{path} has no equations, so no parameters to fit; leave out --fit")
    file = parse_design(path)
    uncertain = getattr(file.uncertainty, "parameters", None) or plant.parameter_values
    return plant, file.system.dt, list(uncertain)


def _linear(section: System, given: Mapping[str, Any], folder: Path) -> LinearSystem:
    if "A" in given:
        return _from_matrices(section.given("A", "B", "C", "D"), section)
    if section.file is not None:
        with at_key("file"):
            return _from_file(folder / section.file, section)
    first, second = ("gain", "time_constant") if "gain" in given else ("numerator", "denominator")
    if second not in given:
        raise InputError(f"{first} needs {second} beside it; add that key")
    build = LinearSystem.from_first_order if "gain" in given else LinearSystem.from_transfer
    delay = given.get("delay", 0.0)
    system = build(given[first], given[second], delay, dt=section.dt)
    return system if np.any(delay) else build(given[first], given[second])


def _from_matrices(matrices: Mapping[str, Any], section: System) -> LinearSystem:
    if "B" not in matrices:
        raise InputError("there is no B; give it, with one row a state and one column an input")
    system = LinearSystem(**matrices, dt=None if section.continuous else section.dt)
    if section.continuous is None and np.trace(system.A) < 0 and system.poles().real.max() <= 0:
        warnings.warn(
            "A is read as discrete, but its poles look like those of a continuous model; "
            "say which it is with continuous = true or continuous = false",
            OptctlWarning,
            stacklevel=2,
        )
    return system


def _from_file(path: Path, section: System) -> LinearSystem:
    if path.suffix.lower() == ".json":
        if isinstance(saved := load(path), LinearSystem):
            return saved
        raise InputError(f"{path} holds a {type(saved).__name__}; give a saved LinearSystem")
    arrays = named_arrays(read_bytes(path), path)
    indices_of(section.variables, ("A", "B", "C", "D"), "matrix in variables")
    matrices = {
        letter: matrix
        for letter in "ABCD"
        if (matrix := _variable(arrays, letter, section.variables.get(letter))) is not None
    }
    if missing := [letter for letter in "AB" if letter not in matrices]:
        raise InputError(
            f"{path} has no matrix {missing[0]}, but {', '.join(arrays)[:200] or 'nothing'}; "
            f'name it with variables = {{ {missing[0]} = "NAME" }}. Of a MATLAB ss object, save '
            "the results of ssdata"
        )
    if "D" in matrices and not matrices["D"].any():
        del matrices["D"]
    times = [time for name in ("Ts", "dt") if (time := _variable(arrays, name, None)) is not None]
    if times and section.continuous is None:
        saved_dt = float(as_vector(times[0], "its sample time", 1)[0])
        if saved_dt > 0 and not np.isclose(saved_dt, section.dt, rtol=1e-9, atol=0):
            raise InputError(f"{path} is sampled at {saved_dt:g} s; set dt = {saved_dt:g}")
        section = section.model_copy(update={"continuous": saved_dt == 0})
    return _from_matrices(matrices, section)


def _variable(arrays: Mapping[str, Array], usual: str, named: str | None) -> Array | None:
    """Return the variable that is named, or the only one called `A`, `a` or `sys.A`."""
    if named is not None and named not in arrays:
        raise unknown_name("variable", named, arrays)
    if (named or usual) in arrays:
        return arrays[named or usual]
    found = [name for name in arrays if name.rpartition(".")[2].lower() == usual.lower()]
    if len(found) > 1:
        raise InputError(
            f'{usual} could be {" or ".join(found)}; add variables = {{ {usual} = "NAME" }}'
        )
    return arrays[found[0]] if found else None


def _moved(system: LinearSystem, point: Mapping[str, float]) -> LinearSystem:
    """Return the system with some values of its operating point changed."""
    with at_key("operating_point"):
        indices_of(point, system.outputs + system.inputs + system.states)
    old = system.x0, system.u0
    x0, u0 = (
        np.array([point.get(name, value) for name, value in zip(names, values, strict=True)])
        for names, values in zip((system.states, system.inputs), old, strict=True)
    )
    implied = system.y0 + system.C @ (x0 - system.x0) + system.D @ (u0 - system.u0)
    y0 = [point.get(name, value) for name, value in zip(system.outputs, implied, strict=True)]
    return system.replace(x0=x0, u0=u0, y0=y0)


@dataclass(frozen=True)
class _TextEquations:
    """Parsed equations, in the shape that `NonlinearPlant` calls."""

    definitions: dict[str, Node]  # each after those that it uses
    derivatives: dict[str, Node]
    valid: dict[str, Node]

    def __call__(self, signals: Mapping[str, Any], parameters: Mapping[str, Any]) -> Any:
        from optctl.plants import Equations

        known = {**parameters, **signals}
        for name, node in self.definitions.items():
            with at_key(f"definitions.{name}"):
                known[name] = evaluate(node, known)
        results: dict[str, dict[str, Any]] = {"derivatives": {}, "valid": {}}
        for key, values in results.items():
            for name, node in getattr(self, key).items():
                with at_key(f"{key}.{name}"):
                    values[name] = evaluate(node, known)
        return Equations(outputs={name: known[name] for name in self.definitions}, **results)


def _parsed(texts: Mapping[str, str], key: str) -> dict[str, Node]:
    nodes = {}
    for name, text in texts.items():
        with at_key(f"{key}.{name}"):
            nodes[name] = parse_expression(text)
    return nodes


def _equations(section: System) -> _TextEquations:
    definitions = _parsed(section.definitions, "definitions")
    uses = {name: [leaf.name for leaf in node.leaves()] for name, node in definitions.items()}
    try:
        order = [name for name in TopologicalSorter(uses).static_order() if name in definitions]
    except CycleError as error:
        circle = " uses ".join(error.args[1][::-1])
        raise InputError(f"definitions: {circle:.200}; solve the circle by hand") from None
    with at_key("valid"):
        valid = {
            f"{text} no longer holds" + " " * i: Node("-", pair[::-1])
            for text in section.valid
            for i, pair in enumerate(parse_comparison(text))
        }
    derivatives = _parsed(section.derivatives or {}, "derivatives")
    return _TextEquations({name: definitions[name] for name in order}, derivatives, valid)


def _nonlinear(section: System) -> "NonlinearPlant":
    """Return the plant, with the rest that the operating point leads to as its nominal values."""
    from optctl.plants import NonlinearPlant

    if not section.inputs:
        raise InputError('equations need the names of their inputs; add inputs = ["u"]')
    equations, point = _equations(section), section.operating_point
    states = section.states or equations.derivatives
    given = section.given("inputs", "outputs", "parameters", "disturbances")

    def build(nominal: Mapping[str, float]) -> NonlinearPlant:
        return NonlinearPlant(equations, states=states, nominal=nominal, **given)

    plant = build({})
    variables = plant.states + plant.inputs
    names = [*variables, *section.parameters, *section.definitions]
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(f"{twice[0]!r} names two things; rename the parameter or the definition")
    nodes = (node for group in vars(equations).values() for node in group.values())
    used = {leaf.name for node in nodes for leaf in node.leaves()}
    if unused := [name for name in section.parameters if name not in used]:
        message = f"no equation uses the parameter {unused[0]}; if it is a key, move it up"
        warnings.warn(message, OptctlWarning, stacklevel=2)
    with at_key("operating_point"):
        indices_of(point, plant.signals)
        held = plant.inputs if section.trim is None else section.trim
        if missing := [name for name in held if name not in point]:
            raise InputError(f"it has no value for {missing[0]}; add one, or change trim")
        guess = {name: value for name, value in point.items() if name in variables}
        rest = build(guess).trim({name: point[name] for name in held})
    return build({name: rest[name] for name in variables})

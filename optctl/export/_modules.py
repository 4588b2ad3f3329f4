"""For each kind of thing, its C functions and what its header says of them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optctl._core.errors import InputError, OptctlWarning
from optctl._core.names import join_label
from optctl.feedback import LinearController
from optctl.governors import Governor
from optctl.laws import Lookup, PythonLaw, blocks_in, runs_its_law
from optctl.laws.c import Module, comment_text, print_kernel
from optctl.offline import SetpointTable
from optctl.simulation import Series

from ._interfaces import ControllerInterface, GovernorInterface, MapInterface, TableInterface

_LARGE_MARGIN = 0.05


def usual_prefix(thing: Any) -> str:
    """Return the prefix of a thing's files and functions, if none is given."""
    for kind, prefix in ((Series, "loop"), (SetpointTable, "setpoints"), (Governor, "governor")):
        if isinstance(thing, kind):
            return prefix
    return "controller" if getattr(getattr(thing, "ports", None), "outputs", True) else "observer"


def module_of(thing: Any, prefix: str, real: str, stem: str) -> Module:
    """Return a thing's C. The prefixes of a `Series`' parts start with `stem`."""
    if isinstance(thing, SetpointTable):
        return _table(thing, prefix, real)
    blocks = blocks_in(thing.law) if runs_its_law(thing) else None
    in_python = [b.controller for b in blocks if isinstance(b, PythonLaw)] if blocks else [thing]
    if in_python:
        raise InputError(
            f"a {type(in_python[0]).__name__} cannot be exported as C, since its step runs in "
            "Python. Governors can be, and MPC, feedback controllers, observers, your own laws, "
            "a Series of those, and set-point tables"
        )
    if _is_on_a_set(thing):
        return _governor(thing, prefix, real)
    usual = [usual_prefix(part) for part in getattr(thing, "stages", ())]
    names = [
        stem + n + str(i) * (usual.count(n) > 1 or n == "loop") for i, n in enumerate(usual, 1)
    ]
    parts = [module_of(thing.stages[i], name, real, f"{name}_") for i, name in enumerate(names)]
    return _controller(thing, prefix, real, parts)


def _is_on_a_set(thing: Any) -> bool:
    return isinstance(thing, Governor) and hasattr(thing, "admissible")


def rounding_margin(thing: Any) -> float:
    """Return how far inside its limits a governor stays in float, at the operating point."""
    if not _is_on_a_set(thing):
        return max(map(rounding_margin, getattr(thing, "stages", ())), default=0.0)
    return thing.rows.margin()


def _listing(array: str, names: Sequence[str], units: Mapping[str, str]) -> list[str]:
    labels = (comment_text(join_label(name, units.get(name))) for name in names)
    return [f"  {array}[{i}]  {label}" for i, label in enumerate(labels)]


def units_of(thing: Any) -> dict[str, str]:
    """Return the units of a controller's signals, as far as it knows them."""
    if isinstance(thing, LinearController):
        return dict(thing.as_system().units)
    source = getattr(thing, "prediction", thing)
    if model := getattr(source, "system", None) or getattr(source, "plant", None):
        return dict(model.units)
    return {
        name: unit for part in getattr(thing, "stages", ()) for name, unit in units_of(part).items()
    }


def _controller(controller: Any, prefix: str, real: str, parts: list[Module]) -> Module:
    ports, law = controller.ports, controller.law
    if len(law.r) + len(law.d) > len(ports.references + ports.disturbances):
        raise InputError(
            "a law that needs a preview cannot be exported as C; leave the preview out"
        )
    r0, y0 = np.split(controller._nominal_inputs, [len(ports.references)])
    d0, u0 = controller._nominal_disturbance, controller._nominal_output
    module = Module(prefix, real, ControllerInterface(law=law, r0=r0, y0=y0, d0=d0, u0=u0), parts)
    what = "An observer, whose d is what acted over the last sample"
    what = comment_text(f"A {type(controller).__name__}") if ports.outputs else what
    what = f"The whole controller: {', '.join(f'{p.prefix}.c' for p in parts)}" if parts else what
    when = f"Call it every {controller.dt:g} s." if controller.dt else ""
    module.summary += [f"{what}.", when, ""]
    arrays = {"r": "references", "y": "measurements", "d": "disturbances", "u": "outputs"}
    for array, port in (arrays if parts else arrays | {"x": "states"}).items():
        module.summary += _listing(array, getattr(ports, port), units_of(controller))
        module.macros[port.upper()] = len(getattr(ports, port))
    if parts:
        module.summary += ["", *_listing("board", controller.board_names, units_of(controller))]
    sizes = {array: len(getattr(law, array)) for array in "rydux"}
    print_kernel(module, "start" if parts else "reset", "reset", **sizes)
    print_kernel(module, "step", "step", **sizes)
    if not parts:
        print_kernel(module, "read", "read", **sizes)
    return module


def _governor(governor: Any, prefix: str, real: str) -> Module:
    module = Module(prefix, real, GovernorInterface(law=governor.law))
    ports, admissible, m = governor.ports, governor.admissible, len(governor.ports.outputs)
    form, signals = "incremental" if admissible.incremental else "textbook", len(governor.law.y)
    name, units = comment_text(type(governor).__name__), units_of(governor)
    module.summary += [f"A {name} in {form} form. Call it every {governor.dt:g} s. It keeps:", ""]
    module.summary += [f"  {comment_text(limit.text)}" for limit in admissible.limits]
    module.summary += [f"  {comment_text(r.text)} (operating range)" for r in admissible.ranges]
    module.summary += ["", "All values are absolute. Read x before the new v acts.", ""]
    module.summary += _listing("x", ports.measurements + ports.disturbances, units)
    module.summary += _listing("r", [f"wanted {name}" for name in ports.outputs], {})
    module.summary += _listing("v", ports.outputs, units)
    if real == "float":
        module.summary += ["", *_on_rounding(rounding_margin(governor))]
    module.macros = {"SIGNALS": signals + len(ports.disturbances), "REFERENCES": m}
    sizes = {"x": module.macros["SIGNALS"], "r": m, "v": m}
    print_kernel(module, "reset", "reset")
    print_kernel(module, "advance", "advance", **sizes)
    module.has_state = bool(governor.rows.memory or governor.law.rule.remembers)
    if not module.has_state:
        print_kernel(module, "advance", "step", **sizes)
    return module


def _on_rounding(margin: float) -> list[str]:
    trouble = (
        f"in float, rounding takes {100 * margin:.3g} % of the room between the limits and their "
        "center, since a signal is large against its allowed range; export in double, or measure "
        "that signal from a nearer origin"
    )
    if margin >= 1:
        raise InputError(f"the governor could never move: {trouble}")
    if margin > _LARGE_MARGIN:
        warnings.warn(trouble, OptctlWarning, stacklevel=2)
    return [
        "To cover rounding, it stays inside each limit by a margin that grows with the values.",
        f"At the operating point that is {100 * margin:.2g} % of the way to the center.",
    ]


def _table(table: SetpointTable, prefix: str, real: str) -> Module:
    with np.errstate(over="ignore"):
        steps = np.concatenate([np.diff(x.astype(np.float32)) for x in table.axes.values()])
    if real == "float" and (steps == 0).any():
        raise InputError("two breakpoints are the same as floats; export the table in double")
    loads = len(table.axes)
    if loads > 1:
        module = Module(prefix, real, MapInterface(table=table._lookup()))
        at, module.macros = _listing("at", list(table.axes), table.units), {"LOADS": loads}
    else:
        lookup = Lookup(table.breakpoints, np.column_stack([table[name] for name in table.names]))
        module = Module(prefix, real, TableInterface(table=lookup))
        at = [f"  at  {comment_text(table._label(table.schedule))}"]
    module.summary += ["A set-point table.", "", *at, *_listing("values", table.names, table.units)]
    module.macros |= {"POINTS": len(table), "VALUES": len(table.names)}
    module.has_state = False
    print_kernel(module, "lookup", "lookup", at=loads, values=len(table.names))
    if loads > 1:
        print_kernel(module, "feasible", "feasible", at=loads)
    return module

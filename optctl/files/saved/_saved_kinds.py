"""What can be saved, and how each kind of object turns into JSON values and back.

An object is `{"kind": ..., argument: value, ...}`, and is rebuilt by calling the constructor that
`_VALUES` or the registry gives for that kind. Nothing in a file can name any other code.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import numpy as np

from optctl._core.errors import InputError
from optctl._core.limits import check_limit_count
from optctl._core.names import unknown_name
from optctl.feedback import LinearController
from optctl.laws import runs_its_law
from optctl.linear import as_system
from optctl.plants import NonlinearPlant
from optctl.sets import MATRICES

from ._discovery import kinds
from ._equations import plant_arguments, saved_plant

# The kinds that are not registered: a package, a class there, and the arguments to save, unless it
# is a dataclass. A class is imported only when it is needed.
_VALUES = {
    "limit": ("_core.limits", "Limit", "text name soft margin linearize"),
    "linear system": (
        "linear",
        "LinearSystem",
        "A B C D dt inputs outputs states disturbances units x0 u0 y0",
    ),
    "polytope": ("sets", "Polytope", "A b"),
    "admissible set": ("sets", "AdmissibleSet", ""),
    "set-point table": ("offline", "SetpointTable", "schedule columns units"),
    "piecewise affine function": ("offline", "PiecewiseAffine", ""),
    "series": ("simulation", "Series", "stages internal"),
    "linear controller": ("feedback", "LinearController", "E rest coast freezes looks_back"),
    "cross-section stage": ("governors", "CrossSection", ""),
}
_PLAIN: dict[str, Callable[..., Any]] = {
    "nonlinear plant": saved_plant,
    "mapping": lambda items: dict(items),
    "empty array": lambda shape: np.zeros([int(length) for length in shape]),
    "infinity": lambda sign: math.copysign(math.inf, sign),
}


def encode_object(thing: Any) -> dict[str, Any]:
    """Return the JSON values of an object."""
    kind, arguments = _recipe(thing)
    return {"kind": kind, **{key: _encode(value) for key, value in arguments.items()}}


def decode_object(values: dict[str, Any]) -> Any:
    """Return the object that `encode_object` was given."""
    kind, arguments = values["kind"], {k: _decode(v) for k, v in values.items() if k != "kind"}
    if kind in _PLAIN:
        return _PLAIN[kind](**arguments)
    if kind in _VALUES:
        return _class_of(kind)(*arguments.pop("stages") if kind == "series" else (), **arguments)
    if kind not in _controllers():
        error = unknown_name("kind", kind, [*_VALUES, *_controllers()])
        raise InputError(f"if it is a kind of your own, import its module first: {error}")
    return _controllers()[kind](**arguments)


def _class_of(kind: str) -> Any:
    package, name, _ = _VALUES[kind]
    return getattr(import_module(f"optctl.{package}"), name)


def _controllers() -> dict[str, Any]:
    """Return the registered classes, by the kind that stands in a file."""
    return {
        f"{name} governor" if kind.section == "governor" else name: kind.build
        for name, kind in kinds().items()
        if kind.section != "controller"
    }


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        if not value.size:
            return {"kind": "empty array", "shape": list(value.shape)}
        return value.tolist() if np.isfinite(value).all() else _encode(value.tolist())
    if isinstance(value, float) and math.isinf(value):
        return {"kind": "infinity", "sign": math.copysign(1, value)}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, Mapping):
        return {"kind": "mapping", "items": _encode(list(value.items()))}
    return value if isinstance(value, str | int | float | None) else encode_object(value)


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        if value and isinstance(value[0], dict) and value[0].get("kind") == "limit":
            check_limit_count(len(value))
        return [_decode(item) for item in value]
    return decode_object(value) if isinstance(value, dict) else value


def _recipe(thing: Any) -> tuple[str, dict[str, Any]]:
    """Return an object's kind, and the arguments of its constructor."""
    if isinstance(thing, LinearController):
        return "linear controller", _law_arguments(thing)
    if isinstance(thing, NonlinearPlant):
        return "nonlinear plant", plant_arguments(thing)
    for kind, (_, name, listed) in _VALUES.items():
        if name == type(thing).__name__ and type(thing) is _class_of(kind):
            keys = listed.split() or [f.name for f in dataclasses.fields(thing) if f.init]
            # An admissible set's optional matrices are left out where they are all zero.
            zeros = [] if listed else [k for k in MATRICES[2:] if not np.any(getattr(thing, k, 1))]
            return kind, {key: getattr(thing, key) for key in keys if key not in zeros}
    for kind, build in _controllers().items():
        if type(thing) is build and hasattr(thing, "prediction") and kind.endswith(" governor"):
            return kind, {"admissible": thing.prediction, **thing.settings}
        if type(thing) is build:
            given = thing._arguments.items()
            return kind, {key: as_system(v) if _is_foreign(key, v) else v for key, v in given}
    raise InputError(
        f"a {type(thing).__name__} cannot be saved; that is for sets, linear systems, set-point "
        "tables, and the controllers that optctl has or that optctl.laws.register was given"
    )


def _is_foreign(key: str, value: Any) -> bool:
    """Return whether an argument may be another library's linear system."""
    return key in ("system", "plant") and not isinstance(value, NonlinearPlant)


def _law_arguments(controller: LinearController) -> dict[str, Any]:
    """Return a linear controller as numbers, with no design in them.

    A governor's set is over its controller's states, so a saved controller must not be designed
    anew when it is loaded: a later release might choose other states.
    """
    if not runs_its_law(controller):
        raise InputError(
            f"a {type(controller).__name__} has a step of its own, which cannot be written to a "
            "file; use IMC, LQG, PID, Feedforward or Observer as they are"
        )
    ranges = zip(controller.ports.outputs, controller.lower, controller.upper, strict=True)
    return {
        "law": controller.as_system(),
        "references": len(controller.ports.references),
        "ranges": {name: pair for name, *pair in ranges if np.isfinite(pair).any()},
        **{key: getattr(controller, key) for key in _VALUES["linear controller"][2].split()},
    }

"""What can be saved, and how each kind of object turns into JSON values and back.

An object is `{"kind": ..., argument: value, ...}`, and is rebuilt by calling the constructor that
`_KINDS` gives for that kind. Nothing in a file can name any other code.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from optctl._core.errors import InputError
from optctl._core.limits import check_limit_count
from optctl._core.names import unknown_name
from optctl.feedback import LinearController
from optctl.sets import MATRICES

from ._fixed_law import fixed_law

# Each kind, and the package and name of its class. A class is imported only when it is needed.
_KINDS = {
    "limit": ("_core.limits", "Limit"),
    "linear system": ("linear", "LinearSystem"),
    "polytope": ("sets", "Polytope"),
    "admissible set": ("sets", "AdmissibleSet"),
    "set-point table": ("offline", "SetpointTable"),
    "series": ("simulation", "Series"),
    "linear controller": ("files", "FixedLaw"),
    "scalar governor": ("governors", "ScalarGovernor"),
    "cross-section governor": ("governors", "CrossSectionGovernor"),
    "cascade governor": ("governors", "CascadeGovernor"),
    "cross-section stage": ("governors", "CrossSection"),
    "vector governor": ("governors", "VectorGovernor"),
    "command governor": ("governors", "CommandGovernor"),
    "extended-command governor": ("governors", "ExtendedCommandGovernor"),
    "planning governor": ("governors", "PlanningGovernor"),
    "mpc": ("mpc", "MPC"),
    "dmc": ("mpc", "DMC"),
}
_PLAIN: dict[str, Callable[..., Any]] = {
    "mapping": lambda items: dict(items),
    "empty array": lambda shape: np.zeros([int(length) for length in shape]),
    "infinity": lambda sign: math.copysign(math.inf, sign),
}


@dataclass(frozen=True)
class Recipe:
    """An object as its kind and the arguments of its constructor."""

    kind: str
    arguments: Mapping[str, Any]

    def build(self) -> Any:
        """Return the object."""
        if self.kind in _PLAIN:
            return _PLAIN[self.kind](**self.arguments)
        if self.kind not in _KINDS:
            raise unknown_name("kind", self.kind, _KINDS)
        if self.kind == "series":
            return class_of(self.kind)(*self.arguments["stages"])
        return class_of(self.kind)(**self.arguments)


def class_of(kind: str) -> Any:
    """Return the class of a kind."""
    package, name = _KINDS[kind]
    return getattr(import_module(f"optctl.{package}"), name)


def encode_object(thing: Any) -> dict[str, Any]:
    """Return the JSON values of an object."""
    recipe = thing if isinstance(thing, Recipe) else _recipe(thing)
    return {"kind": recipe.kind, **{key: _encode(v) for key, v in recipe.arguments.items()}}


def decode_object(values: dict[str, Any]) -> Any:
    """Return the object that `encode_object` was given."""
    arguments = {key: _decode(value) for key, value in values.items() if key != "kind"}
    return Recipe(values["kind"], arguments).build()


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


def _recipe(thing: Any) -> Recipe:
    if isinstance(thing, LinearController):
        return Recipe("linear controller", _law_arguments(thing))
    names = (kind for kind, (_, name) in _KINDS.items() if name == type(thing).__name__)
    kind = next(names, "")
    if kind in ("", "mpc", "dmc") or type(thing) is not class_of(kind):
        raise InputError(
            f"a {type(thing).__name__} cannot be saved; that is for sets, governors, linear "
            "systems and controllers, a Series of those, and set-point tables. Keep an MPC as a "
            "design file"
        )
    if kind.endswith("governor"):
        return Recipe(kind, {"admissible": thing.admissible, **thing.settings})
    if dataclasses.is_dataclass(thing):
        keys = [field.name for field in dataclasses.fields(thing) if field.init]
        keys = [key for key in keys if key not in MATRICES[2:] or getattr(thing, key).any()]
    else:
        keys = {
            "linear system": "A B C D dt inputs outputs states disturbances units x0 u0 y0",
            "polytope": "A b",
            "set-point table": "schedule columns units",
            "series": "stages",
        }[kind].split()
    return Recipe(kind, {key: getattr(thing, key) for key in keys})


def _law_arguments(controller: Any) -> dict[str, Any]:
    fixed = fixed_law(controller)
    ranges = zip(fixed.ports.outputs, zip(fixed.lower, fixed.upper, strict=True), strict=True)
    return {
        "law": fixed.as_system(),
        "references": len(fixed.ports.references),
        "ranges": {name: pair for name, pair in ranges if np.isfinite(pair).any()},
        **{key: getattr(fixed, key) for key in ("E", "rest", "coast", "freezes", "looks_back")},
    }

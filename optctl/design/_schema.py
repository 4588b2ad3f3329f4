"""The keys of a design file, and errors that name the key at fault."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from optctl._core.errors import InputError, OptctlError
from optctl._core.names import unknown_name
from optctl.files import check_version

from ._toml import read_toml

VERSION = 1
_MAX_NESTING = 4
_IN_TOML = {"Limit(text, linearize=True)": '{ text = "...", linearize = true }'}
_EXPECTED = {
    "float": "a number", "int": "a whole number", "string": "text in double quotes",
    "bool": "true or false", "list": "a list in [ ]", "dict": "a table", "model": "a table",
    "finite": "a finite number", "greater": "above 0",
}  # fmt: skip


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Put the name of a key, a section or the file before any of our errors."""
    try:
        yield
    except OptctlError as error:
        message = str(error)
        for python, toml in _IN_TOML.items():
            message = message.replace(python, toml)
        raise type(error)(f"{key}: {message}") from None


def _numbers(value: Any, depth: int = 0) -> Any:
    if isinstance(value, list) and value and depth < _MAX_NESTING:
        return [_numbers(item, depth + 1) for item in value]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must hold numbers without quotes, but has {value!r:.40}")
    return value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Numbers: TypeAlias = Annotated[Any, BeforeValidator(_numbers)]  # a number, or lists of them
Texts: TypeAlias = Annotated[list[str], BeforeValidator(_listed)]
Number: TypeAlias = Annotated[float, Field(allow_inf_nan=False)]


class Section(BaseModel):
    """A table of the file. A key that is left out is None, and takes the library's default."""

    model_config = ConfigDict(strict=True, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                homes = [name for name, kind in _SECTIONS.items() if key in kind.model_fields]
                hint = f". {key} is a key of [{homes[0]}]" if homes else ""
                raise ValueError(f"{unknown_name('key', key, cls.model_fields)}{hint}")
        return values

    def given(self, *keys: str) -> dict[str, Any]:
        """Return the values that the file gives for these keys; by default for all."""
        wanted = keys or type(self).model_fields
        return {key: getattr(self, key) for key in wanted if key in self.model_fields_set}


class System(Section):
    dt: Annotated[Number, Field(gt=0)]
    A: Numbers = None
    B: Numbers = None
    C: Numbers = None
    D: Numbers = None
    continuous: bool | None = None
    numerator: Numbers = None
    denominator: Numbers = None
    gain: Numbers = None
    time_constant: Numbers = None
    delay: Numbers = None
    file: str | None = None
    variables: dict[str, str] = {}
    derivatives: dict[str, str] | None = None
    definitions: dict[str, str] = {}
    parameters: dict[str, Number] = {}
    valid: Texts = []
    trim: Texts | None = None
    inputs: Texts | None = None
    outputs: Texts | None = None
    states: Texts | None = None
    disturbances: Texts | None = None
    sensors: Texts | None = None
    operating_point: dict[str, Number] = {}


class Controller(Section):
    kind: str
    controlled: Texts | None = None
    ranges: dict[str, Numbers] | None = None
    tau: Numbers = None
    order: Numbers = None
    output_weight: Numbers = None
    input_weight: Numbers = None
    integral_weight: Numbers = None
    state_weight: Numbers = None
    process_noise: Numbers = None
    sensor_noise: Numbers = None
    gain: Numbers = None
    integral_time: Numbers = None
    derivative_time: Numbers = None
    setpoint_weight: Numbers = None
    derivative_weight: Numbers = None
    derivative_filter: Numbers = None
    feedforward: dict[str, Numbers] | None = None
    anti_windup: str | None = None
    tracking_time: Numbers = None


class Observer(Section):
    process_noise: Numbers = None
    sensor_noise: Numbers = None
    bias: Texts | None = None
    bias_noise: Numbers = None


class Limit(Section):
    text: str
    name: str | None = None
    soft: bool | None = None
    margin: Number | None = None
    linearize: bool | None = None


class CrossSection(Section):
    reference: str
    band: Number | None = None


def _as_limit(value: Any) -> Any:
    return {"text": value} if isinstance(value, str) else value


def _as_stage(value: Any) -> Any:
    if isinstance(value, dict):
        return CrossSection.model_validate(value)
    if isinstance(names := _listed(value), list) and all(isinstance(n, str) for n in names):
        return names
    raise ValueError("must be a name, a list of names, or { reference = NAME, band = SHARE }")


Limits: TypeAlias = Annotated[
    list[Annotated[Limit, BeforeValidator(_as_limit)]], BeforeValidator(_listed)
]


class Governor(Section):
    kind: str = "scalar"
    limits: Limits
    ranges: Texts | None = None
    epsilon: Number | None = None
    incremental: bool | None = None
    max_rows: int | None = None
    feedback: str | None = None
    recovery: Number | None = None
    filter_gain: Number | None = None
    spike: dict[str, Number] | None = None
    stages: list[Annotated[Any, BeforeValidator(_as_stage)]] | None = None
    reference: str | None = None
    band: Any = None
    weight: Numbers = None
    solver: str | None = None
    terms: int | None = None
    pole: Number | None = None
    horizon: int | None = None
    moves: int | None = None
    preview: bool | None = None


class Predictive(Section):
    kind: str = "mpc"
    horizon: int
    output_weight: Numbers
    move_weight: Numbers
    limits: Limits = []
    feedback: str | None = None
    solver: str | None = None
    control_horizon: Numbers = None
    soft_weight: Number | None = None
    offset: str | None = None
    noise: Number | None = None
    input_weight: Numbers = None
    terminal_weight: Any = None
    terminal_set: str | None = None
    preview: bool | None = None


class Profile(Section):
    time: Numbers = None
    values: dict[str, Numbers] | None = None
    duration: Number | None = None
    interpolation: str | None = None
    file: str | None = None
    columns: dict[str, Any] | None = None
    units: dict[str, str] | None = None
    sheet: str | None = None
    dt: Number | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int | None = None


class DesignFile(Section):
    version: int = VERSION
    title: str = ""
    system: System
    controller: Controller | None = None
    observer: Observer | None = None
    governor: Governor | None = None
    mpc: Predictive | None = None
    disturbance_bounds: dict[str, Numbers] = {}
    profiles: dict[str, Profile] = {}


_SECTIONS: dict[str, type[Section]] = {
    "system": System, "governor": Governor, "mpc": Predictive, "controller": Controller,
}  # fmt: skip


def parse_design(path: Path) -> DesignFile:
    """Return a design file's sections, with every key known and of the right type."""
    values = read_toml(path)
    check_version(values.get("version", VERSION), VERSION, path)
    try:
        return DesignFile.model_validate(values)
    except ValidationError as errors:
        raise InputError(f"{path}: {_explained(errors.errors()[0])}") from None


def _explained(error: Any) -> str:
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in error["loc"])[1:200]
    if error["type"] == "missing":
        return f"{key} is missing; add it"
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}".removeprefix(": ")
    expected = _EXPECTED.get(error["type"].partition("_")[0], "of another kind")
    return f"{key} must be {expected}, but is {error['input']!r:.60}"

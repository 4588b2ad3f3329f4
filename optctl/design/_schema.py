"""The keys of a design file, and errors that name the key at fault."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from numpy.typing import ArrayLike
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    model_validator,
)

from optctl._core.errors import InputError, OptctlError
from optctl._core.names import unknown_name
from optctl.files import check_version, kinds

from ._toml import parse_toml, read_toml

VERSION = 1
_MAX_NESTING = 4
_IN_TOML = {"Limit(text, linearize=True)": '{ text = "...", linearize = true }'}
_EXPECTED = {
    "float": "a number",
    "int": "a whole number",
    "string": "text in double quotes",
    "bool": "true or false",
    "list": "a list in [ ]",
    "dict": "a table",
    "model": "a table",
    "finite": "a finite number",
    "greater": "above 0",
}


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
                homes = [name for name, kind in _sections().items() if key in kind.model_fields]
                hint = f". {key} is a key of [{homes[0]}]" if homes else ""
                raise ValueError(f"{unknown_name('key', key, cls.model_fields)}{hint}")
        return values

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (type(self).__name__,), self.__getstate__()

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
    signals: dict[str, str] = {}
    time_limit: Annotated[Number, Field(gt=0)] | None = None


class Controller(Section):
    kind: str
    controlled: Texts | None = None
    ranges: dict[str, Numbers] | None = None
    feedforward: dict[str, Numbers] | None = None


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
    tolerance: Number | None = None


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
    prediction: str = "linear"
    backup: dict[str, Number] | None = None
    limits: Limits
    ranges: Texts | None = None
    epsilon: Number | None = None
    max_rows: int | None = None
    feedback: str | None = None
    stages: list[Annotated[Any, BeforeValidator(_as_stage)]] | None = None
    reference: str | None = None
    preview: bool | None = None


class Predictive(Section):
    kind: str = "mpc"
    prediction: str = "linear"
    horizon: int
    output_weight: Numbers
    move_weight: Numbers
    limits: Limits = []
    feedback: str | None = None
    control_horizon: Numbers = None
    terminal_set: str | None = None
    explicit: bool | None = None
    cost: str | None = None
    passes: int | None = None
    tolerance: Number | None = None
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


class Uncertainty(Section):
    parameters: dict[str, Any] = {}
    noise: dict[str, Number] = {}
    gain: Any = None
    time_scale: Any = None
    dead_time: Any = None
    delay: Any = None


class Replay(Section):
    kind: str | None = None
    seed: Annotated[int, Field(ge=0)] | None = None
    values: dict[str, Number] = {}


class Adjustable(Section):
    value: Number
    range: Annotated[list[Number], Field(min_length=2, max_length=2)]


class DesignFile(Section):
    version: int = VERSION
    title: str = ""
    system: System
    plant: System | None = None
    controller: Controller | None = None
    observer: Observer | None = None
    governor: Governor | None = None
    mpc: Predictive | None = None
    disturbance_bounds: dict[str, Numbers] = {}
    demands: dict[str, Any] = {}
    adjustable: dict[str, Adjustable] = {}
    uncertainty: Uncertainty | None = None
    replay: Replay | None = None
    profiles: dict[str, Profile] = {}


# The arguments that other keys of the file stand for.
_NOT_KEYS = ("admissible", "system", "model", "dt", "measured", "loops", "operating_point")
_IN_FILE: list[tuple[Any, Any]] = [
    *((kind, kind) for kind in (int, bool, str)),
    (float, Number),
    (ArrayLike, Numbers),
    (Mapping[str, float], dict[str, Number]),
]


def _sections() -> dict[str, type[Section]]:
    """Return the sections in which a kind is chosen, with a key for each kind's arguments."""
    bases = {"governor": Governor, "mpc": Predictive, "controller": Controller}
    return {"system": System} | {
        name: _with_settings(base, *kinds(name).values()) for name, base in bases.items()
    }


@cache
def _with_settings(base: type[Section], *registered: Any) -> type[Section]:
    types: dict[str, Any] = {}
    for key, hint in (item for kind in registered for item in kind.settings().items()):
        found = next((ours for one, ours in _IN_FILE if hint in (one, one | None)), Any)
        types[key] = found if types.get(key, found) == found else Any  # else its class checks it
    left_out = (*base.model_fields, *_NOT_KEYS)
    fields: Any = {key: (kind, None) for key, kind in types.items() if key not in left_out}
    return create_model(base.__name__, __base__=base, **fields)


@cache
def _whole_file(*sections: tuple[str, Any]) -> type[DesignFile]:
    fields: Any = {name: (section | None, None) for name, section in sections if name != "system"}
    return create_model("DesignFile", __base__=DesignFile, **fields)


def _blank(name: str) -> Section:
    """Return an empty section for pickle, which cannot find a class that was made at run time."""
    made = [*_sections().values(), _whole_file(*_sections().items())]
    kind = next((kind for kind in made if kind.__name__ == name), globals()[name])
    return kind.__new__(kind)


def keys_of(section: str, kind: str) -> dict[str, Any]:
    """Return the type of each key that a section takes for a kind, but `kind` and `limits`."""
    arguments = {key for one in kinds(section).values() for key in one.settings()}
    fields = _sections()[section].model_fields
    shared = {key: field.annotation for key, field in fields.items() if key not in arguments}
    own = kinds(section)[kind].settings()
    return {k: v for k, v in (own | shared).items() if k in fields and k not in ("kind", "limits")}


def parse_design(path: Path, text: str | None = None) -> DesignFile:
    """Return a design file's sections, with every key known and of the right type."""
    values = read_toml(path) if text is None else parse_toml(text, path)
    check_version(values.get("version", VERSION), VERSION, path)
    match values:
        case {"plant": dict(plant), "system": {"dt": dt}}:
            plant.setdefault("dt", dt)
        case {"plant": _} if "system" not in values:
            remedy = "the model to design on goes under [system]"
            raise InputError(f"{path}: unknown key 'plant' in a file with no model; {remedy}")
    try:
        return _whole_file(*_sections().items()).model_validate(values)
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

"""The kinds of controller, each registered once beside its class."""

import functools
import inspect
import re
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from optctl._core.errors import InputError

Class = TypeVar("Class", bound=type)


@dataclass(frozen=True)
class Registered:
    """A kind of controller: its name in files and commands, and the section that it is set in."""

    name: str
    section: str
    build: Any
    aliases: tuple[str, ...]

    def settings(self) -> dict[str, Any]:
        """Return the annotation of each argument, with those that `**options` passes on."""
        found: dict[str, Any] = {}
        for init in (vars(base).get("__init__") for base in self.build.__mro__):
            if inspect.isfunction(init):
                hints = typing.get_type_hints(init)
                parameters = list(inspect.signature(init).parameters.values())[1:]
                named = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
                found |= {name: hints.get(name, Any) for name in named if name not in found}
                if len(named) == len(parameters):
                    break
        return found


REGISTERED: dict[str, Registered] = {}


def register(name: str, section: str = "", *aliases: str) -> Callable[[Class], Class]:
    """Return a class decorator that makes a kind of controller known to the rest of optctl.

    `save` then stores the arguments that the controller was built with, and `load` builds it again.

    Args:
        name: Lower-case words with hyphens, as in `cross-section`.
        section: `"governor"` or `"mpc"`, to offer the kind in that section of design files and so
            to `optctl compare`. The arguments of the class become keys of the section.
        aliases: Other names that are accepted for it.
    """
    if not re.fullmatch(r"[a-z][a-z0-9]*(-[a-z0-9]+)*", name) or name == "none":
        raise InputError(f"{name!r} will not do as a kind; write it like 'cross-section'")

    def decorate(cls: Class) -> Class:
        if name in REGISTERED and REGISTERED[name].build.__module__ != cls.__module__:
            raise InputError(f"the kind {name} exists already; choose another name")
        REGISTERED[name] = Registered(name, section, cls, aliases)
        cls.__init__ = _remembering(cls.__init__)  # type: ignore[misc]
        return cls

    return decorate


def _remembering(init: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(init)

    @functools.wraps(init)
    def remember(self: Any, *arguments: Any, **named: Any) -> None:
        arguments, named = tuple(map(_kept, arguments)), _kept(named)
        init(self, *arguments, **named)
        positional = zip(list(signature.parameters)[1:], arguments, strict=False)
        self._arguments = dict(positional) | named

    return remember


def _kept(value: Any) -> Any:
    """Return a value that the caller can no longer change or use up."""
    if isinstance(value, list | Iterator | range | set):
        return [_kept(item) for item in value]
    if type(value) is dict:
        return {key: _kept(item) for key, item in value.items()}
    return value.copy() if isinstance(value, np.ndarray) else value
